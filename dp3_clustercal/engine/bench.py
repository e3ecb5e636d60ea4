"""The working arrays, and the passes over the samples that fill and empty them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from ..observation import Interval
from ..predict.given import copy_models
from ..predict.grid import Grid, Samples
from ..predict.predictor import Predictor
from ..simd.threads import Workers
from ..solve import sums
from ..solve.layout import Cells, Layout, Piece, make_cells, make_piece
from ..solve.mstep import Ties
from ..solve.sage import Sage
from ..solve.screen import Rows
from ..solve.subtract import Subtraction, subtract_piece
from .plan import Route

PAGE_BYTES = 4096


@dataclass(frozen=True)
class Batch:
    """Some cells of one interval, which are worked on together."""

    interval: Interval
    grid: Grid
    rows: Rows
    samples: Samples
    cell_start: np.ndarray  # (cell + 1,) into the samples
    chan_edges: np.ndarray  # (block + 1,)

    @classmethod
    def of(
        cls,
        interval: Interval,
        grid: Grid,
        rows: Rows,
        chan_edges: np.ndarray,
        slot_edges: np.ndarray,
    ) -> "Batch":
        """The cells between these edges, numbered block * parts + part."""
        slots = np.arange(slot_edges[0], slot_edges[-1])
        blocks = [np.arange(*edges) for edges in pairwise(chan_edges)]
        samples = Samples(
            np.concatenate([np.repeat(slots, len(chans)) for chans in blocks]),
            np.concatenate([np.tile(chans, len(slots)) for chans in blocks]),
        )
        sizes = np.outer(np.diff(chan_edges), np.diff(slot_edges))
        return cls(interval, grid, rows, samples, np.append(0, np.cumsum(sizes)), chan_edges)


class Stopwatch(dict[str, float]):
    """Seconds per stage."""

    @contextmanager
    def __call__(self, stage: str) -> Iterator[None]:
        started = time.perf_counter()
        yield
        self[stage] = self.get(stage, 0.0) + time.perf_counter() - started


class Bench:
    """Arrays are made on first use and kept, since touching fresh memory is slow."""

    def __init__(
        self, predictor: Predictor, layout: Layout, route: Route, workers: Workers
    ) -> None:
        self.layout, self.route, self.clock = layout, route, Stopwatch()
        self._predictor, self._workers = predictor, workers
        self._scratch = sums.make_scratch(workers.threads, layout, route.on_sums)
        self._piece = make_piece(layout, route.samples)
        self._room = route.samples
        self._cells = make_cells(layout, 0, route.on_sums)
        self._held: tuple[Batch, int] | None = None  # whose model the piece holds

    def touch(self, parts: int) -> None:
        """Have the system hand out the pages of the arrays. NumPy does this without the GIL."""
        for array in (*self._piece[:3], *self._cells_for(self.route.blocks * parts)):
            array.reshape(-1)[:: PAGE_BYTES // array.itemsize] = 0

    def summed(self, batch: Batch, ties: Ties, emphasis: np.ndarray | None = None) -> Sage:
        """Predict the batch and sum it. Returns its solver.

        `emphasis`, (row, chan), multiplies the weights.
        """
        rows = batch.rows if emphasis is None else batch.rows._replace(emphasis=emphasis)
        cells = self._cells_for(len(batch.cell_start) - 1)
        empty = np.diff(batch.cell_start) == 0
        for array in (cells.totals, cells.correlation, cells.curvature, cells.gram):
            array[empty] = 0
        if not self.route.on_sums and len(batch.samples.slot) > self._room:
            self._room = len(batch.samples.slot)  # repeated or crowded slots: more than planned
            self._piece, self._held = make_piece(self.layout, self._room), None
        for start in range(0, len(batch.samples.slot), self._room):
            piece, samples = self._predicted(batch, start)
            begun = batch.cell_start[:-1] < start
            with self.clock("sums"):
                self._workers.run(
                    sums.add_sums,
                    self._work(samples, 2 * cells.gram.shape[2]),
                    *(cells, piece, self.layout, rows, batch.grid, samples),
                    *(begun, self._scratch),
                )
        return Sage(cells, piece, self.layout, ties, self._workers)

    def subtract(self, batch: Batch, ties: Ties, gains: np.ndarray, how: Subtraction) -> None:
        """Subtract with gains (cell, station, cluster, 2, 2)."""
        self.subtract_each(batch, ties, [(gains, batch.rows, how)])

    def keep(self, batch: Batch, ties: Ties, gains: np.ndarray, out: np.ndarray) -> None:
        """Add each cluster's corrupted model to its part of `out`, (cluster, row, chan, corr)."""
        how = Subtraction.of(gains, batch.grid, sign=-1, write=True)
        ranges = pairwise(self.layout.first_column.tolist())
        targets = [
            (gains, batch.rows._replace(data=own), how._replace(columns=columns))
            for own, columns in zip(out, ranges, strict=True)
        ]
        self.subtract_each(batch, ties, targets)

    def subtract_each(
        self, batch: Batch, ties: Ties, targets: list[tuple[np.ndarray, Rows, Subtraction]]
    ) -> None:
        """Each target has its gains. From the last piece backwards, since that is still there."""
        cells, loaded = self._cells_for(len(batch.cell_start) - 1), None
        sage = Sage(cells, self._piece, self.layout, ties, self._workers)
        for start in reversed(range(0, len(batch.samples.slot), self._room)):
            piece, samples = self._predicted(batch, start)
            with self.clock("subtract"):
                for gains, rows, how in targets:
                    if gains is not loaded:
                        sage.load(loaded := gains, to_subtract=True)
                    self._workers.run(
                        subtract_piece,
                        self._work(samples, 0),
                        *(cells, piece, self.layout, rows, batch.grid, samples, how),
                    )

    def release(self) -> None:
        """Let go of the last interval's arrays."""
        self._held = None

    def _cells_for(self, count: int) -> Cells:
        if count > len(self._cells.gains):
            self._cells = make_cells(self.layout, count, self.route.on_sums)
        return Cells(*(array[:count] for array in self._cells))

    def _predicted(self, batch: Batch, start: int) -> tuple[Piece, Samples]:
        samples = batch.samples.between(start, start + self._room)
        if self._held is None or self._held[0] is not batch or self._held[1] != start:
            with self.clock("predict"):
                model, interval = self._piece.model, batch.interval
                self._predictor.fill(model, interval.phase_centre_rad, batch.grid, samples)
                if interval.models is not None:
                    components = self._predictor.components[-len(interval.models) :]
                    self._workers.run(
                        copy_models,
                        self._work(samples, 50),
                        *(model, interval.models, components, self.layout.correlation),
                        *(batch.grid, samples),
                    )
            self._held = (batch, start)
        cell_start = np.clip(batch.cell_start - start, 0, len(samples.slot))
        return self._piece._replace(cell_start=cell_start), samples

    def _work(self, samples: Samples, extra: int) -> float:
        n_tiles, components = self._piece.model.shape[:2]
        return n_tiles * len(samples.slot) * (500 + components * (16 + extra))
