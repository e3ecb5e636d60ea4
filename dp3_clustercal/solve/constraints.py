"""From the keys to the ties between gains that the M-step honours.

A constraint is either a set of gains that are equal, whose normal equations are then summed, or a
map from the free solutions of all channel blocks to allowed ones, as smoothness is. TEC and
rotation modes would be of the second kind.
"""

import logging
import math

import numpy as np

from ..errors import SettingsError
from ..observation import Observation
from ..settings import Settings
from .mstep import Ties

log = logging.getLogger(__name__)


def make_ties(settings: Settings, observation: Observation, clusters: int, blocks: int) -> Ties:
    """The ties that hold in every interval. The smoother depends on the data, and is left empty."""
    counts = np.ones(clusters, np.int64)
    if len(settings.solutions_per_direction) > clusters:
        raise SettingsError(
            f"solutions_per_direction has more entries than the {clusters} directions."
        )
    counts[: len(settings.solutions_per_direction)] = settings.solutions_per_direction
    if ((settings.solint or 1) % counts).any():
        raise SettingsError(
            f"Each of solutions_per_direction must divide solint = {settings.solint}."
        )
    if len(settings.smoothness_dd_factors) not in (0, clusters):
        raise SettingsError(
            f"smoothness_dd_factors needs one entry for each of {clusters} directions."
        )
    parts, leader = math.lcm(*counts), _leaders(settings, observation)
    return Ties(
        bundle=parts * (blocks if settings.smoothnessconstraint else 1),
        parts=parts,
        span=parts // counts,
        leader=leader,
        grouped=np.bincount(leader)[leader] > 1,
        smoother=np.zeros((0, 0, 0, 0)),
        smoother_of=np.unique(
            settings.smoothness_dd_factors or [1] * clusters, return_inverse=True
        )[1],
        prior_weight=np.zeros((0, 0, 0)),
        prior_mean=np.zeros((0, 0, 0, 0), complex),
    )


def _leaders(settings: Settings, observation: Observation) -> np.ndarray:
    """For each used station, the last one of its group."""
    names = observation.used_names
    groups = []
    if settings.coreconstraint:
        xyz = observation.station_xyz_m[observation.used_stations]
        groups.append(np.linalg.norm(xyz - xyz[0], axis=1) <= settings.coreconstraint)
    for group in settings.antennaconstraint:
        if len(group) < 2:
            raise SettingsError(
                "Each group of antennaconstraint needs two stations or more: [[a,b]]."
            )
        if absent := sorted(set(group) - set(names)):
            log.warning("antennaconstraint: %s not in the data, and ignored", ", ".join(absent))
        groups.append(np.isin(names, group))
    leader = np.arange(len(names))
    for members in filter(np.any, groups):  # groups that overlap merge
        leader[np.isin(leader, leader[members])] = leader[members].max()
    return leader


def sharing(ties: Ties, weights: np.ndarray) -> np.ndarray:
    """(cell, station) bool: whether data reach the gains there, given the stations' weights."""
    heard = weights.reshape(-1, ties.parts, weights.shape[1]) > 0
    if (ties.span == ties.parts).all():
        heard = np.repeat(heard.any(axis=1, keepdims=True), ties.parts, axis=1)
    if len(ties.smoother):
        reach = (ties.smoother != 0).astype(float)
        heard = (np.einsum("kpab,btp->katp", reach, heard) > 0).all(axis=0)
    return heard.reshape(weights.shape)
