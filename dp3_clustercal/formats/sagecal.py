"""SAGECal's sky and cluster files: blank-separated words, with `#` comments."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .text import TextError, shown

# With `-F 1`. Without it, the second and third spectral terms are absent.
COLUMNS = ["h", "m", "s", "d", "dm", "ds", "I", "Q", "U", "V", "si0", "si1", "si2", "RM"]
COLUMNS += ["eX", "eY", "eP", "f0"]


class Cluster(NamedTuple):
    line: int
    id: int  # negative: solve, but do not subtract
    chunks: int
    sources: list[str]


def _rows(lines: list[str]) -> Iterator[tuple[int, list[str]]]:
    for number, line in enumerate(lines, 1):
        if words := (re.split(r"(?<!\S)#", line, maxsplit=1)[0] if "#" in line else line).split():
            yield number, words


def is_sagecal(lines: list[str]) -> bool:
    """Whether the first line of data is a name and a long row of blank-separated values."""
    _, words = next(_rows(lines), (0, []))
    numbers = sum(word[0] in "+-.0123456789" and "," not in word for word in words[1:])
    return numbers >= 13


def read_sources(lines: list[str]) -> dict[str, np.ndarray]:
    """`line`, `name` and COLUMNS, one row per source."""
    numbers, names = [], []
    values = np.zeros((len(lines), len(COLUMNS)))
    for row, (number, words) in enumerate(_rows(lines)):
        if len(words) == len(COLUMNS) - 1:
            words[12:12] = ["0", "0"]
        if len(words) != len(COLUMNS) + 1:
            raise TextError(
                number,
                f"a SAGECal source has 17 values (19 with three spectral terms), not {len(words)}: "
                "name, h m s, d m s, I Q U V, si, RM, eX eY eP, f0.",
            )
        try:
            values[row] = list(map(float, words[1:]))
        except ValueError:
            values[row] = np.nan
        numbers.append(number)
        names.append(words[0])
    values = values[: len(names)]
    for bad in np.flatnonzero(~np.isfinite(values).all(axis=1)):
        cause = f"source {shown(names[bad])} has a value that is not a finite number."
        raise TextError(numbers[bad], cause)
    table = {"line": np.array(numbers), "name": np.array(names, object)}
    return table | dict(zip(COLUMNS, values.T, strict=True))


def read_clusters(lines: list[str]) -> list[Cluster]:
    clusters: dict[int, Cluster] = {}
    for number, words in _rows(lines):
        if len(words) < 3 or not all(re.fullmatch(r"[+-]?[0-9]{1,9}", w) for w in words[:2]):
            raise TextError(
                number, "expected a cluster's id, its number of chunks, and its sources."
            )
        cluster = Cluster(number, int(words[0]), int(words[1]), words[2:])
        if clusters.setdefault(cluster.id, cluster) is not cluster:
            raise TextError(number, f"cluster {cluster.id} is defined twice.")
    if not clusters:
        raise TextError(0, "holds no clusters.")
    return list(clusters.values())
