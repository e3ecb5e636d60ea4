"""SAGE's E-step, for one cluster on one tile of baselines.

The cluster's share of the data, summed against its own model, is

    r_k = c_k - sum over the columns l of the other clusters of G_kl X_l.

With G at hand that costs nothing per sample. Without it, the piece's data are kept as a running
residual R = V - sum of X_l m_l, and r_k follows from the sum of w conj(m_k) R.
"""

import numpy as np

from ..simd.jit import inline
from ..simd.machine import LANES
from ..simd.vectors import dot, fma, join, load, load_row, prefetch, splat, store, store_row
from .layout import Cells, Layout, Piece
from .sums import correlate


@inline
def expect(cells: Cells, cell: int, piece: Piece, tile: int, layout: Layout, cluster: int) -> None:
    """Write the cluster's r into cells.share, and add its part to cells.score."""
    first, last = layout.first_column[cluster], layout.first_column[cluster + 1]
    at, score = (tile + 1) * LANES, load(cells.score, (cell, tile))
    low, high = layout.run[cluster, 0], layout.run[cluster, 1]
    if cells.gram.shape[1] and first == low:
        _look_ahead(cells, cell, tile, layout, low, high)
    for k in range(first, last):
        for plane in range(layout.planes):
            group, share = layout.set_of[plane], splat(0j)
            m = layout.component[group, k]
            if m >= 0:
                products = cells.products[cell, tile, plane]
                correlation = load_row(cells.correlation, (cell, k, plane), at)
                if cells.gram.shape[1]:
                    inside = _fitted(cells.gram[cell, group, k, tile], products, low, high)
                    share = load(cells.ahead, (cell, tile, plane, k - low)) - inside
                else:
                    start, stop = piece.cell_start[cell], piece.cell_start[cell + 1]
                    residual, weight = piece.data[tile, plane], piece.weight[tile, group]
                    share = correlate(piece.model[tile, m], residual, weight, start, stop)
                own = load(products, (k,))
                score += join(dot(own, correlation), dot(own, share))
                for other in range(first, last):
                    curvature = load_row(cells.curvature, (cell, k, other - first, group), at)
                    share = fma(share, curvature, load(products, (other,)))
            store_row(cells.share, (cell, k - first, plane), at, share)
    store(cells.score, (cell, tile), score)


@inline
def _look_ahead(cells: Cells, cell: int, tile: int, layout: Layout, low: int, high: int) -> None:
    """Do the part of the next few E-steps that their M-steps will not change.

    The products of all tiles are too many for the cache; this way they are fetched less often.
    """
    for plane in range(layout.planes):
        group, products = layout.set_of[plane], cells.products[cell, tile, plane]
        for k in range(low, high):
            if layout.component[group, k] >= 0:
                gram = cells.gram[cell, group, k, tile]
                for line in range(plane, 2 * len(gram), layout.planes):  # those of the next tile
                    prefetch(gram, (len(gram), line))
                outside = _fitted(gram, products, 0, low) + _fitted(gram, products, high, len(gram))
                correlation = load_row(cells.correlation, (cell, k, plane), (tile + 1) * LANES)
                store(cells.ahead, (cell, tile, plane, k - low), correlation - outside)


@inline
def _fitted(gram: np.ndarray, products: np.ndarray, low: int, high: int) -> np.ndarray:
    even, odd = splat(0j), splat(0j)  # two chains of additions hide their latency
    for k in range(low, high):
        even, odd = odd, fma(even, load(gram, (k,)), load(products, (k,)))
    return even + odd


@inline
def adopt(
    cells: Cells, cell: int, piece: Piece, tile: int, layout: Layout, cluster: int, running: bool
) -> None:
    """Take over the cluster's products from cells.fresh, keeping a `running` residual in step."""
    first, last = layout.first_column[cluster], layout.first_column[cluster + 1]
    for k in range(first, last):
        for plane in range(layout.planes):
            m = layout.component[layout.set_of[plane], k]
            if m >= 0:
                new = load_row(cells.fresh, (cell, k - first, plane), (tile + 1) * LANES)
                if running:
                    change = load(cells.products, (cell, tile, plane, k)) - new
                    start, stop = piece.cell_start[cell], piece.cell_start[cell + 1]
                    add_scaled(piece.data[tile, plane], change, piece.model[tile, m], start, stop)
                store(cells.products, (cell, tile, plane, k), new)


@inline
def add_scaled(
    out: np.ndarray, factor: np.ndarray, model: np.ndarray, start: int, stop: int
) -> None:
    """out += factor * model over some samples."""
    for s in range(start, stop):
        store(out, (s,), fma(load(out, (s,)), factor, load(model, (s,))))
