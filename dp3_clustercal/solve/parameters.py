"""The real parameters theta of a Jones matrix, in each mode.

J = sum_k theta_k B_k, with the mode's basis B; in the phase modes, J = sum_k exp(i theta_k) B_k.
Complex elements come as real part, imaginary part, in the order XX, XY, YX, YY.
"""

import numpy as np

from ..errors import SettingsError

_FULL = np.eye(4).reshape(4, 2, 2)
_DIAGONAL = _FULL[::3]
_SCALAR = np.eye(2)[None]


def _with_imaginary(real: np.ndarray) -> np.ndarray:
    return np.stack([real, 1j * real], axis=1).reshape(-1, 2, 2)


_BASES = {
    "fulljones": _with_imaginary(_FULL),
    "diagonal": _with_imaginary(_DIAGONAL),
    "diagonalphase": _DIAGONAL,
    "diagonalamplitude": _DIAGONAL,
    "scalar": _with_imaginary(_SCALAR),
    "scalarphase": _SCALAR,
    "scalaramplitude": _SCALAR,
}


def basis(mode: str) -> np.ndarray:
    """(parameter, 2, 2)."""
    if mode not in _BASES:
        raise SettingsError(f"mode = {mode!r}: it must be one of {', '.join(_BASES)}.")
    return _BASES[mode]


def parameters_from_gains(gains: np.ndarray, mode: str) -> np.ndarray:
    """(..., 2, 2) to (..., parameter), for the nearest matrix that the mode allows."""
    units = basis(mode)
    share = np.einsum("...ab,kab->...k", gains, units.conj()) / abs(units).sum(axis=(1, 2))
    return np.angle(share) if mode.endswith("phase") else share.real


def gains_from_parameters(parameters: np.ndarray, mode: str) -> np.ndarray:
    """(..., parameter) to (..., 2, 2)."""
    factors = np.exp(1j * parameters) if mode.endswith("phase") else parameters + 0j
    return np.tensordot(factors, basis(mode), 1)


def tangents(gains: np.ndarray, mode: str) -> np.ndarray:
    """dJ / dtheta, (..., parameter, 2, 2)."""
    units = basis(mode)
    if mode.endswith("phase"):
        return 1j * np.exp(1j * parameters_from_gains(gains, mode))[..., None, None] * units
    return np.broadcast_to(units, (*gains.shape[:-2], *units.shape))
