"""Predicting the clusters of one observation, piece after piece."""

import numpy as np

from ..observation import Observation
from ..settings import Settings
from ..simd.machine import tiles
from ..simd.threads import Workers
from ..sky.model import Clusters
from .grid import Grid, Samples
from .kernels import Scratch, make_scratch, predict_components
from .terms import Geometry, components_of, make_geometry, make_terms


class Predictor:
    def __init__(
        self, observation: Observation, clusters: Clusters, settings: Settings, workers: Workers
    ) -> None:
        self.components = components_of(clusters, max(2, len(observation.correlations)))
        self._observation, self._clusters, self._settings = observation, clusters, settings
        self._workers = workers
        self._terms = make_terms(clusters, self.components, observation)
        self._geometry: dict[tuple[float, float], Geometry] = {}
        self._scratch: Scratch | None = None

    def fill(
        self, model: np.ndarray, phase_centre_rad: tuple[float, float], grid: Grid, samples: Samples
    ) -> None:
        """Write the components into `model`, tiles of baselines (tile, component, sample)."""
        centre = (phase_centre_rad[0], phase_centre_rad[1])
        if centre not in self._geometry:
            smearing = self._settings.correcttimesmearing, self._settings.correctfreqsmearing
            sky = self._clusters.sky
            self._geometry = {centre: make_geometry(sky, self._observation, centre, *smearing)}
        self._scratch = self._scratch or make_scratch(self._workers.threads, grid)
        work = 8 * len(grid.station1) * tiles(len(samples.slot)) * len(self._terms.source)
        self._workers.run(
            predict_components,
            work,
            *(model, samples, grid, self._terms, self._geometry[centre], self._scratch),
        )


def sky_bytes(clusters: Clusters, channels: int) -> int:
    """The memory of the source table, its terms and its geometry."""
    polarised = np.bincount(clusters.label, clusters.sky.polarised, len(clusters)) > 0
    terms = len(clusters.sky) + polarised[clusters.label].sum() + 2 * clusters.sky.polarised.sum()
    return int(1000 * len(clusters.sky) + 8 * channels * terms)
