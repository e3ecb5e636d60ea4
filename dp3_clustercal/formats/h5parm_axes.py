"""The time and frequency axes of an H5parm.

Its readers know nothing of cells: they take the entry nearest to a sample. We write DDECal's
axes wherever that picks the right cell for every sample, and more entries where it does not.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np


class Axis(NamedTuple):
    values: np.ndarray  # (entry,) ascending
    cell: np.ndarray  # (entry,) whose solution each entry holds

    def first_entries(self, cells: int) -> np.ndarray:
        """Per cell, an entry that holds it, or -1."""
        entries = np.full(cells, -1)
        held = np.flatnonzero(self.cell >= 0)[::-1]
        entries[self.cell[held]] = held
        return entries


def frequency_axis(freq_hz: np.ndarray, edges: np.ndarray) -> Axis:
    """The mean of each channel block, or else every channel."""
    blocks = [freq_hz[a:b] for a, b in pairwise(edges)]
    means = np.array([block.mean() for block in blocks])
    order = np.argsort(means)
    axis = Axis(means[order], order)
    reach = np.diff(axis.values)  # DP3 refuses channels over one step beyond the ends
    covered = len(blocks) == 1 or (
        freq_hz.min() > axis.values[0] - reach[0] and freq_hz.max() < axis.values[-1] + reach[-1]
    )
    if covered and _picks_right(axis, blocks, margin=1.0):
        return axis
    values, channel = np.unique(freq_hz, return_index=True)
    return Axis(values, np.searchsorted(edges, channel, "right") - 1)


def time_axis(nominal: Axis, slots_s: Sequence[np.ndarray], slot_s: float) -> Axis:
    """The nominal centres, or else the first and last slot of each cell.

    `slots_s` holds each cell's times. Entries of cell -1 stand for gaps, and have no solution.
    """
    if _picks_right(nominal, slots_s, margin=slot_s / 4):
        return nominal
    ends = sorted(
        {(t, cell) for cell, times in enumerate(slots_s) for t in (*times[:1], *times[-1:])}
    )
    return Axis(np.array([t for t, _ in ends]), np.array([cell for _, cell in ends]))


def _picks_right(axis: Axis, samples: Sequence[np.ndarray], margin: float) -> bool:
    if (np.diff(axis.values) <= 0).any():
        return False
    borders = (axis.values[1:] + axis.values[:-1]) / 2
    owner = np.repeat(np.arange(len(samples)), [len(cell) for cell in samples])
    return all(
        np.array_equal(axis.cell[np.searchsorted(borders, np.concatenate(samples) + shift)], owner)
        for shift in (-margin, margin)
    )
