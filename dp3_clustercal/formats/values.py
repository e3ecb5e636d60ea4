"""Booleans, numbers and lists as DP3 spells them. Each parser raises ValueError with the cause."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from typing import TypeVar

from ..errors import SettingsError

Value = TypeVar("Value")

MAX_NESTING = 8


def parsed(key: str, text: str, parse: Callable[[str], Value]) -> Value:
    """With a parser's ValueError turned into an error that names the key."""
    try:
        return parse(text)
    except ValueError as error:
        raise SettingsError(f"{key} = {text[:80]!r}: {error}.") from None


def value_of(
    parset: Mapping[str, str], key: str, parse: Callable[[str], Value], default: Value
) -> Value:
    return parsed(key, parset[key], parse) if key in parset else default


def unquote(text: str) -> str:
    """Trim blanks and one pair of enclosing quotes."""
    text = text.strip()
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    return text


def parse_bool(text: str) -> bool:
    """Like DP3, judge by the first letter."""
    letter = text.strip()[:1].lower()
    if letter and letter in "ty1fn0":
        return letter in "ty1"
    raise ValueError("expected true or false")


def parse_int(text: str) -> int:
    """Decimal or hexadecimal. Like DP3, read leading zeros as decimal and nothing as 0."""
    text = text.strip() or "0"
    if not re.fullmatch(r"[+-]?([0-9]{1,18}|0[xX][0-9a-fA-F]{1,15})", text):
        raise ValueError("expected a whole number")
    return int(text, 16 if "x" in text.lower() else 10)


def parse_float(text: str) -> float:
    try:
        value = float(text.strip() or "0")
    except ValueError:
        value = math.nan
    if not math.isfinite(value) or "_" in text:
        raise ValueError("expected a number")
    return value


def parse_list(text: str) -> list[str]:
    """Split `[a, "b,c", [d,e]]` into its items. Inner lists stay text; a bare value is one item."""
    text = text.strip()
    if not text.startswith("["):
        return [unquote(text)] if text else []
    items, depth, braces, start, quote = [], 0, 0, 1, ""
    for at, letter in enumerate(text):
        if quote:
            quote = "" if letter == quote else quote
        elif letter in "'\"":
            quote = letter
        elif letter == "[":
            depth += 1
            if depth > MAX_NESTING:
                raise ValueError(f"lists nest at most {MAX_NESTING} deep")
        elif letter == "]":
            depth -= 1
            if depth == 0:
                if at < len(text) - 1:
                    raise ValueError("text follows the closing ]")
                items.append(text[start:at])
                return [unquote(item) for item in items] if text[1:at].strip() else []
        elif letter in "{}":  # the alternatives of a glob pattern stay together
            braces = max(0, braces + (1 if letter == "{" else -1))
        elif letter == "," and depth == 1 and not braces:
            items.append(text[start:at])
            start = at + 1
    raise ValueError(f"a closing {quote or ']'} is missing")


def quoted_list(items: Iterable[str]) -> str:
    """What `parse_list` reads back as these items, whatever commas and brackets they hold."""
    return "[" + ",".join(f'"{item}"' if "'" in item else f"'{item}'" for item in items) + "]"
