"""Predicting the clusters of one observation, piece after piece."""

import numpy as np

from ..observation import Observation
from ..settings import Settings
from ..simd.machine import tiles
from ..simd.threads import Workers
from ..sky.model import Clusters
from .grid import Grid, Samples
from .kernels import Scratch, make_scratch, predict_components
from .terms import SOURCE_BYTES, Geometry, components_of, make_geometry, make_terms


class Predictor:
    def __init__(
        self, observation: Observation, clusters: Clusters, settings: Settings, workers: Workers
    ) -> None:
        self._observation, self._clusters, self._settings = observation, clusters, settings
        self._geometry: dict[tuple[float, float], Geometry] = {}
        if settings.with_beam or settings.applycal:
            from .corrupted import CorruptedSky

            self._sky: BareSky | CorruptedSky = CorruptedSky(
                observation, clusters, settings, workers
            )
        else:
            self._sky = BareSky(observation, clusters, workers)
        self.components = self._sky.components
        self.size_bytes = self._sky.size_bytes

    def fill(
        self, model: np.ndarray, phase_centre_rad: tuple[float, float], grid: Grid, samples: Samples
    ) -> None:
        """Write the components into `model`, tiles of baselines (tile, component, sample)."""
        centre = (phase_centre_rad[0], phase_centre_rad[1])
        if centre not in self._geometry:
            smearing = self._settings.correcttimesmearing, self._settings.correctfreqsmearing
            sky = self._clusters.sky
            self._geometry = {centre: make_geometry(sky, self._observation, centre, *smearing)}
        self._sky.fill(model, self._geometry[centre], grid, samples)


class BareSky:
    """The sources as the sky model gives them."""

    def __init__(self, observation: Observation, clusters: Clusters, workers: Workers) -> None:
        self.components = components_of(clusters, max(2, len(observation.correlations)))
        self._terms, self._workers = make_terms(clusters, self.components, observation), workers
        self._scratch: Scratch | None = None
        self.size_bytes: float = SOURCE_BYTES * len(clusters.sky) + self._terms.amplitude_jy.nbytes

    def fill(self, model: np.ndarray, geometry: Geometry, grid: Grid, samples: Samples) -> None:
        self._scratch = self._scratch or make_scratch(self._workers.threads, grid)
        work = 8 * len(grid.station1) * tiles(len(samples.slot)) * len(self._terms.source)
        self._workers.run(
            predict_components, work, model, samples, grid, self._terms, geometry, self._scratch
        )
