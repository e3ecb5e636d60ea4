"""The most probable gains of a window of cells, under a prior that is learnt along the way."""

from dataclasses import dataclass

import numpy as np

from ..solve.gauge import nearest_turn, times
from ..solve.layout import DIAGONAL, FULL, PHASE, get_gains
from ..solve.sage import Sage
from .coordinates import Coordinates
from .descent import descend
from .spectrum import learn, smooth_bases

FREQUENCY, TIME, STATION, CLUSTER, COORDINATE = range(5)

FIRST_SWEEPS = 2
FIRST_SPREAD = 0.5  # of the gains around their station's, before anything is learnt
LESSONS = 2  # times that the prior is learnt
STEPS_PER_LESSON, LAST_STEPS = 4, 12
CONVERGED = 3e-3  # of the solutions' noise power


@dataclass(frozen=True)
class Neighbours:
    """Distances, in any unit."""

    stations: np.ndarray  # (station, station)
    clusters: np.ndarray  # (cluster, cluster)


def most_probable(
    sage: Sage,
    neighbours: Neighbours,
    alive: np.ndarray,
    polarised: np.ndarray,
    boldness: float,
    most_steps: int,
) -> None:
    """Take a started solver to the posterior's peak, and note that in its progress.

    `boldness` scales the learnt variances. `alive` and `polarised` are (cluster,) bool.
    """
    coordinates, theta = _first_estimate(sage, alive, polarised)
    shape = (len(theta) // sage.ties.parts, sage.ties.parts, *theta.shape[1:])
    steps, fitted_unknowns = 2 * FIRST_SWEEPS, 0.0

    def survey(theta: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        theta = theta.reshape(-1, *shape[2:])
        gains = coordinates.gains(theta)
        sage.load(gains)
        cost, equations = sage.survey()
        return cost.sum(), coordinates.slope(theta, gains, equations).reshape(shape), equations

    theta = theta.reshape(shape)
    for lesson in range(LESSONS):
        cost, slope, equations = survey(theta)
        power, fitted = sage.progress.power.sum(), sage.progress.fitted.sum()
        noise = max(cost, 1e-7 * power) / max(fitted - fitted_unknowns / 2, fitted / 2)
        scales = _separable(coordinates.curvature(equations).reshape(shape) / noise)
        scale = np.einsum("a,b,c,d,e->abcde", *scales).astype(np.float32)
        mean = np.average(theta, axis=(0, 1, 2, 3), weights=scale[..., 0] ** 2)
        scaled, correction = (theta - mean) * scale, -slope / noise / scale
        spectrum = learn(
            scaled + correction,
            {
                STATION: smooth_bases(neighbours.stations, scales[STATION]),
                CLUSTER: smooth_bases(neighbours.clusters, scales[CLUSTER]),
            },
        )
        last = lesson == LESSONS - 1
        variance = spectrum.variance * (boldness if last else 1)
        kept = np.sqrt(variance / (1 + variance))
        fitted_unknowns = float(np.sum(kept**2, dtype=float))

        # In terms of w, the posterior's Hessian is close to the identity.
        def objective(w: np.ndarray) -> tuple[float, np.ndarray]:
            cost, slope, _ = survey(mean + spectrum.synthesise(kept * w) / scale)
            pull = w / (1 + variance)
            gradient = kept * spectrum.analyse((slope / noise / scale).astype(np.float32)) + pull
            return cost / noise + float(np.vdot(w, pull)) / 2, gradient

        w = kept * spectrum.analyse((scaled + correction / 2).astype(np.float32))
        w, used, converged = descend(
            objective,
            w,
            min(most_steps, LAST_STEPS) if last else STEPS_PER_LESSON,
            CONVERGED * fitted_unknowns / 2,
        )
        theta = mean + spectrum.synthesise(kept * w) / scale
        steps += used + 1
    sage.load(coordinates.gains(theta.reshape(-1, *shape[2:])))
    sage.progress.sweeps[:], sage.progress.converged[:] = steps, converged


def _separable(precision: np.ndarray) -> list[np.ndarray]:
    """A factor per axis, whose product approximates the square root of `precision`."""
    level, factors = precision.mean(), []
    for axis in range(precision.ndim):
        profile = precision.mean(axis=tuple(n for n in range(precision.ndim) if n != axis)) / level
        floor = 1e-3 * profile[profile > 0].min()
        factors.append(np.sqrt(np.where(profile > 0, profile, 1 if axis < STATION else floor)))
    factors[0] *= np.sqrt(level)
    return factors


def _first_estimate(
    sage: Sage, alive: np.ndarray, polarised: np.ndarray
) -> tuple[Coordinates, np.ndarray]:
    """A few free sweeps find each station's typical gain. A few more are then held near to it,
    which puts all cells and clusters in one gauge, and keeps the faint ones from running wild."""
    layout, ties = sage.layout, sage.ties
    sage.sweep(FIRST_SWEEPS, 0)
    cost, equations = sage.survey()
    gains = get_gains(sage.cells, layout.stations)
    weight = (
        equations[..., 4:6].real.sum(-1)
        if layout.shape == FULL
        else equations[..., 2:4].real.sum(-1)
    )
    cell, cluster = np.unravel_index(weight.sum(axis=1).argmax(), weight.shape[::2])
    overlap = times(gains[cell, :, cluster, None].conj().swapaxes(-1, -2), gains).sum(axis=1)
    gains = times(gains, nearest_turn(overlap, layout, polarised)[:, None])
    feeds = np.einsum("cpq,cpqaa->pa", weight, gains)
    size = np.sqrt(
        np.einsum("cpq,cpqab->pa", weight, abs(gains) ** 2)
        / (weight.sum(axis=(0, 2))[:, None] + 1e-300)
    )
    size = np.where(size > 0, size, size.max())
    base = np.exp(1j * np.angle(feeds)) * (1 if layout.freedom == PHASE else size)

    typical = np.zeros_like(gains)
    typical[..., (0, 1), (0, 1)] = base[:, None] * alive[:, None]
    noise = max(cost.sum(), 0) / sage.progress.fitted.sum()
    hold = noise / (FIRST_SPREAD**2 * (abs(base) ** 2).mean(axis=1))
    sage.ties = ties._replace(
        prior_weight=np.ascontiguousarray(np.broadcast_to(hold[:, None] * alive, weight.shape)),
        prior_mean=typical.reshape(*weight.shape, 4),
    )
    trust = (weight / (weight + 10 * hold[:, None] + 1e-300))[..., None, None]
    sage.load(typical + trust * (gains - typical))
    sage.sweep(FIRST_SWEEPS, 0)
    sage.ties = ties
    coordinates = Coordinates(layout, base, alive)
    return coordinates, coordinates.of(get_gains(sage.cells, layout.stations))
