"""Solving several nested clusterings of one sky from one predict, for the trials of `auto`."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..observation import Interval, Observation
from ..predict.grid import make_grid
from ..settings import Settings
from ..sky.model import Clusters
from ..solve import screen
from ..solve.gauge import fix_gauge
from ..solve.layout import Cells, Layout, cell_shapes, make_cells, make_layout, size_of
from ..solve.merge import members, merge, merged_components
from ..solve.sage import Sage
from ..solve.subtract import Subtraction
from .bench import Stopwatch
from .core import Engine
from .horizon import below_horizon
from .result import IntervalResult
from .sizing import data_bytes
from .solver import Solver


def parents(fine: Clusters, coarse: Clusters) -> np.ndarray | None:
    """The coarse cluster that each fine one lies in, or None where they do not nest."""
    if not np.array_equal(fine.sky.name, coarse.sky.name):
        return None
    parent = np.arange(len(fine)) + len(coarse) - len(fine)  # given models come last in both
    parent[fine.label] = coarse.label
    return parent if np.array_equal(parent[fine.label], coarse.label) else None


@dataclass
class Level:
    clusters: Clusters
    ancestor: np.ndarray  # (finest cluster,) the cluster of this level that it lies in
    components: np.ndarray
    solver: Solver
    cells: Cells | None = None

    def parent_in(self, coarser: "Level") -> np.ndarray:
        parent = np.zeros(len(self.clusters), int)
        parent[self.ancestor] = coarser.ancestor
        return parent


class Levels(Engine):
    """The finest level is predicted and summed. Each coarser one adds up the sums of the next,
    and its solutions start that one."""

    def __init__(
        self, observation: Observation, nested: list[Clusters], settings: Settings, threads: int
    ) -> None:
        """`nested` runs from coarse to fine."""
        super().__init__(observation, nested[-1], settings, threads)
        self._levels = []
        for clusters in nested:
            ancestor = parents(nested[-1], clusters)
            if ancestor is None:
                raise ValueError("The clusterings do not nest.")
            components = merged_components(self._predictor.components, ancestor)
            polarised = components[:, 0] != components[:, 1]
            solver = Solver(settings, observation, clusters, self.blocks, polarised, 1)
            self._levels.append(Level(clusters, ancestor, components, solver))

    def suits(self, equal_weights: bool) -> bool:
        """Whether the keys let sums be shared, and there is room for those of all levels."""
        keys = self.settings
        per_level = keys.robust or keys.applycal or keys.initialsolutions_h5parm
        return not per_level and all(map(self._has_room, {True, equal_weights}))

    def _has_room(self, equal_weights: bool) -> bool:
        route = self.plan.equal_weights if equal_weights else self.plan.unequal_weights
        layouts = (self._layout_of(level, equal_weights) for level in self._levels[:-1])
        cells = sum(size_of(cell_shapes(layout, True)) for layout in layouts)
        extra = cells * route.blocks * self.parts
        extra += len(self._levels) * data_bytes(self.observation, self.slots)
        return route.on_sums and route.peak_bytes + extra <= self.plan.task.budget_bytes

    def process_levels(
        self, interval: Interval, previous: IntervalResult | None
    ) -> list[tuple[IntervalResult, np.ndarray]]:
        """Each level's solutions and residual. `previous` starts the coarsest."""
        if len(self._levels) == 1:
            return [(self.process(interval, previous), interval.data)]
        grid = make_grid(self.observation, interval, self._workers)
        screening = screen.screen(interval, grid, self.settings, self._workers, False)
        bench = self._bench(screening.equal_weights, Stopwatch())
        results = [self._empty_result(len(level.clusters)) for level in self._levels]
        residuals = [interval.data.copy() for _ in self._levels]
        where = (self.observation, interval.phase_centre_rad, grid.time_s)
        first, polarised = self._warm_start(interval, previous), self._polarised_in(interval)

        count = len(results[0].gains)
        for cells, batch in self._batches(interval, grid, screening.rows, bench, count):
            sages = self._added_up(self._solver.summed(bench, batch))
            warm, finest_gains = None if first is None else first[cells], []
            for n, (level, sage) in enumerate(zip(self._levels, sages, strict=True)):
                solution = level.solver.fit(sage, below_horizon(level.clusters, *where), warm)
                any_polarised = np.bincount(level.ancestor, polarised) > 0
                gains = fix_gauge(solution.gains, sage.layout, any_polarised)
                results[n].gains[cells, self._used] = gains
                results[n].sweeps[cells] = solution.sweeps
                results[n].converged[cells] = solution.converged
                finest_gains.append(gains[:, :, level.ancestor])
                if level is not self._levels[-1]:
                    warm = gains[:, :, self._levels[n + 1].parent_in(level)]
            targets = [
                (gains, batch.rows._replace(data=data), Subtraction.of(gains, grid, write=True))
                for gains, data in zip(finest_gains, residuals, strict=True)
            ]
            bench.subtract_each(batch, self._solver.ties, targets)
        return list(zip(results, residuals, strict=True))

    def _added_up(self, finest: Sage) -> list[Sage]:
        """The solver of each level, from coarse to fine."""
        sages, count = [finest], len(finest.cells.gains)
        for fine, level in pairwise(reversed(self._levels)):
            layout = self._layout_of(level, len(finest.layout.component) == 1)
            shape = cell_shapes(layout, True)["gram"]
            held = level.cells
            if held is None or len(held.gram) < count or held.gram.shape[1:] != shape:
                held = level.cells = make_cells(layout, count, on_sums=True)
            cells = Cells(*(array[:count] for array in held))
            which = members(fine.components, fine.parent_in(level), layout)
            merge(sages[-1].cells, cells, layout, which, self._workers)
            sages.append(Sage(cells, finest.piece, layout, level.solver.ties, self._workers))
        return sages[::-1]

    def _layout_of(self, level: Level, equal_weights: bool) -> Layout:
        stations, correlations = len(self._used), self.observation.correlations
        return make_layout(self.mode, level.components, stations, correlations, equal_weights)
