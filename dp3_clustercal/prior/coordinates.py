"""Gains as the real numbers on which the prior is Gaussian, and the cost's slope in them."""

import numpy as np

from ..solve.layout import AMPLITUDE, COMPLEX, DIAGONAL, FULL, PHASE, Layout

ENTRIES = {FULL: [0, 1, 2, 3], DIAGONAL: [0, 3]}  # of the matrix, row by row; else a scalar


class Coordinates:
    """J = diag(base) K, with `base` a station's typical gain per feed, and K near the identity.

    The coordinates are K's phases, its amplitudes, or its real and imaginary parts, as the mode
    has them. Their shape is (..., station, cluster, coordinate).
    """

    def __init__(self, layout: Layout, base: np.ndarray, alive: np.ndarray) -> None:
        """base : (station, 2).  alive : (cluster,) bool; the others' gains stay 0."""
        self._shape, self._freedom = layout.shape, layout.freedom
        self._entries = ENTRIES.get(layout.shape, [0])
        self._base = base[:, None, np.array(self._entries) // 2]
        self._alive = alive[:, None]

    def of(self, gains: np.ndarray) -> np.ndarray:
        k = self._picked(gains) / self._base
        if self._freedom == COMPLEX:
            return np.concatenate([k.real, k.imag], axis=-1)
        return np.angle(k) if self._freedom == PHASE else k.real

    def gains(self, theta: np.ndarray) -> np.ndarray:
        if self._freedom == COMPLEX:
            re, im = np.split(theta, 2, axis=-1)
            k = re + 1j * im
        else:
            k = np.exp(1j * theta) if self._freedom == PHASE else abs(theta)
        flat = np.zeros((*theta.shape[:-1], 4), complex)
        flat[..., self._entries if len(self._entries) > 1 else [0, 3]] = k * (
            self._base * self._alive
        )
        return flat.reshape(*theta.shape[:-1], 2, 2)

    def slope(self, theta: np.ndarray, gains: np.ndarray, equations: np.ndarray) -> np.ndarray:
        """The cost's gradient, from the normal equations A J = b of solve/normal.py."""
        j = self._picked(gains)
        excess = self._diagonal(equations) * j  # A J - b, the gradient by conj(J)
        if self._shape == FULL:
            excess -= equations[..., :4]
            excess[..., 0::2] += equations[..., 6:] * j[..., 1::2]
            excess[..., 1::2] += equations[..., 6:].conj() * j[..., 0::2]
        else:
            excess -= self._feeds(equations[..., :2])
        if self._freedom == PHASE:
            return 2 * (j.conj() * excess).imag
        excess *= 2 * self._base.conj()
        if self._freedom == AMPLITUDE:
            return excess.real * np.sign(theta)
        return np.concatenate([excess.real, excess.imag], axis=-1)

    def curvature(self, equations: np.ndarray) -> np.ndarray:
        """The cost's expected second derivative in each coordinate."""
        curvature = 2 * self._diagonal(equations) * abs(self._base) ** 2
        return np.tile(curvature, 2 if self._freedom == COMPLEX else 1)

    def _picked(self, gains: np.ndarray) -> np.ndarray:
        return gains.reshape(*gains.shape[:-2], 4)[..., self._entries]

    def _feeds(self, values: np.ndarray) -> np.ndarray:
        return values if self._shape == DIAGONAL else values.sum(axis=-1, keepdims=True)

    def _diagonal(self, equations: np.ndarray) -> np.ndarray:
        if self._shape == FULL:
            return np.ascontiguousarray(equations[..., 4:6]).view(float)
        return self._feeds(equations[..., 2:4].real)
