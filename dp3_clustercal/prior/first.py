"""Gains to learn a prior from: all in one gauge, and with the faint clusters' kept tame."""

import numpy as np

from ..solve.gauge import nearest_turn, times
from ..solve.layout import FULL, PHASE, get_gains
from ..solve.sage import Sage
from .coordinates import Coordinates

# Sweeps stop at a step of this fraction of the power of the solutions' noise.
FREE_STALLING, HELD_STALLING = 0.5, 0.1
STUCK, RESCUES = 1.2, 6  # a cell with this many times its neighbour's residual power gets help
SPREAD = 0.5  # of a station's gains around their typical value, before anything is learnt
TRUSTED = 10  # a free solution is kept where its precision is this many times that spread's


def first_estimate(
    sage: Sage, alive: np.ndarray, polarised: np.ndarray, most_sweeps: int
) -> tuple[Coordinates, np.ndarray]:
    """Free sweeps find each station's typical gain. Further sweeps are held near to that."""
    layout, ties = sage.layout, sage.ties
    sage.sweep(most_sweeps, 0, FREE_STALLING)
    _rescue(sage, most_sweeps)
    cost, equations = sage.survey()
    precision = equations[..., slice(4, 6) if layout.shape == FULL else slice(2, 4)].real.sum(-1)
    gains = get_gains(sage.cells, layout.stations)
    cell, cluster = np.unravel_index(precision.sum(axis=1).argmax(), precision.shape[::2])
    overlap = times(gains[cell, :, cluster, None].conj().swapaxes(-1, -2), gains).sum(axis=1)
    gains = times(gains, nearest_turn(overlap, layout, polarised)[:, None])

    base = _typical(gains, precision, layout.freedom == PHASE)
    typical = np.zeros_like(gains)
    typical[..., (0, 1), (0, 1)] = base[:, None] * alive[:, None]
    noise = max(cost.sum(), 0) / sage.progress.fitted.sum()
    hold = noise / (SPREAD**2 * (abs(base) ** 2).mean(axis=1, keepdims=True))
    sage.ties = ties._replace(
        prior_weight=np.broadcast_to(hold * alive, precision.shape).copy(),
        prior_mean=typical.reshape(*precision.shape, 4),
    )
    trust = precision / (precision + TRUSTED * hold + 1e-300)
    sage.load(typical + trust[..., None, None] * (gains - typical))
    sage.sweep(most_sweeps, 0, HELD_STALLING)
    sage.ties = ties
    coordinates = Coordinates(layout, base, alive)
    return coordinates, coordinates.of(get_gains(sage.cells, layout.stations))


def _rescue(sage: Sage, most_sweeps: int) -> None:
    """Restart the cells that are stuck in a poor minimum from their best-fitting neighbour."""
    fitted, parts = sage.progress.fitted, sage.ties.parts
    cell = np.arange(len(fitted))
    near = np.clip(cell + np.array([[-1], [1], [-parts], [parts]]), 0, cell[-1])
    cost = sage.cost()
    for _ in range(RESCUES):
        variance = np.where(fitted > 0, cost / np.maximum(fitted, 1), np.inf)
        helper = near[variance[near].argmin(axis=0), cell]
        stuck = (fitted > 0) & (variance > STUCK * variance[helper])
        if not stuck.any():
            return
        old = get_gains(sage.cells, sage.layout.stations)
        sage.load(old[np.where(stuck, helper, cell)])
        sage.sweep(most_sweeps, 0, FREE_STALLING)
        new_cost, new = sage.cost(), get_gains(sage.cells, sage.layout.stations)
        sage.load(np.where((new_cost < cost)[:, None, None, None, None], new, old))
        if not (STUCK * new_cost < cost).any():
            return
        cost = np.minimum(cost, new_cost)


def _typical(gains: np.ndarray, precision: np.ndarray, phase_only: bool) -> np.ndarray:
    """Per station and feed, the mean phase and the rms amplitude over the cells and clusters."""
    phase = np.exp(1j * np.angle(np.einsum("cpq,cpqaa->pa", precision, gains)))
    power = np.einsum("cpq,cpqab->pa", precision, abs(gains) ** 2)
    size = np.sqrt(power / (precision.sum(axis=(0, 2))[:, None] + 1e-300))
    return phase if phase_only else phase * np.where(size > 0, size, size.max() or 1)
