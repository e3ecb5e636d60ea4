"""Cutting time into solution intervals, the same way in every host.

Slots are numbered on DP3's grid, where missing ones count too. A segment is a stretch of one
field and one scan. The grid starts afresh in each, so no interval spans two.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..observation import Interval, Observation

TIME_TOLERANCE_S = 0.01  # within this, DP3 takes a slot to lie on its grid

ENOUGH_DATA = 0.25  # the unflagged share of a stretch that `auto` is content with
MOST_STRETCHES = 4  # under DP3, all that were tried are held in memory


@dataclass(frozen=True)
class Span:
    """The times of one interval."""

    start_s: float  # TIME of its first slot on the grid, present or not
    time_s: np.ndarray  # (slot,) TIME of those present, ascending
    segment: int


def slot_numbers(time_s: np.ndarray, slot_s: float) -> np.ndarray:
    """Places on the grid. Like DP3, let a slot that comes early shift the grid."""
    steps = np.ceil((np.diff(time_s) - min(TIME_TOLERANCE_S, slot_s / 2)) / slot_s)
    return np.append(0, np.cumsum(np.maximum(steps, 1))).astype(np.int64)


def cut(
    time_s: np.ndarray, number: np.ndarray, segment: np.ndarray, slots: int, slot_s: float
) -> list[Span]:
    """The intervals with any slot in them. `slots` = 0 makes one of each segment."""
    index, place = np.divmod(number, slots) if slots else (0 * number, number)
    edges = np.flatnonzero((np.diff(index) != 0) | (np.diff(segment) != 0)) + 1
    return [
        Span(float(time_s[a] - place[a] * slot_s), time_s[a:b], int(segment[a]))
        for a, b in pairwise([0, *edges, len(time_s)])
        if b > a
    ]


class Sampler:
    """Picks the stretch of data on which the `auto` keys are chosen.

    That is the first with enough unflagged data, or else the fullest of the first few with any.
    """

    def __init__(self, observation: Observation, slots: int) -> None:
        stations = len(observation.used_stations)
        baselines = min(observation.rows_per_slot, stations * (stations - 1) // 2)
        self._full = min(slots, observation.n_slots) * baselines * len(observation.freq_hz)
        self._tried: list[tuple[int, Span]] = []

    def offer(self, span: Span, stretch: Interval) -> bool:
        """Look at the next stretch. Tells whether the search is over."""
        usable = np.isfinite(stretch.data) & ~stretch.flags
        usable = usable.all(axis=2) & ((stretch.weights > 0) & (stretch.data != 0)).any(axis=2)
        count = np.count_nonzero(usable[stretch.antenna1 != stretch.antenna2])
        if count:
            self._tried.append((int(count), span))
        return bool(count >= ENOUGH_DATA * self._full) or len(self._tried) == MOST_STRETCHES

    @property
    def best(self) -> Span | None:
        return max(self._tried, key=lambda tried: tried[0])[1] if self._tried else None
