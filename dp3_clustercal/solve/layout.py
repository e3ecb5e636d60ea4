"""How a cell's least-squares problem is laid out, and the arrays that hold it.

A *plane* is one element of the 2 x 2 visibility, in the order XX, YY, XY, YX. In each plane the
fit is  sum over columns k of X_k m_k,  where m is a component of the model and the *product* X
comes from the gains of the baseline's two stations.

    fulljones   one column per component, which feeds all four planes
    the others  one column per cluster, with the component of that plane's own element

Planes with the same weights and the same components share their sums, and form one *set*.
"""

import math
from typing import NamedTuple

import numpy as np

from ..observation import CIRCULAR, LINEAR
from ..predict.grid import baseline_count
from ..predict.terms import ELEMENT_COLUMN, ELEMENT_ROW
from ..simd.machine import LANES, tiles, zeros

FULL, DIAGONAL, SCALAR = range(3)  # the shape of a gain
COMPLEX, PHASE, AMPLITUDE = range(3)  # what is free in its entries

POWER, WEIGHT, COUNT = range(3)  # the rows of Cells.totals


class Layout(NamedTuple):
    shape: int
    freedom: int
    stations: int
    planes: int
    first_column: np.ndarray  # (cluster + 1,)
    component: np.ndarray  # (set, column), -1 where the column is absent from that set
    set_of: np.ndarray  # (plane,)
    correlation: np.ndarray  # (2, 4) where the data hold each element, for p-q and q-p rows; or -1


def correlation_table(correlations: tuple[str, ...]) -> np.ndarray:
    names = CIRCULAR if correlations[0] in CIRCULAR else LINEAR
    at = [correlations.index(name) if name in correlations else -1 for name in names]
    matrix = np.reshape(at, (2, 2))
    return np.array([side[ELEMENT_ROW, ELEMENT_COLUMN] for side in (matrix, matrix.T)])


def solvable_mode(mode: str, correlations: tuple[str, ...]) -> str:
    """`mode`, less what these correlations cannot constrain."""
    if len(correlations) < 4:
        mode = mode.replace("fulljones", "diagonal")
    return mode.replace("diagonal", "scalar") if len(correlations) == 1 else mode


def make_layout(
    mode: str,
    components: np.ndarray,
    stations: int,
    correlations: tuple[str, ...],
    equal_weights: bool,
) -> Layout:
    """`components` is (cluster, 4), from predict.terms.components_of."""
    shape = FULL if mode == "fulljones" else DIAGONAL if "diagonal" in mode else SCALAR
    freedom = PHASE if "phase" in mode else AMPLITUDE if "amplitude" in mode else COMPLEX
    if shape == FULL:
        planes, count = 4, components.max() + 1
        first_column = np.append(components[:, 0], count)
        component = np.tile(np.arange(count), (planes, 1))
    else:
        # A scalar gain times an unpolarised model predicts XX = YY, so their mean is all it needs.
        alike = shape == SCALAR and (components[:, 0] == components[:, 1]).all()
        planes = 1 if alike else 4 if (components[:, 2] >= 0).any() else 2
        first_column = np.arange(len(components) + 1)
        component = components.T[:planes]
    shared = equal_weights and len(correlations) > 1 and (component == component[0]).all()
    return Layout(
        shape,
        freedom,
        stations,
        planes,
        first_column,
        np.array(component[: 1 if shared else planes], order="C"),
        np.arange(planes) * (not shared),
        correlation_table(correlations),
    )


class Piece(NamedTuple):
    """Tiles of baselines for a run of samples."""

    model: np.ndarray  # (tile, component, sample)
    data: np.ndarray  # (tile, plane, sample). Solving on samples turns it into the residual.
    weight: np.ndarray  # (tile, set, sample) real; 0 for what is not fitted
    cell_start: np.ndarray  # (cell + 1,) the first sample of each cell, clipped to this piece


class Cells(NamedTuple):
    """Every array has the cells on its first axis. Rows of baselines start at index LANES."""

    totals: np.ndarray  # real rows (3,): the sums of w |V|^2, of w, and of 1 where w > 0
    correlation: np.ndarray  # rows (column, plane): c_k = sum of w conj(m_k) V
    curvature: np.ndarray  # rows (column, width, set): G_kl for the columns l of k's own cluster
    gram: np.ndarray  # tiles (set, column, tile, column): G_kl = sum of w conj(m_k) m_l; or empty
    gains: np.ndarray  # rows of stations (cluster, 4), the matrix row by row, padded with zeros
    products: np.ndarray  # tiles (tile, plane, column): X
    share: np.ndarray  # rows (width, plane): the E-step's result for one cluster
    fresh: np.ndarray  # rows (width, plane): that cluster's new products
    normal: np.ndarray  # tiles of stations (tile + 1, 8): the M-step's sums as they build up
    other: np.ndarray  # tiles (4,): the gains at the far end of some baselines
    score: np.ndarray  # tiles (tile,): real part Re X^H c, imaginary part Re X^H (c - G X)


def piece_shapes(layout: Layout, samples: int) -> dict[str, tuple[int, ...]]:
    n_tiles = tiles(baseline_count(layout.stations))
    room = tiles(samples) * LANES + 1  # odd, so that components do not share cache sets
    return {
        "model": (n_tiles, int(layout.component.max()) + 1, room, 2, LANES),
        "data": (n_tiles, layout.planes, room, 2, LANES),
        "weight": (n_tiles, len(layout.component), room, LANES),
    }


def cell_shapes(layout: Layout, on_sums: bool) -> dict[str, tuple[int, ...]]:
    n_tiles, station_tiles = tiles(baseline_count(layout.stations)), tiles(layout.stations)
    row = (n_tiles + 2) * LANES
    (sets, columns), planes = layout.component.shape, layout.planes
    width = int(np.diff(layout.first_column).max())
    return {
        "totals": (3, row),
        "correlation": (columns, planes, 2, row),
        "curvature": (columns, width, sets, 2, row),
        "gram": (sets * on_sums, columns, n_tiles, columns, 2, LANES),
        "gains": (len(layout.first_column) - 1, 4, 2, (station_tiles + 1) * LANES),
        "products": (n_tiles, planes, columns, 2, LANES),
        "share": (width, planes, 2, row),
        "fresh": (width, planes, 2, row),
        "normal": (station_tiles + 1, 8, 2, LANES),
        "other": (4, 2, LANES),
        "score": (n_tiles, 2, LANES),
    }


def size_of(shapes: dict[str, tuple[int, ...]]) -> int:
    """In bytes."""
    return 4 * sum(map(math.prod, shapes.values()))


def make_cells(layout: Layout, count: int, on_sums: bool) -> Cells:
    return Cells(**{key: zeros(count, *size) for key, size in cell_shapes(layout, on_sums).items()})


def make_piece(layout: Layout, samples: int) -> Piece:
    arrays = {key: zeros(*size) for key, size in piece_shapes(layout, samples).items()}
    return Piece(**arrays, cell_start=np.zeros(1, np.int64))


def put_gains(cells: Cells, gains: np.ndarray) -> None:
    """Set the gains from (cell, station, cluster, 2, 2). NaN becomes 0."""
    count, stations = gains.shape[:2]
    rows = np.where(np.isfinite(gains), gains, 0).reshape(count, stations, -1, 4)
    cells.gains[..., 0, :stations] = np.moveaxis(rows.real, 1, -1)
    cells.gains[..., 1, :stations] = np.moveaxis(rows.imag, 1, -1)


def get_gains(cells: Cells, stations: int) -> np.ndarray:
    """(cell, station, cluster, 2, 2) complex128."""
    rows = np.moveaxis(cells.gains[..., :stations], -1, 1).astype(np.float64, order="C")
    return rows.view(np.complex128).reshape(len(rows), stations, -1, 2, 2)
