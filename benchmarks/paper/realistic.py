"""Section 6.4: 52 sources with power-law counts and angular clustering."""

from pathlib import Path

import numpy as np

from .calibration import INTERVALS, Experiment
from .drawing import CLUSTERS, band, log_axis, panels, save
from .imaging import draw_residuals
from .scope import Scope

NOISE_JY = 0.003  # the paper leaves open whether in the image or in a visibility
BASELINES = 14 * 13 // 2


def run(scope: Scope, folder: Path) -> dict:
    # A Stokes I image averages the real parts of two correlations over all rows.
    noise_jy = 2 * NOISE_JY * np.sqrt(BASELINES * INTERVALS * scope.slots_per_interval)
    experiments = [_experiment(scope, noise_jy, seed) for seed in range(scope.seeds)]
    counts = np.array(experiments[0].counts)
    error = np.array([experiment.errors() for experiment in experiments])
    residual = np.array([experiment.residual_rms() for experiment in experiments])
    _draw(counts, {"residual rms / noise": residual, "model error / noise": error}, folder)
    images = draw_residuals(experiments[0], scope.pixels, folder, "realistic-residuals")
    quiet = [_experiment(scope, NOISE_JY, seed).errors() for seed in range(scope.seeds)]
    numbers = {
        "noise_jy": noise_jy,
        "nclusters": counts,
        "error": error.mean(axis=0),
        "residual": residual.mean(axis=0),
        "best_per_seed": counts[error.argmin(axis=1)],
        "error_at_3_mjy_per_visibility": np.mean(quiet, axis=0),
    }
    return {"realistic": numbers, "realistic_image_rms_mjy": images}


def _experiment(scope: Scope, noise_jy: float, seed: int) -> Experiment:
    sky = {"sky": "powerlaw", "sources": scope.sources + 2}
    return Experiment(scope, "hierarchical", **sky, noise_jy=noise_jy, seed=seed)


def _draw(counts: np.ndarray, curves: dict[str, np.ndarray], folder: Path) -> None:
    figure, pair = panels(1, 2, width=3.6)
    for axes, (title, values) in zip(pair, curves.items(), strict=True):
        band(axes, counts, values, "clustered")
        axes.axhline(values[:, -1].mean(), color="C1", label="un-clustered")
        axes.set(title=title, xlabel=CLUSTERS, ylim=0)
        log_axis(axes, "x", (1, 2, 4, 8, 15, 26, 52))
    pair[0].legend()
    save(figure, folder, "realistic")
