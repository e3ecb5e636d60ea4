"""Parsets, read by DP3's rules. Where those would lose a value in silence, we refuse."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator, Sequence

from ..errors import SettingsError
from .text import FilePath, TextError, read_lines, shown, without_comment

log = logging.getLogger(__name__)

_QUOTED = re.compile(r"""'[^']*'|"[^"]*\"""")


def read_parset(path: FilePath | None, overrides: Sequence[str] = ()) -> dict[str, str]:
    """The keys of a file, if one is given, and over them those of `key=value` words.

    Scalar values lose their quotes. Lists stay text, for `values.parse_list`.
    """
    keys = {}
    if path is not None:
        try:
            keys = _parse(read_lines(path), path)
        except TextError as error:
            raise SettingsError(error.at(path)) from None
    for word in overrides:
        key, equals, value = (part.strip() for part in word.partition("="))
        if not (key and equals):
            raise SettingsError(f"Expected key=value, without blanks around =, not {shown(word)}.")
        keys[key] = _scalar(value)
    return keys


def _parse(lines: list[str], origin: FilePath) -> dict[str, str]:
    pieces: dict[str, list[str]] = {}
    current: list[str] | None = None
    for number, key, value in _entries(lines):
        if key:
            if key in pieces:
                log.warning(
                    "%s:%d: %s is given twice; the last counts.", origin, number, shown(key)
                )
            current = pieces[key] = []
        elif current is None:
            raise TextError(number, f"expected key = value, not {shown(value)}.")
        if value:
            current.append(value if value[0] in "'\"" else f" {value}")
    return {key: _scalar("".join(parts).strip()) for key, parts in pieces.items()}


def _entries(lines: list[str]) -> Iterator[tuple[int, str, str]]:
    """Line number, key and value. A line that continues a value has no key."""
    for number, line in enumerate(lines, 1):
        line = without_comment(line).strip()
        if not line:
            continue
        bare = _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), line)
        if "'" in bare or '"' in bare:
            raise TextError(number, f"a quote is not closed in {shown(line)}.")
        if bare.count("=") > 1:
            raise TextError(
                number,
                f"{shown(line)} has a second =, which DP3 takes for the start of a new key. "
                "Put the value in quotes, or each key on its own line.",
            )
        at = bare.find("=")
        key = _scalar(line[:at].strip()) if at > 0 else ""
        if at >= 0 and not key:
            raise TextError(number, "there is no key before the =.")
        yield number, key, line[at + 1 :].removesuffix("\\").strip()


def _scalar(value: str) -> str:
    return value if value.startswith("[") else _QUOTED.sub(lambda quoted: quoted[0][1:-1], value)
