"""Repeat the paper's experiments: python -m benchmarks.paper"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from . import bounds, clustering, realistic, uniform
from .scope import FULL, QUICK


def rounded(value: Any) -> Any:
    """For JSON: three digits, with lists of numbers on one line."""
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if np.ndim(value):
        return " ".join(f"{item:.3g}" for item in value)
    return value if isinstance(value, int) else float(f"{value:.3g}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("docs/figures"), help="a folder")
    parser.add_argument("--seeds", type=int, help=f"how many skies (default {FULL.seeds})")
    parser.add_argument("--quick", action="store_true", help="one seed and a few points per curve")
    arguments = parser.parse_args()
    scope = QUICK if arguments.quick else FULL
    if arguments.seeds is not None:
        if arguments.seeds < 1:
            parser.error("--seeds must be at least 1")
        scope = scope._replace(seeds=arguments.seeds)

    arguments.output.mkdir(parents=True, exist_ok=True)
    numbers: dict = {"seeds": scope.seeds}
    for experiment in (clustering, bounds, uniform, realistic):
        numbers |= experiment.run(scope, arguments.output)
        print(f"{experiment.__name__} done, {time.process_time():.0f} CPU s so far", flush=True)
    path = arguments.output / "paper-numbers.json"
    path.write_text(json.dumps(rounded(numbers), indent=1) + "\n")
    print(f"The figures are in {arguments.output}, and their numbers in {path}.")


if __name__ == "__main__":
    main()
