"""From the keys to the ties between gains that the M-step honours."""

import numpy as np

from .mstep import Ties


def untied(stations: int, clusters: int, parts: int = 1) -> Ties:
    """Every cell, station and cluster has a gain of its own."""
    return Ties(
        bundle=1,
        parts=parts,
        span=np.ones(clusters, np.int64),
        leader=np.arange(stations),
        grouped=np.zeros(stations, bool),
        smoother=np.zeros((0, 0, 0, 0), np.float32),
        smoother_of=np.zeros(clusters, np.int64),
        prior_weight=np.zeros((0, 0, 0)),
        prior_mean=np.zeros((0, 0, 0, 0), complex),
    )
