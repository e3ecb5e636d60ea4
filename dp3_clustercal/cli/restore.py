"""`clustercal restore MS`"""

import argparse

from ..api import restore


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("ms", metavar="MS", help="the MeasurementSet")
    parser.add_argument("--column", help="undo the last run that wrote to this column")


def run(arguments: argparse.Namespace) -> None:
    print(restore(arguments.ms, arguments.column))
