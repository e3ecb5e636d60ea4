"""Section 3: the shapes that the two clustering methods give, and their cost."""

import time
import timeit
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from dp3_clustercal.simulate import Simulation, simulate_arrays
from dp3_clustercal.sky.clustering import diameters_rad, hierarchy, kmeans
from dp3_clustercal.sky.model import SkyModel

from .drawing import CLUSTERS, band, panels, save
from .imaging import sky_lmn
from .scope import METHODS, WSRT, Scope

TIMED_COUNTS = (3, 10, 25, 50, 75, 100)


def cluster_labels(sky: SkyModel, method: str, count: int) -> np.ndarray:
    arguments = sky.unit_vectors, sky.stokes_jy[:, 0], count
    return kmeans(*arguments) if method == "kmeans" else hierarchy(*arguments).finest


def run(scope: Scope, folder: Path) -> dict:
    seeds = range(scope.seeds * scope.draws)
    small = [simulate_arrays(**WSRT, slots=1, sources=50, seed=seed) for seed in seeds]
    large = [simulate_arrays(**WSRT, slots=1, sources=1000, seed=s) for s in range(scope.seeds)]
    figure, (*maps, cost) = panels(1, 3)
    numbers: dict = {"timed_nclusters": TIMED_COUNTS}
    for axes, method in zip(maps, METHODS, strict=True):
        _draw_sky(axes, small[0], method)
        cpu_ms = np.array([[_cpu_ms(sim.sky, method, q) for q in TIMED_COUNTS] for sim in large])
        band(cost, TIMED_COUNTS, cpu_ms, method)
        shapes = [_shapes(sim.sky, method) for sim in small]
        numbers[method] = {key: np.mean([shape[key] for shape in shapes]) for key in shapes[0]}
        numbers[method]["cpu_ms"] = cpu_ms.mean(axis=0)
    cost.set(title="1,000 sources", xlabel=CLUSTERS, ylabel="CPU time (ms)", ylim=0)
    cost.legend()
    save(figure, folder, "clustering")
    return {"clustering": numbers}


def _shapes(sky: SkyModel, method: str) -> dict[str, float]:
    label = cluster_labels(sky, method, 10)
    diameter_deg = np.degrees(diameters_rad(sky.unit_vectors, label))
    flux_jy = np.bincount(label, sky.stokes_jy[:, 0])
    return {
        "widest_deg": diameter_deg.max(),
        "diameter_std_over_mean": diameter_deg.std() / diameter_deg.mean(),
        "flux_std_over_mean": flux_jy.std() / flux_jy.mean(),
    }


def _cpu_ms(sky: SkyModel, method: str, count: int) -> float:
    job = partial(cluster_labels, sky, method, count)
    return 1e3 * min(timeit.repeat(job, timer=time.process_time, repeat=3, number=1))


def _draw_sky(axes: Axes, sim: Simulation, method: str) -> None:
    label, flux_jy = cluster_labels(sim.sky, method, 10), sim.sky.stokes_jy[:, 0]
    lm_deg = np.degrees(sky_lmn(sim)[:, :2])
    for cluster in range(10):
        own = label == cluster
        centre = np.average(lm_deg[own], axis=0, weights=flux_jy[own])
        axes.scatter(lm_deg[own, 0], lm_deg[own, 1], s=25 * flux_jy[own], color=f"C{cluster}")
        for source in lm_deg[own]:
            axes.plot(*np.c_[centre, source], f"C{cluster}", linewidth=0.7)
    axes.set(title=f"{method}, Q = 10", xlabel="l (deg)", ylabel="m (deg)", aspect="equal")
