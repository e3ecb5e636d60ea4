"""Sections 6.1 to 6.3: fifty faint sources, and the best number of clusters at each SNR."""

from pathlib import Path

import numpy as np

from dp3_clustercal.selection.curves import HIGHER_IS_BETTER
from dp3_clustercal.settings import CRITERIA

from .calibration import Experiment
from .drawing import CLUSTERS, band, log_axis, panels, save
from .imaging import draw_residuals
from .scope import METHODS, Scope

Measures = dict[str, np.ndarray]  # each (snr, seed, count)

PANELS = {
    "error": "model error / noise",
    "frobenius": "Frobenius distance",
    "rmsep": "RMSEP / noise",
    "aic": "AIC above its least",
    "lrt": "likelihood ratio",
    "crossvalidation": "held-out rms / noise",
}


def run(scope: Scope, folder: Path) -> dict:
    counts, at_two = np.array(scope.counts), scope.snrs.index(2)
    measures = {method: _measure_all(scope, method) for method in METHODS}
    snr2 = {method: {k: v[at_two] for k, v in own.items()} for method, own in measures.items()}
    shown = Experiment(scope, "hierarchical", snr=2, seed=0)
    return {
        "snr2": _against_count(counts, snr2, folder),
        "snr2_image_rms_mjy": draw_residuals(shown, scope.pixels, folder, "residuals"),
        "against_snr": _against_snr(scope.snrs, counts, measures, folder),
        "high_snr_error": {str(snr): _mean_error(scope, snr) for snr in scope.high_snrs},
    }


def _measure_all(scope: Scope, method: str) -> Measures:
    rows = [
        [_measure(Experiment(scope, method, snr=snr, seed=s)) for s in range(scope.seeds)]
        for snr in scope.snrs
    ]
    return {key: np.array([[one[key] for one in row] for row in rows]) for key in rows[0][0]}


def _measure(experiment: Experiment) -> dict[str, np.ndarray]:
    values = experiment.criteria()
    return values | {
        "aic": values["aic"] - values["aic"].min(),
        "crossvalidation": np.sqrt(values["crossvalidation"]) / experiment.sim.noise_jy,
        "error": experiment.errors(),
        "rmsep": experiment.residual_rms(),
        "frobenius": experiment.distances(),
        "cpu_s": experiment.cpu_s,
    }


def _mean_error(scope: Scope, snr: int) -> np.ndarray:
    runs = (Experiment(scope, METHODS[0], snr=snr, seed=s) for s in range(scope.seeds))
    return np.mean([experiment.errors() for experiment in runs], axis=0)


def _against_count(counts: np.ndarray, measures: dict[str, Measures], folder: Path) -> dict:
    figure, grid = panels(2, 3)
    for axes, (key, title) in zip(grid.flat, PANELS.items(), strict=True):
        for method in METHODS:
            band(axes, counts, measures[method][key], method)
        axes.set(title=title, xlabel=CLUSTERS)
        log_axis(axes, "x")
    grid[0, 0].legend()
    save(figure, folder, "snr2")
    means = {m: {key: v.mean(axis=0) for key, v in own.items()} for m, own in measures.items()}
    return {"nclusters": counts} | means


def _against_snr(
    snrs: tuple[int, ...], counts: np.ndarray, measures: dict[str, Measures], folder: Path
) -> dict:
    figure, grid = panels(2, 2, width=4.0)
    numbers: dict = {"snr": snrs}
    for (picks, losses), method in zip(grid.T, METHODS, strict=True):
        error = measures[method]["error"]
        best, least = counts[error.argmin(axis=-1)], error.min(axis=-1)
        own = numbers[method] = {"best": best.mean(axis=1), "least_error": least.mean(axis=1)}
        own["unclustered_error"] = error[..., -1].mean(axis=1)
        band(picks, snrs, best.T, "true best", "ko-")
        for criterion in CRITERIA:
            sign = -1 if criterion in HIGHER_IS_BETTER else 1
            index = np.nanargmin(sign * measures[method][criterion], axis=-1)
            loss = np.take_along_axis(error, index[..., None], axis=-1)[..., 0] / least
            band(picks, snrs, counts[index].T, criterion)
            band(losses, snrs, loss.T, criterion)
            own[criterion] = {
                "picks": counts[index].mean(axis=1),
                "share_exact": np.mean(loss == 1),
                "mean_error_over_least": loss.mean(),
                "worst_error_over_least": loss.max(),
            }
        picks.set(title=method, xlabel="SNR", ylabel=CLUSTERS)
        losses.set(xlabel="SNR", ylabel="model error / least model error")
        log_axis(picks, "y")
    figure.legend(*picks.get_legend_handles_labels(), loc="outside upper center", ncols=5)
    save(figure, folder, "best-q")
    return numbers
