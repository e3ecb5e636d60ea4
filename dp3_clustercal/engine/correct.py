"""Correcting visibilities towards one direction: V_pq becomes J_p^-1 V_pq J_q^-H."""

from itertools import pairwise

import numpy as np

from ..observation import Interval
from ..solve.layout import correlation_table

# Beyond these, single precision could not bring the data back.
LEAST_DETERMINANT = 1e-4  # as a fraction of the squared Frobenius norm
LEAST_NORM = 1e-6


def correct(
    interval: Interval,
    correlations: tuple[str, ...],
    gains: np.ndarray,
    part: np.ndarray,
    chan_edges: np.ndarray,
    undo: bool = False,
) -> np.ndarray:
    """Change interval.data. Returns the samples that stay as they are, (row, chan).

    gains : (block, part, station, 2, 2).
    part  : (row,) each row's part of the interval.

    Those are the ones without an invertible gain, and the ones with NaN, which would spread.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        power = (abs(gains) ** 2).sum(axis=(-2, -1))
        determinant = gains[..., 0, 0] * gains[..., 1, 1] - gains[..., 0, 1] * gains[..., 1, 0]
        good = (abs(determinant) > LEAST_DETERMINANT * power) & (power > LEAST_NORM**2)
    jones = np.where(good[..., None, None], gains, np.eye(2))
    jones = (jones if undo else np.linalg.inv(jones)).astype(np.complex64)
    place = correlation_table(correlations)[0][[0, 2, 3, 1]].reshape(2, 2)
    present = [(a, b) for a, b in np.ndindex(2, 2) if place[a, b] >= 0]
    mixing = bool(jones[..., 0, 1].any() or jones[..., 1, 0].any())
    lost = ~np.isfinite(interval.data).all(axis=2)
    p, q = interval.antenna1, interval.antenna2
    for block, (first, stop) in enumerate(pairwise(chan_edges)):
        data = interval.data[:, first:stop]
        left, right = jones[block, part, p], jones[block, part, q].conj()
        lost[:, first:stop] |= ~(good[block, part, p] & good[block, part, q])[:, None]
        new = np.zeros_like(data)
        with np.errstate(invalid="ignore", over="ignore"):
            for a, b in present:
                for c, d in present if mixing else [(a, b)]:
                    factor = left[:, a, c] * right[:, b, d]
                    new[..., place[a, b]] += factor[:, None] * data[..., place[c, d]]
        np.copyto(data, new, where=~lost[:, first:stop, None])
    return lost


def flag(interval: Interval, samples: np.ndarray) -> int:
    """Flag these samples, (row, chan). Returns how many were not wholly flagged before."""
    count = np.count_nonzero(~interval.flags[samples].all(axis=1))
    interval.flags[samples] = True
    return int(count)
