"""Which sources share one evaluation of the beam. The groups are those that DP3 makes."""

import re
from typing import NamedTuple

import numpy as np

from ..settings import Settings
from ..sky.model import Clusters
from ..sky.sphere import unit_vectors

ARCSEC_RAD = np.pi / 180 / 3600
MERGED_PATCH = re.compile(r"_and_\d+_more(_\d+)?$")  # see sky.clusters


class Groups(NamedTuple):
    of_source: np.ndarray  # (source,)
    vector: np.ndarray  # (group, 3) J2000 unit vectors


def beam_groups(clusters: Clusters, settings: Settings) -> Groups:
    """No group spans two clusters. `onebeamperpatch` holds for the user's own patches only."""
    sky, vectors = clusters.sky, clusters.sky.unit_vectors
    patches, patch = np.unique(sky.patch.astype(str), return_inverse=True)
    whole = np.array([not MERGED_PATCH.search(name) for name in patches])
    whole &= settings.onebeamperpatch and settings.clustering == "patches"

    leader = np.unique(patch, return_index=True)[1][patch]  # the first source of each one's group
    order = np.lexsort((patch, clusters.label))
    order = order[~whole[patch[order]]]
    for rows in np.split(order, np.flatnonzero(np.diff(clusters.label[order])) + 1):
        leader[rows] = rows[_leaders(vectors[rows], settings.beamproximitylimit * ARCSEC_RAD)]

    first, group = np.unique(leader, return_inverse=True)
    east_rad = (sky.ra_rad - sky.ra_rad[leader] + np.pi) % (2 * np.pi) - np.pi
    east_rad, dec_rad = _means(np.c_[east_rad, sky.dec_rad], np.ones(len(sky)), group).T
    centre = unit_vectors(sky.ra_rad[first] + east_rad, dec_rad)
    listed = _patch_positions(_means(vectors, sky.stokes_jy[:, 0], group))
    use_listed = whole[patch[first]] & np.isfinite(listed).all(axis=1)
    return Groups(group, np.where(use_listed[:, None], listed, centre))


def _means(vectors: np.ndarray, weight: np.ndarray, group: np.ndarray) -> np.ndarray:
    sums = np.stack([np.bincount(group, weight * axis) for axis in vectors.T], axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return sums / np.bincount(group, weight)[:, None]


def _patch_positions(mean: np.ndarray) -> np.ndarray:
    """DP3 takes the declination from the flux-weighted mean without normalising it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        stretch = np.sqrt(1 - mean[:, 2] ** 2) / np.hypot(mean[:, 0], mean[:, 1])
        return np.c_[mean[:, :2] * stretch[:, None], mean[:, 2]]


def _leaders(vectors: np.ndarray, limit_rad: float) -> np.ndarray:
    """Each source that is still free, in turn, gathers the free ones within the limit."""
    from scipy.spatial import KDTree

    leader = np.arange(len(vectors))
    if limit_rad <= 0 or len(vectors) < 2:
        return leader
    tree, chord = KDTree(vectors), 2 * np.sin(min(limit_rad, np.pi) / 2)
    free = np.ones(len(vectors), bool)
    for seed in np.flatnonzero(tree.query(vectors, [2])[0][:, 0] <= chord):
        if free[seed]:
            near = np.array(tree.query_ball_point(vectors[seed], chord))
            leader[near[free[near]]] = seed
            free[near] = False
    return leader
