"""The Cramer-Rao bound from a Fisher matrix, which the gains' ambiguity leaves singular."""

import numpy as np


def variances(fisher: np.ndarray, null: float, like: np.ndarray | None = None) -> np.ndarray:
    """diag(F^+), without the null directions of `like`; inf where no data bear on a parameter.

    fisher : the axes (station, cluster, parameter) twice.
    null   : eigenvalues below this fraction of the largest count as 0. Each cluster is scaled
             first, so that a faint one does not pass for null.
    """
    shape = fisher.shape[:3]
    matrix = fisher.reshape(np.prod(shape), -1)
    information = matrix.diagonal().reshape(shape)
    level = information.mean(axis=(0, 2), keepdims=True)
    scale = np.broadcast_to(np.where(level > 0, level, 1) ** -0.5, shape).ravel()
    scaled = matrix * np.outer(scale, scale)
    if like is not None:
        values, vectors = np.linalg.eigh(like * np.outer(scale, scale))
        known = vectors[:, values > null * values[-1]]
        scaled = known @ (known.T @ scaled @ known) @ known.T
    values, vectors = np.linalg.eigh(scaled)
    seen = values > null * values[-1]
    variance = vectors[:, seen] ** 2 @ (1 / values[seen]) * scale**2
    return np.where(information > 0, variance.reshape(shape), np.inf)
