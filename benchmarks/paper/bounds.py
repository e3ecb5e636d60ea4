"""Section 4: the Cramer-Rao bound of two sources, and the modified bound and SINR against Q."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dp3_clustercal import analysis
from dp3_clustercal.simulate import simulate_arrays
from dp3_clustercal.simulate.telescope import frame
from dp3_clustercal.sky.model import SkyModel
from dp3_clustercal.sky.sphere import ra_dec

from .clustering import cluster_labels
from .drawing import CLUSTERS, band, log_axis, panels, save
from .scope import TRACK_S, WSRT, Scope

Range = tuple[float, float]

SLOTS = 24
TRACK: dict[str, Any] = WSRT | {"slots": SLOTS, "slot_s": TRACK_S / SLOTS}
PAIR_NOISE_JY2, FIELD_NOISE_JY2, CLUSTERING_JY2 = 10.0, 15.0, 150.0


def run(scope: Scope, folder: Path) -> dict:
    figure, (pair, bound, sinr) = panels(1, 3)
    numbers = {"two_sources": _pair(scope, pair), "many_sources": _field(scope, bound, sinr)}
    save(figure, folder, "bounds")
    return numbers


def _pair(scope: Scope, axes: Axes) -> dict:
    apart, joined = zip(*(_pair_bounds(s, scope.draws) for s in range(scope.seeds)), strict=True)
    (bright, faint), (noise_jy2, bound) = np.mean(apart, axis=0), np.concatenate(joined).T
    axes.semilogy(noise_jy2, bound, ".", label="one cluster")
    axes.axhline(faint, color="C1", label="un-clustered, faint")
    axes.axhline(bright, color="C2", label="un-clustered, bright")
    axes.set(title="2 sources", xlabel="effective noise (Jy²)", ylabel="CRLB", ylim=(1e-4, 1e-2))
    axes.legend(loc=(0.03, 0.5))
    return {
        "bright": bright,
        "faint": faint,
        "clustered_range": [bound.min(), bound.max()],
        "effective_noise_range_jy2": [noise_jy2.min(), noise_jy2.max()],
        "share_below_bright": np.mean(bound < bright),
        "share_below_faint": np.mean(bound < faint),
    }


def _pair_bounds(seed: int, realisations: int) -> tuple[np.ndarray, np.ndarray]:
    """Example 2. Each source's mean bound; and per realisation, the cluster's noise and bound."""
    lm = np.array([[-0.014, -0.005], [-0.011, -0.010]])
    vectors = np.c_[lm, np.sqrt(1 - np.sum(lm**2, axis=1))] @ frame(*np.radians([120, 55]))
    ra_rad, dec_rad = ra_dec(vectors).T
    sky = SkyModel.of(ra_rad, dec_rad, np.array([11.25, 2.01]))
    sim = simulate_arrays(**TRACK, sky=sky, ra_deg=120, dec_deg=55)
    rng = np.random.default_rng(seed)
    rows, models = sim.interval(), sim.coherencies(np.arange(2))
    baselines, merged = (rows.antenna1, rows.antenna2), models.sum(axis=0, keepdims=True)
    gains = _draw(rng, (0.75, 0.95), (0.003, 0.004), (14, 2, 2, 1)) * np.eye(2)
    truth = analysis.cluster_visibilities(gains, models, *baselines).sum(axis=0)
    joined = []
    for offset in _draw(rng, (0.02, 0.4), (0.5, 2), (realisations,)):
        shared = gains[:, :1] + offset * np.eye(2)
        error = truth - analysis.cluster_visibilities(shared, merged, *baselines)[0]
        noise_jy2 = PAIR_NOISE_JY2 + np.mean(abs(error.diagonal(0, -2, -1)) ** 2)
        bound = analysis.crlb(shared, merged, *baselines, noise_jy2, "diagonal")
        joined.append((noise_jy2, bound.mean()))
    apart = analysis.crlb(gains, models, *baselines, PAIR_NOISE_JY2, "diagonal")
    return apart.mean(axis=(0, 2)), np.array(joined)


def _field(scope: Scope, bound_axes: Axes, sinr_axes: Axes) -> dict:
    counts = scope.counts
    per_seed = np.array([_field_bounds(seed, counts) for seed in range(scope.seeds)])
    bound, whole, extremes = per_seed.transpose(2, 0, 1)
    band(bound_axes, counts, bound, "")
    bound_axes.set(yscale="log", ylabel="modified CRLB")
    band(sinr_axes, counts, whole, "all its sources")
    band(sinr_axes, counts, extremes, "brightest and faintest")
    sinr_axes.set(ylim=(0, 1.3 * whole.max()), ylabel="mean SINR of a cluster")
    sinr_axes.legend()
    for axes in (bound_axes, sinr_axes):
        axes.set(title=f"{scope.sources} sources", xlabel=CLUSTERS)
        log_axis(axes, "x")
    names = ("modified_crlb", "sinr", "sinr_of_brightest_and_faintest")
    return {"nclusters": counts} | dict(zip(names, per_seed.mean(axis=0).T, strict=True))


def _field_bounds(seed: int, counts: tuple[int, ...]) -> list[tuple[float, float, float]]:
    """Example 3. Per count: the mean bound, and the mean SINR with either kind of signal."""
    sky = simulate_arrays(**TRACK, sources=counts[-1], seed=seed).sky
    sky = replace(sky, stokes_jy=5 * sky.stokes_jy)  # below 15 Jy
    sim, rng = simulate_arrays(**TRACK, sky=sky), np.random.default_rng(seed)
    rows, sources = sim.interval(), sim.coherencies(np.arange(len(sky)))
    by_flux, results = np.argsort(sky.stokes_jy[:, 0]), []
    for count in counts:
        label = cluster_labels(sky, "hierarchical", count)
        members = [by_flux[label[by_flux] == cluster] for cluster in range(count)]
        models = np.array([sources[own].sum(axis=0) for own in members])
        extremes = np.array([sources[np.unique(own[[0, -1]])].sum(axis=0) for own in members])
        draws = _draw(rng, (0.9, 1.1), (0, 0.2), (1, 14, count, 1, 1)) * np.eye(2)
        noise = FIELD_NOISE_JY2, CLUSTERING_JY2 / count
        bound = analysis.modified_crlb(
            draws, models, rows.antenna1, rows.antenna2, *noise, "scalar"
        )
        sinrs = analysis.sinr(models, *noise).mean(), analysis.sinr(extremes, *noise).mean()
        results.append((bound.mean(), *sinrs))
    return results


def _draw(rng: np.random.Generator, amplitude: Range, phase_rad: Range, shape: tuple) -> np.ndarray:
    """U(amplitude) exp(i U(phase))."""
    return rng.uniform(*amplitude, shape) * np.exp(1j * rng.uniform(*phase_rad, shape))
