"""`clustercal doctor`"""

import argparse
from itertools import chain

from ..doctor.hosting import hosting
from ..doctor.machine import measures, processor, versions


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "The exit status is 1 if something that is installed is broken."


def run(arguments: argparse.Namespace) -> int:
    broken = False
    for finding in chain(versions(), processor(), measures(), hosting()):
        print(f"{finding.subject:<13} {'BROKEN: ' * finding.broken}{finding.text}", flush=True)
        if finding.remedy:
            print(f"{'':<13} -> {finding.remedy}", flush=True)
        broken |= finding.broken
    return int(broken)
