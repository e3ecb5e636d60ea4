"""The engine: what happens to one interval, from top to bottom."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from ..errors import DataError, SettingsError
from ..observation import Interval, Observation, channel_blocks
from ..predict.grid import Grid, baseline_count, make_grid
from ..predict.predictor import Predictor, sky_bytes
from ..resources import allowed_bytes
from ..settings import Settings
from ..simd.machine import LANES
from ..simd.threads import Workers
from ..sky.model import Clusters
from ..solve import screen, start, subtract
from ..solve.constraints import untied
from ..solve.gauge import fix_gauge
from ..solve.layout import WEIGHT, Layout, make_layout, solvable_mode
from ..solve.sage import Sage
from .bench import Batch, Bench, Stopwatch
from .horizon import below_horizon
from .plan import GB, Plan, Task, choose_route
from .result import IntervalResult

DEFAULT_MEMORY_SHARE = 0.8
INTERVALS_HELD = 3  # by a host: one being read, one being solved, one being written
# With detectstalling, a sweep is the last when its step has less than this many times `tolerance`
# of the power of the solutions' own noise.
STALLING_PER_TOLERANCE, MOST_STALLING = 100.0, 3e-3


class Engine:
    """Keeps no state between intervals other than scratch memory."""

    def __init__(
        self, observation: Observation, clusters: Clusters, settings: Settings, threads: int
    ) -> None:
        if settings.solint is None or settings.nchan is None:
            raise SettingsError("The engine needs numbers for solint and nchan, not auto.")
        if len(observation.used_stations) < 2:
            raise DataError("The selected data hold no cross-correlation.")
        self.observation, self.clusters, self.settings = observation, clusters, settings
        self.mode = solvable_mode(settings.mode, observation.correlations)
        self.blocks = channel_blocks(len(observation.freq_hz), settings.nchan)
        self._used = observation.used_stations
        self._workers = Workers(threads)
        self._predictor = Predictor(observation, clusters, settings, self._workers)
        self._ties = untied(len(self._used), len(clusters))
        task = self._task(min(settings.solint or observation.n_slots, observation.n_slots))
        self.plan = Plan(task, *(choose_route(self._layout(same), task) for same in (True, False)))
        self.plan.route(equal_weights=True)
        self._benches: dict[bool, Bench] = {}

    def __enter__(self) -> "Engine":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._benches.clear()
        self._workers.close()

    def process(self, interval: Interval, previous: IntervalResult | None = None) -> IntervalResult:
        """Solve the interval and, with `subtract`, leave its residual in interval.data."""
        clock, write = Stopwatch(), self.settings.subtract
        with clock("screen"):
            grid = make_grid(self.observation, interval, self._workers)
            screening = screen.screen(interval, grid, self.settings, self._workers, write)
        bench = self._bench(screening.equal_weights, clock)
        result = self._empty_result()
        counts = Counter(
            invalid=screening.counts[screen.INVALID],
            bad_weight=screening.counts[screen.WEIGHTLESS],
            dead=screening.counts[screen.DEAD],
        )
        tally = np.zeros((len(grid.station1), 5))
        before = None if previous is None else previous.gains[:, self._used]
        neighbour = None if before is None else before[0]

        for blocks, batch in self._batches(interval, grid, screening.rows, bench):
            sage = bench.summed(batch, self._ties)
            with clock("solve"):
                warm = before[blocks] if before is not None and self._propagates else None
                gains = self._solve(sage, batch, warm, counts)
                gains = fix_gauge(gains, bench.layout, self._polarised, neighbour)
                neighbour = gains[-1]
            solved = np.isfinite(gains).all(axis=(2, 3, 4))
            how = subtract.Subtraction(solved, 1.0, write, write, tally)
            bench.subtract(batch, self._ties, self._subtracted(gains), how)
            result.gains[blocks, self._used] = gains
            result.sweeps[blocks] = sage.progress.sweeps * solved.any(axis=1)
            result.converged[blocks] = sage.progress.converged & solved.any(axis=1)

        pairs = baseline_count(len(self._used))
        p, q = self._used[grid.station1[:pairs]], self._used[grid.station2[:pairs]]
        result.power[p, q] = tally[:pairs, :3]
        counts["unsolved_flagged"] = tally[:, subtract.FLAGGED_UNSOLVED].sum()
        counts["unsolved_kept"] = tally[:, subtract.KEPT_UNSOLVED].sum()
        counts["cells_without_data"] = (result.sweeps == 0).sum()
        result.counts = {name: int(count) for name, count in counts.items() if count}
        result.seconds = dict(clock)
        return result

    def subtract(self, interval: Interval, gains: np.ndarray, sign: int = 1) -> None:
        """Subtract with given gains, (block, station, cluster, 2, 2); sign -1 adds back.

        Samples of a station with a NaN gain, and all flags, stay as they are.
        """
        grid = make_grid(self.observation, interval, self._workers)
        bench = self._bench(True, Stopwatch())
        tally = np.zeros((len(grid.station1), 5))
        for blocks, batch in self._batches(interval, grid, screen.unscreened(interval), bench):
            own = gains[blocks, self._used]
            solved = np.ascontiguousarray(np.isfinite(own).all(axis=(2, 3, 4)))
            how = subtract.Subtraction(solved, float(sign), True, False, tally)
            bench.subtract(batch, self._ties, self._subtracted(own), how)

    def _solve(
        self, sage: Sage, batch: Batch, warm: np.ndarray | None, counts: Counter
    ) -> np.ndarray:
        """Gains (cell, used station, cluster, 2, 2), NaN for stations without data."""
        settings, grid = self.settings, batch.grid
        power = start.model_power(sage)
        hidden = below_horizon(self.clusters, self.observation, batch.phase_centre_rad, grid.time_s)
        start.start(sage, (power > 0) & ~hidden, power, warm)
        stalling = min(STALLING_PER_TOLERANCE * settings.tolerance, MOST_STALLING)
        sage.sweep(settings.maxiter, settings.tolerance, stalling * settings.detectstalling)
        gains = start.finish(sage)

        weight = sage.cells.totals[:, WEIGHT, LANES : LANES + len(grid.station1)]
        heard = np.zeros(gains.shape[:2], bool)
        cell, baseline = np.nonzero(weight)
        heard[cell, grid.station1[baseline]] = heard[cell, grid.station2[baseline]] = True
        heard &= np.isfinite(gains).all(axis=(1, 2, 3, 4))[:, None]
        gains[~heard] = np.nan

        fitted = heard.any(axis=1)
        unknowns = sage.progress.unknowns * heard.mean(axis=1)
        counts["stations_without_data"] += (~heard[fitted]).sum()
        counts["underdetermined"] += (unknowns > 2 * sage.progress.fitted).sum()
        counts["silent_clusters"] += ((power == 0) & ~hidden)[fitted].sum()
        counts["set_clusters"] += hidden.sum() * fitted.sum()
        return gains

    @property
    def _propagates(self) -> bool:
        return self.settings.propagatesolutions

    @property
    def _polarised(self) -> np.ndarray:
        return self._predictor.components[:, 0] != self._predictor.components[:, 1]

    def _subtracted(self, gains: np.ndarray) -> np.ndarray:
        return gains * self.clusters.subtract[:, None, None]

    def _batches(
        self, interval: Interval, grid: Grid, rows: screen.Rows, bench: Bench
    ) -> Iterator[tuple[slice, Batch]]:
        slots, step = np.array([0, len(grid.time_s)]), bench.route.blocks
        for first in range(0, len(self.blocks) - 1 if len(grid.time_s) else 0, step):
            edges = self.blocks[first : first + step + 1]
            batch = Batch.of(interval.phase_centre_rad, grid, rows, edges, slots)
            yield slice(first, first + step), batch
        bench.release()

    def _bench(self, equal_weights: bool, clock: Stopwatch) -> Bench:
        """Unequal weights once mean unequal weights from then on: their bench serves both."""
        if False not in self._benches and equal_weights not in self._benches:
            self._benches.clear()
            layout, route = self._layout(equal_weights), self.plan.route(equal_weights)
            self._benches[equal_weights] = Bench(self._predictor, layout, route, self._workers)
        (bench,) = self._benches.values()
        bench.clock = clock
        return bench

    def _layout(self, equal_weights: bool) -> Layout:
        components, correlations = self._predictor.components, self.observation.correlations
        return make_layout(self.mode, components, len(self._used), correlations, equal_weights)

    def _empty_result(self) -> IntervalResult:
        blocks, stations = len(self.blocks) - 1, len(self.observation.station_names)
        return IntervalResult(
            np.full((blocks, stations, len(self.clusters), 2, 2), np.nan, complex),
            np.zeros(blocks, int),
            np.zeros(blocks, bool),
            np.zeros((stations, stations, 3)),
        )

    def _task(self, slots: int) -> Task:
        observation, blocks = self.observation, len(self.blocks) - 1
        channels, stations = len(observation.freq_hz), len(observation.station_names)
        samples = slots * observation.rows_per_slot * channels
        visibilities = samples * len(observation.correlations) * 13 * INTERVALS_HELD + samples
        rows = slots * (observation.rows_per_slot * 250 + stations**2 * 12)
        solutions = 8 * blocks * stations * len(self.clusters) * 64
        return Task(
            blocks=blocks,
            parts=1,
            cell_samples=slots * int(np.diff(self.blocks).max()),
            coupled=False,
            threads=self._workers.threads,
            held_bytes=visibilities + rows + solutions + sky_bytes(self.clusters, channels),
            budget_bytes=self.settings.memory * GB or DEFAULT_MEMORY_SHARE * allowed_bytes(),
        )
