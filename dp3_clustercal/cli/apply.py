"""`clustercal apply MS H5PARM [key=value ...]`"""

import argparse
import sys

from ..api import apply
from ..errors import SettingsError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ms", metavar="MS", help="the MeasurementSet")
    parser.add_argument("h5parm", metavar="H5PARM", help="solutions, ours or DDECal's")
    parser.add_argument(
        "keys",
        nargs="*",
        metavar="key=value",
        help="such as sourcedb, keep, correct, subtract, datacolumn, outcolumn and msin.ntimes",
    )


def run(arguments: argparse.Namespace) -> None:
    keys = {"showprogress": str(sys.stderr.isatty())}
    for word in arguments.keys:
        key, equals, text = word.partition("=")
        if not equals or key in ("msin", "h5parm", "solutions"):
            raise SettingsError(f"{word!r}: expected key=value, after the MS and the H5parm.")
        keys[{"msout.datacolumn": "outcolumn"}.get(key, key)] = text
    apply(arguments.ms, arguments.h5parm, **keys)
