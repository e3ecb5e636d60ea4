"""Trial calibrations on parts of a sample of the data."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..beam.flux import clustering_weights
from ..beam.memo import remembering
from ..engine.core import Engine
from ..engine.plan import GB
from ..engine.result import IntervalResult
from ..observation import Interval, Observation
from ..predict.grid import make_grid
from ..resources import default_budget_bytes
from ..settings import Settings
from ..simd.threads import Workers
from ..sky.directions import make_directions
from ..sky.model import Clusters, SkyModel, unit_vectors
from ..solve.layout import solvable_mode
from ..solve.screen import FITTED, LARGEST_WEIGHT, screen
from .criteria import aic

FOLDS = 4
# With this many stations, cross-validation holds out whole baselines. Sky that the model lacks is
# alike within a baseline, so held-out samples would reward absorbing it.
STATIONS_FOR_BASELINE_FOLDS = 12
EXACT = 1e-8  # a residual below this fraction of the data's power is rounding
OUTLIER = 10.0  # with `robust`, residual power is clipped at this many times its median


class Size(NamedTuple):
    nclusters: int
    solint: int
    nchan: int


class Region(NamedTuple):
    """So many slots and channels, where the sample has the most data."""

    slots: int
    channels: int


@dataclass(frozen=True)
class Fit:
    residual_power: float  # weighted; of the held-out samples, where some were
    visibilities: float
    unknowns: float  # real
    results: list[IntervalResult]

    @property
    def aic(self) -> float:
        return aic(self.residual_power, self.visibilities, self.unknowns)


class Trials:
    """Fits are made once and remembered. The sample is not changed."""

    def __init__(
        self,
        settings: Settings,
        observation: Observation,
        sky: SkyModel,
        sample: Interval,
        threads: int,
    ) -> None:
        held = sum(getattr(array, "nbytes", 0) for array in vars(sample).values())
        budget = settings.memory * GB or default_budget_bytes()
        settings = replace(settings, memory=max(budget - held, 1) / GB)  # the sample stays held
        self.sample, self.real_settings = sample, settings
        self.settings = replace(
            settings,
            subtract=True,
            propagatesolutions=True,
            prior="none",
            flagunconverged=False,
            keepmodel=False,
            writeerrors=False,
        )
        self._sky, self._threads = sky, threads
        self._weight = clustering_weights(sky, observation, settings)
        self.observation = remembering(observation, settings)
        with closing(Workers(threads)) as workers:
            grid = make_grid(observation, sample, workers)
            self.usable = screen(sample, grid, settings, workers, False).rows.state == FITTED
        self._start_s = sample.time_s.min() if sample.start_s is None else sample.start_s
        self.slot = np.rint((sample.time_s - self._start_s) / observation.slot_s).astype(int)
        self.whole = Region(int(self.slot.max()) + 1, len(observation.freq_hz))
        self.per_slot = np.bincount(self.slot, self.usable.sum(axis=1))  # usable samples
        self.per_channel = self.usable.sum(axis=0)
        self._clusters: dict[int, Clusters] = {}
        self._fits: dict[tuple[Size, Region, int | None], Fit] = {}

    def clusters(self, count: int) -> Clusters:
        if count not in self._clusters:
            with _quiet():
                settings = replace(self.settings, nclusters=count)
                freq_hz = self.observation.freq_hz.mean()
                clusters = make_directions(
                    self._sky, settings, freq_hz, self._weight, self.observation.models
                )
            self._clusters[count] = replace(clusters, subtract=np.ones(len(clusters), bool))
        return self._clusters[count]

    def possible(self, count: int) -> int:
        """`count`, or as many clusters as there can be. Fixed directions come on top of these."""
        return len(self.clusters(count)) - len(self.clusters(1)) + 1

    @property
    def reals_per_gain(self) -> int:
        mode = solvable_mode(self.settings.mode, self.observation.correlations)
        entries = 4 if mode == "fulljones" else 2 if "diagonal" in mode else 1
        return entries * (1 if mode.endswith(("phase", "amplitude")) else 2)

    def engine(self, size: Size, observation: Observation, settings: Settings) -> Engine:
        sized = replace(settings, nclusters=size.nclusters, solint=size.solint, nchan=size.nchan)
        with _quiet():
            return Engine(observation, self.clusters(size.nclusters), sized, self._threads)

    def fit(self, size: Size, region: Region, fold: int | None = None) -> Fit:
        if (size, region, fold) not in self._fits:
            self._fits[size, region, fold] = self._fit(size, region, fold)
        return self._fits[size, region, fold]

    def held_out_power(self, size: Size, region: Region) -> float:
        """The mean weighted |V - fit|^2 of samples that their fit did not see."""
        fits = [self.fit(size, region, fold) for fold in range(FOLDS)]
        return sum(fit.residual_power for fit in fits) / sum(fit.visibilities for fit in fits)

    def _fit(self, size: Size, region: Region, fold: int | None) -> Fit:
        first_slot = _fullest(self.per_slot, region.slots)
        first_chan = _fullest(self.per_channel, region.channels)
        chans = slice(first_chan, first_chan + region.channels)
        observation = replace(
            self.observation,
            freq_hz=self.observation.freq_hz[chans],
            width_hz=self.observation.width_hz[chans],
            n_slots=region.slots,
        )
        starts = self._from_other_level(size, region, fold)
        power, count, unknowns = 0.0, 0, 0.0
        results: list[IntervalResult] = []
        with self.engine(size, observation, self.settings) as engine:
            for first in range(first_slot, first_slot + region.slots, size.solint):
                stop = min(first + size.solint, first_slot + region.slots)
                rows = np.flatnonzero((self.slot >= first) & (self.slot < stop))
                interval, judged = self._cut(rows, chans, first, fold)
                power += EXACT * _power(interval, judged).sum(dtype=float)
                previous = starts[len(results)] if starts else results[-1] if results else None
                results.append(engine.process(interval, previous))
                after = _power(interval, judged)
                if self.settings.robust and after.any():
                    after = np.minimum(after, OUTLIER * np.median(after[after > 0]))
                power += after.sum(dtype=float)
                count += int(np.count_nonzero(judged))
                unknowns += self._unknowns(results[-1])
        return Fit(float(power), count, unknowns, results)

    def _cut(
        self, rows: np.ndarray, chans: slice, first_slot: int, fold: int | None
    ) -> tuple[Interval, np.ndarray]:
        """A copy of some rows, and the weights with which their residual is judged."""
        interval = self.sample.part(rows, chans)
        fitted = judged = self.usable[rows, chans]
        interval.data[~fitted] = 0
        if fold is not None:
            held_out = self._folds(rows, fitted.shape[1]) == fold
            fitted, judged = fitted & ~held_out, fitted & held_out
        interval.flags[:] = ~fitted[..., None]
        interval.start_s = self._start_s + first_slot * self.observation.slot_s
        good = judged[..., None] & (interval.weights > 0) & (interval.weights < LARGEST_WEIGHT)
        return interval, np.where(good, interval.weights, 0)

    def _folds(self, rows: np.ndarray, channels: int) -> np.ndarray:
        """Each sample's fold. It does not depend on the order of the rows."""
        stations = len(self.observation.station_names)
        table = np.triu(np.random.default_rng(0).integers(FOLDS, size=(stations, stations)))
        fold = (table + table.T)[self.sample.antenna1[rows], self.sample.antenna2[rows], None]
        if len(self.observation.used_stations) < STATIONS_FOR_BASELINE_FOLDS:
            fold = fold + self.slot[rows, None] + np.arange(channels)
        return fold % FOLDS

    def _from_other_level(
        self, size: Size, region: Region, fold: int | None
    ) -> list[IntervalResult]:
        """Solutions to start from: those with the nearest number of clusters on the same cells."""
        levels = [
            other.nclusters
            for other, *rest in self._fits
            if other[1:] == size[1:] and rest == [region, fold]
        ]
        if not levels:
            return []
        level = min(levels, key=lambda count: abs(np.log(count / size.nclusters)))
        ours, theirs = (unit_vectors(*self.clusters(n).centre_rad.T) for n in (size[0], level))
        parent = (ours @ theirs.T).argmax(axis=1)
        results = self._fits[size._replace(nclusters=level), region, fold].results
        return [replace(result, gains=result.gains[:, :, parent]) for result in results]

    def _unknowns(self, result: IntervalResult) -> float:
        stations = np.nan_to_num(result.gains).any(axis=(-2, -1)).sum(axis=1)
        mode, reals = self.settings.mode, self.reals_per_gain
        ambiguous = 0 if "amplitude" in mode else reals if "phase" in mode else reals / 2
        return float(np.maximum(stations * reals - ambiguous, 0).sum())


def _power(interval: Interval, weights: np.ndarray) -> np.ndarray:
    """Each sample's sum of w |V|^2."""
    return np.einsum("rfc,rfc->rf", weights, interval.data.real**2 + interval.data.imag**2)


def _fullest(counts: np.ndarray, length: int) -> int:
    """The start of the stretch with the most counts; of nearly equal ones, the most central."""
    sums = np.convolve(counts, np.ones(length), "valid")
    good = np.flatnonzero(sums >= 0.9 * sums.max())
    return int(good[abs(good - (len(sums) - 1) / 2).argmin()])


@contextmanager
def _quiet() -> Iterator[None]:
    """Hold back the warnings that the real run will give once."""
    loggers = [logging.getLogger(f"dp3_clustercal.{part}") for part in ("sky", "solve", "engine")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
