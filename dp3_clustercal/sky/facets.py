"""One facet per cluster for WSClean: the Voronoi cells of the centres, in the image plane."""

from __future__ import annotations

import numpy as np

from ..formats.ds9 import facet_lines
from ..formats.text import FilePath, write_lines
from .model import Clusters, unit_vectors
from .sphere import ra_dec

_RIM = 0.999  # radius in (l, m) of the area that the facets cover
_TRUE_UP_TO_RAD = np.radians(70)
_LEAST_SPACING = 1e-6


def write_facets(
    path: FilePath, clusters: Clusters, phase_centre_rad: tuple[float, float] | np.ndarray
) -> None:
    """Write a DS9 region file. Each facet's `point` is its cluster's centre."""
    ra, dec = phase_centre_rad
    east, north = unit_vectors(np.array([ra + np.pi / 2, ra]), np.array([0, dec + np.pi / 2]))
    frame = np.array([east, north, np.cross(east, north)])
    sites = _sites(unit_vectors(*clusters.centre_rad.T) @ frame.T)
    cells = [_cell(sites, index) for index in range(len(sites))]
    polygons = [ra_dec(np.c_[lm, np.sqrt(1 - (lm**2).sum(axis=1))] @ frame) for lm in cells]
    labels = ["+".join(patches) for patches in clusters.patches]
    write_lines(path, facet_lines(polygons, clusters.centre_rad, labels))


def _sites(lmn: np.ndarray) -> np.ndarray:
    """Distinct (l, m) inside the rim. The image's projection folds the far hemisphere onto the
    near one, so distant clusters are instead packed, in order of distance, just inside the rim.
    """
    distance = np.arctan2(np.hypot(lmn[:, 0], lmn[:, 1]), lmn[:, 2])
    packed = np.interp(distance, [_TRUE_UP_TO_RAD, np.pi], [np.sin(_TRUE_UP_TO_RAD), 0.97])
    radius = np.where(distance < _TRUE_UP_TO_RAD, np.sin(distance), packed)
    sites = radius * np.exp(1j * np.arctan2(lmn[:, 1], lmn[:, 0]))
    for index in range(1, len(sites)):
        while np.abs(sites[:index] - sites[index]).min() < _LEAST_SPACING:
            sites[index] += 2 * _LEAST_SPACING * np.exp(1j * index)
    return np.c_[sites.real, sites.imag]


def _cell(sites: np.ndarray, index: int) -> np.ndarray:
    """Cut the rim's polygon by the bisector with each neighbour, nearest first. (vertex, 2)."""
    turn = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    polygon = _RIM * np.c_[np.cos(turn), np.sin(turn)] - sites[index]
    offsets = np.delete(sites, index, axis=0) - sites[index]
    for offset in offsets[np.argsort((offsets**2).sum(axis=1))]:
        if offset @ offset > 4 * (polygon**2).sum(axis=1).max():
            break
        polygon = _clip(polygon, polygon @ offset - offset @ offset / 2)
    return polygon + sites[index]


def _clip(polygon: np.ndarray, height: np.ndarray) -> np.ndarray:
    """The part of a convex polygon where a linear function, given at its vertices, is <= 0."""
    if (height <= 0).all():
        return polygon
    kept = []
    for at in range(len(polygon)):
        before, here = height[at - 1], height[at]
        if before * here < 0:
            kept.append(polygon[at] + (polygon[at - 1] - polygon[at]) * here / (here - before))
        if here <= 0:
            kept.append(polygon[at])
    return np.array(kept)
