"""`clustercal report H5PARM [OUT.html]`"""

import argparse
from pathlib import Path

from ..errors import SettingsError
from ..files import check_output, whole_file
from ..report import report_html


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("h5parm", metavar="H5PARM", type=Path, help="the solutions of a run")
    parser.add_argument(
        "out", metavar="OUT.html", type=Path, nargs="?", help="default: x.html beside x.h5"
    )
    parser.add_argument(
        "--show",
        metavar="CLUSTER",
        action="append",
        default=[],
        help="draw this cluster's gains, instead of the brightest ones'; can be repeated",
    )


def run(arguments: argparse.Namespace) -> None:
    h5parm = arguments.h5parm
    out = arguments.out or h5parm.parent / f"{h5parm.stem}.html"
    if out.suffix.lower() not in (".html", ".htm"):  # so a slip cannot replace solutions or a model
        raise SettingsError(f"The report's name must end in .html, unlike {out}.")
    if h5parm.exists():
        check_output(out, "The report", [h5parm])
    text = report_html(h5parm, arguments.show)
    with whole_file(out) as draft:
        draft.write_text(text, encoding="utf-8")
    print(f"Wrote {out}")
