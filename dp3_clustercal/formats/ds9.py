"""DS9 region files of facets, in the narrow form that WSClean reads."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np


def facet_lines(
    polygons_rad: Sequence[np.ndarray], points_rad: np.ndarray, labels: Sequence[str]
) -> Iterator[str]:
    """Each polygon is (vertex, 2) and the points are (facet, 2), as RA and Dec."""
    yield "# Region file format: DS9 version 4.1"
    yield "fk5"
    for polygon, point, label in zip(polygons_rad, points_rad, labels, strict=True):
        text = "".join(c if c.isascii() and (c.isalnum() or c in "_+.-") else "_" for c in label)
        yield f"polygon({_degrees(polygon)}) # text={{{text}}}"
        yield f"point({_degrees(point)})"


def _degrees(angles_rad: np.ndarray) -> str:
    """WSClean reads no exponents."""
    return ",".join(f"{angle:.10f}" for angle in np.degrees(angles_rad).ravel())
