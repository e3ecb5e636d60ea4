"""Subtracting the corrupted model, sum over clusters of J_p C J_q^H, from the rows."""

from typing import NamedTuple

import numpy as np

from ..predict.grid import Grid, Samples
from ..simd.jit import kernel, routine
from ..simd.machine import LANES
from ..simd.threads import take
from ..simd.vectors import load, prefetch, splat, store
from .estep import add_scaled
from .layout import Cells, Layout, Piece
from .screen import FITTED, OUTSIDE, Rows

SAMPLES_AT_ONCE = 64  # their fit stays in the first-level cache

NUMBER, BEFORE, AFTER, FLAGGED_UNSOLVED, KEPT_UNSOLVED = range(5)  # the columns of the tally


class Subtraction(NamedTuple):
    solved: np.ndarray  # (cell, station) bool
    sign: float  # 1 subtracts, -1 adds back
    write: bool  # else only the tally is made
    flag_unsolved: bool
    tally: np.ndarray  # (baseline, 5), added to. Powers are over the fitted parallel hands.


@kernel
def subtract_piece(
    thread: int,
    ticket: np.ndarray,
    cells: Cells,
    piece: Piece,
    layout: Layout,
    rows: Rows,
    grid: Grid,
    samples: Samples,
    how: Subtraction,
) -> None:
    """Uses cells.products and piece.model, and overwrites piece.data with the fit."""
    tile = take(ticket)
    while tile < len(piece.model):
        for cell in range(len(how.solved)):
            last = piece.cell_start[cell + 1]
            for start in range(piece.cell_start[cell], last, SAMPLES_AT_ONCE):
                stop = min(start + SAMPLES_AT_ONCE, last)
                _fit(cells, cell, piece, tile, layout, start, stop)
                _scatter(
                    piece.data[tile], cell, tile, layout, rows, grid, samples, how, start, stop
                )
        tile = take(ticket)


@routine
def _fit(
    cells: Cells, cell: int, piece: Piece, tile: int, layout: Layout, start: int, stop: int
) -> None:
    for plane in range(layout.planes):
        for s in range(start, stop):
            store(piece.data, (tile, plane, s), splat(0j))
    for k in range(layout.component.shape[1]):
        for plane in range(layout.planes):
            m = layout.component[layout.set_of[plane], k]
            if m >= 0:
                product = load(cells.products, (cell, tile, plane, k))
                add_scaled(piece.data[tile, plane], product, piece.model[tile, m], start, stop)


@routine
def _scatter(
    fit: np.ndarray,
    cell: int,
    tile: int,
    layout: Layout,
    rows: Rows,
    grid: Grid,
    samples: Samples,
    how: Subtraction,
    start: int,
    stop: int,
) -> None:
    sign = np.float32(how.sign)
    for lane in range(LANES):
        b = tile * LANES + lane
        solved = how.solved[cell, grid.station1[b]] and how.solved[cell, grid.station2[b]]
        number, before, after = 0, 0.0, 0.0
        for s in range(start, stop):
            row, chan = grid.row[samples.slot[s], b], samples.chan[s]
            prefetch(rows.data, (row + 1, chan))  # most often the next lane's
            prefetch(rows.state, (row + 1, chan))
            if row < 0:
                continue
            if not solved:
                if how.flag_unsolved:
                    _leave(rows, row, chan, how.tally[b])
                continue
            side, fitted = int(grid.swapped[row]), rows.state[row, chan] == FITTED
            for element in range(4):
                corr = layout.correlation[side, element]
                if corr < 0 or element >= max(2, layout.planes):
                    continue
                plane = min(element, layout.planes - 1)
                old = rows.data[row, chan, corr]
                re = old.real - sign * fit[plane, s, 0, lane]
                im = old.imag - (-sign if side else sign) * fit[plane, s, 1, lane]
                if how.write:
                    rows.data[row, chan, corr] = complex(re, im)
                if fitted and element < 2:
                    number += 1
                    before += old.real * old.real + old.imag * old.imag
                    after += re * re + im * im
        how.tally[b, NUMBER] += number
        how.tally[b, BEFORE] += before
        how.tally[b, AFTER] += after


@routine
def _leave(rows: Rows, row: int, chan: int, tally: np.ndarray) -> None:
    """A sample without a solution keeps its data. It is flagged, unless a uv cut is the cause."""
    if rows.state[row, chan] == OUTSIDE:
        tally[KEPT_UNSOLVED] += 1
        return
    visible = False
    for corr in range(rows.flags.shape[2]):
        visible |= not rows.flags[row, chan, corr]
        rows.flags[row, chan, corr] = True
    tally[FLAGGED_UNSOLVED] += visible
