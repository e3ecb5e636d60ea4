"""Weights for Student's t noise, as in SAGECal (Kazemi and Yatawatta 2013).

A sample's residual has d real parts. With its weighted power m, a scale s and nu degrees of
freedom, the likelihood is greatest for least squares with the extra weight

    (nu + d) / (nu + m / s).

The scale and nu are those of greatest likelihood too. A few gross outliers would drive nu to its
lowest value, and the uneven weights would then waste a tenth of the good data. So nu is estimated
once more without them, and that value serves for all other samples.
"""

import math

import numpy as np

DEGREES_OF_FREEDOM = np.geomspace(2, 256, 15)
MOST_SAMPLES = 4000  # enough to estimate two numbers
SCALE_ROUNDS = 12


def fit_student(misfit: np.ndarray, reals: int) -> tuple[float, float]:
    """nu and s for the powers m, which must be positive."""
    m = misfit[:: max(1, len(misfit) // MOST_SAMPLES) | 1].astype(float)
    nu = DEGREES_OF_FREEDOM[:, None]
    scale = np.full_like(nu, np.median(m) / reals)
    for _ in range(SCALE_ROUNDS):
        weight = (nu + reals) / (nu + m / scale)
        scale = (weight * m).sum(axis=1, keepdims=True) / weight.sum(axis=1, keepdims=True) / reals
    norm = [math.lgamma((n + reals) / 2) - math.lgamma(n / 2) for n in DEGREES_OF_FREEDOM]
    tails = (nu + reals) / 2 * np.log1p(m / (nu * scale)) + reals / 2 * np.log(nu * scale)
    best = np.argmax(norm - tails.mean(axis=1))
    return DEGREES_OF_FREEDOM[best], scale[best, 0]


def student_weights(misfit: np.ndarray, reals: int) -> np.ndarray:
    """The extra weights for the powers m. Where m is 0 the sample was not fitted."""
    fitted = misfit[misfit > 0]
    if not len(fitted):
        return np.ones_like(misfit)
    gross = np.median(fitted) * (4 + 24 / reals)  # Gaussian noise hardly ever gets there
    weights = []
    for samples in (fitted, fitted[fitted < gross]):
        nu, scale = map(np.float32, fit_student(samples, reals))
        weights.append((nu + reals) / (nu + misfit / scale))
    return np.where(misfit < gross, weights[1], np.minimum(*weights))
