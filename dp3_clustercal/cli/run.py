"""`clustercal run [PARSET] [key=value ...]`"""

import argparse
import logging

from ..errors import SettingsError
from ..formats.parset import read_parset
from ..hosts.dispatch import check_other_keys, needs_dp3
from ..hosts.ms.request import make_request
from ..job.steps import our_steps
from ..job.task import read_task


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "clustercal run [PARSET] [key=value ...]"
    parser.add_argument("words", nargs="*", help="a DP3 parset, and keys that override it")


def read_words(words: list[str], command: str) -> tuple[str | None, dict[str, str]]:
    """The name of the parset, if one is given, and its keys with those that override them."""
    words = list(words)
    file = words.pop(0) if words and "=" not in words[0] else None
    if file is None and not words:
        raise SettingsError(
            f"Give a parset, or keys: clustercal {command} [PARSET] [key=value ...]"
        )
    parset = read_parset(file, words)
    if parset.get("verbosity", "").lower() == "quiet":
        logging.getLogger("dp3_clustercal").setLevel(logging.WARNING)
    check_other_keys(parset)
    return file, parset


def run(arguments: argparse.Namespace) -> None:
    file, parset = read_words(arguments.words, "run")
    reason = needs_dp3(parset)
    tasks = [read_task(parset, f"{step}.", file) for step in our_steps(parset)]
    if reason:
        from ..hosts.dp3.launcher import launch

        launch(parset, reason)
    else:
        from ..hosts.ms.run import run as run_alone

        run_alone(make_request(parset, tasks[0]))
