"""The part of the gains that a report draws. Its size does not grow with the observation."""

from dataclasses import dataclass

import numpy as np

from ..formats import h5parm
from ..results import Calibration

MOST_CELLS = 400  # along a cut; a panel has no more pixels
MOST_GAINS = 4_000_000
FEWEST_CELLS = 16


@dataclass(frozen=True)
class Cut:
    """Evenly picked cells along time at one frequency, or along frequency at one time."""

    time_s: np.ndarray  # (cell,)
    freq_hz: np.ndarray  # (cell,)
    gains: np.ndarray  # (cell, station, cluster, 2, 2) complex64; NaN without a solution

    @property
    def amplitude(self) -> np.ndarray:
        """|J| / sqrt(2), which is 1 for the identity. NaN also for a cluster that was set to 0."""
        size = np.hypot.reduce(abs(self.gains).reshape(*self.gains.shape[:3], 4), axis=-1)
        return np.where(size > 0, size / np.float32(np.sqrt(2)), np.nan)

    @property
    def solved(self) -> np.ndarray:
        """(cell, station)"""
        return np.isfinite(self.gains[..., 0, 0]).any(axis=2)


def read_cuts(calibration: Calibration) -> tuple[Cut, Cut]:
    """Along time and along frequency. They cross at a solved cell, as near the middle as can be."""
    with h5parm.read(calibration.h5parm) as file:
        time_entry, freq_entry = file.note("time_entry"), file.note("freq_entry")
        intervals, parts = time_entry.shape
        solved = calibration.statistics.sweeps.reshape(intervals, -1, parts) > 0
        solved = solved.transpose(0, 2, 1).reshape(intervals * parts, -1)
        block = _fullest(solved.sum(axis=0))
        time = max(time_entry.ravel()[_fullest(solved.sum(axis=1))], 0)
        most = MOST_GAINS // (len(file.stations) * len(file.directions))
        most = min(max(most, FEWEST_CELLS), MOST_CELLS)
        return (
            _read(file, [(t, freq_entry[block]) for t in _picks(len(file.time_s), most)]),
            _read(file, [(time, f) for f in _picks(len(file.freq_hz), most)]),
        )


def _fullest(counts: np.ndarray) -> int:
    best = np.flatnonzero(counts == counts.max())
    return int(best[len(best) // 2])


def _picks(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _read(file: h5parm.Reader, cells: list[tuple[int, int]]) -> Cut:
    gains = np.empty((len(cells), len(file.stations), len(file.directions), 2, 2), np.complex64)
    for place, (time, freq) in enumerate(cells):
        gains[place] = file.gains((slice(time, time + 1), slice(freq, freq + 1)))[0, 0]
    times, freqs = np.transpose(cells)
    return Cut(file.time_s[times], file.freq_hz[freqs], gains)
