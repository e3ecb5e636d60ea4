"""`clustercal simulate FOLDER [option=value ...]`."""

import argparse

from ..errors import SettingsError
from ..simulate import simulate
from ..simulate.recipe import OPTIONS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="gets obs.MS, sky.txt and true_gains.npz")
    parser.add_argument("options", nargs="*", default=[], metavar="option=value", help="see below")
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = "options, with their defaults:\n" + "\n".join(
        f"  {f'{name}={option.default}':24} {option.metadata['doc']}"
        for name, option in OPTIONS.items()
    )


def run(arguments: argparse.Namespace) -> None:
    if arguments.folder.partition("=")[0] in OPTIONS and "=" in arguments.folder:
        raise SettingsError(f"Name the output folder first, before {arguments.folder!r}.")
    options: dict = dict(map(_parse, arguments.options))
    simulation = simulate(arguments.folder, **options)
    print(f"MeasurementSet  {simulation.ms}")
    print(f"Sky model       {simulation.sourcedb}")
    print(f"True gains      {simulation.gains_file}")
    print(f"True noise      {simulation.noise_jy:.4g} Jy")


def _parse(word: str) -> tuple[str, object]:
    """What does not parse stays text, for `simulate` to refuse with the reason."""
    name, equals, text = word.partition("=")
    if not equals:
        raise SettingsError(f"{word!r} is not of the form option=value.")
    try:
        return name, OPTIONS[name].metadata["rule"].parse(text)
    except (KeyError, ValueError):
        return name, text
