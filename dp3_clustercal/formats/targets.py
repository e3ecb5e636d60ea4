"""Parts of the sky as the keys `keep` and `correct` name them. Parsers raise ValueError."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from .angles import parse_angle
from .values import parse_list

_RADIUS = re.compile(r"[-+.0-9e]+ ?(deg|rad|arcmin|arcsec)")


class Circle(NamedTuple):
    ra_rad: float
    dec_rad: float
    radius_rad: float = 0.0


Target = str | Circle  # a name or a glob pattern, or a place


def parse_regions(text: str) -> tuple[Target, ...]:
    """`[a,b*]`, `[ra,dec,radius]`, or both kinds, as in `[a,[ra,dec,radius]]`."""
    items = parse_list(text)
    if any(_RADIUS.fullmatch(item) for item in items) or (len(items) > 1 and _is_place(items)):
        return (_circle(items),)
    return tuple(_circle(parse_list(item)) if _is_list(item) else item for item in items)


def parse_direction(text: str) -> tuple[Target, ...]:
    """`name`, `[name]`, a direction of several patches `[a,b]`, or `[ra,dec]`."""
    items = parse_list(text)
    return (_position(items),) if len(items) == 2 and _is_place(items) else tuple(items)


def _is_list(item: str) -> bool:
    return item.startswith("[") and "," in item


def _is_place(items: Sequence[str]) -> bool:
    try:
        return all(isinstance(parse_angle(item, False), float) for item in items[1:2])
    except ValueError:
        return False


def _circle(items: Sequence[str]) -> Circle:
    if len(items) != 3 or not _RADIUS.fullmatch(items[2]):
        raise ValueError("expected RA, Dec and radius, as in [12h30m49s,+12d23m28s,0.5deg]")
    if (radius := _angle(items[2], False)) <= 0:
        raise ValueError("the radius must be above 0")
    return _position(items)._replace(radius_rad=radius)


def _position(items: Sequence[str]) -> Circle:
    ra, dec = _angle(items[0], True), _angle(items[1], False)
    if abs(dec) > math.pi / 2 + 1e-9:
        raise ValueError("the declination lies beyond the pole")
    return Circle(ra, dec)


def _angle(text: str, is_ra: bool) -> float:
    try:
        angle = parse_angle(text, is_ra)
    except ValueError:
        angle = math.nan
    if not isinstance(angle, float) or not math.isfinite(angle):
        raise ValueError(f"write {text[:30]!r} with units, as in 12h30m49s, +12d23m28s or 0.5deg")
    return angle
