"""What the columns of a BBS sky model mean."""

from __future__ import annotations

import numpy as np

from ..formats.angles import ARCSEC, DEGREE
from ..formats.bbs import SHAPE, read_columns
from ..formats.bbs_layout import Layout
from ..formats.findings import Columns, Findings, refuse
from ..observation import LIGHT_SPEED_M_S
from .model import SkyModel

# DP3 6.6 ignores rotation measures unless some source has a Stokes V. We write this one for it,
# and read it back as 0.
TOKEN_V_JY = 1e-20


def bbs_sky(lines: list[str], layout: Layout, found: Findings) -> SkyModel:
    table = read_columns(lines, layout, found)
    terms, reference_hz = table["spectralindex"], np.nan_to_num(table["referencefrequency"])
    refuse(
        table,
        terms.any(axis=1) & (reference_hz <= 0),
        "has a spectral index but no reference frequency, so its flux is undefined. Set "
        "ReferenceFrequency (Hz) on this line, or give a default in the format line.",
    )
    for row in np.flatnonzero(terms.any(axis=1) & (reference_hz < 1e5))[:1]:
        cause = f"ReferenceFrequency is in Hz, so {reference_hz[row]:g} is unlikely to be meant."
        found.warn("reference", table["line"][row], cause)
    _fill_empty(table, found)
    rotation_measure, fraction, angle = _rotation(table, reference_hz)
    stokes = np.nan_to_num(np.stack([table[key] for key in "iquv"], axis=1))
    rotating = ~np.isnan(rotation_measure)
    stokes[rotating, 1:3] = 0
    if fraction.any() and not stokes[:, 1:].any():
        cause = "DP3 6.6 itself drops the polarisation of rotation measures here; we keep it."
        found.warn("rm", table["line"][fraction != 0][0], cause)
    stokes[rotating & (stokes[:, 3] == TOKEN_V_JY), 3] = 0
    return SkyModel(
        name=table["name"],
        patch=table["patch"],
        ra_rad=table["ra"],
        dec_rad=table["dec"],
        stokes_jy=stokes,
        reference_hz=np.maximum(reference_hz, 0),
        spectral_terms=terms,
        logarithmic=table["logarithmicsi"],
        major_rad=table["majoraxis"] * ARCSEC,
        minor_rad=table["minoraxis"] * ARCSEC,
        orientation_rad=table["orientation"] * DEGREE,
        orientation_absolute=table["orientationisabsolute"],
        rotation_measure=rotation_measure,
        polarised_fraction=fraction,
        polarisation_angle_rad=angle,
    )


def _fill_empty(table: Columns, found: Findings) -> None:
    """An empty flux or Gaussian shape is 1 to DP3 and 0 to LSMTool."""
    value, reader = (0, "LSMTool") if found.not_for_dp3 else (1, "DP3")
    for key in ("i", *SHAPE):
        empty = np.isnan(table[key]) & (table["gaussian"] | (key == "i"))
        for row in np.flatnonzero(empty)[:1]:
            cause = f"{key.title()} is empty for {empty.sum()} source(s), which means {value}"
            found.warn(key, table["line"][row], f"{cause}, as in {reader}.")
        table[key] = np.nan_to_num(np.where(empty, value, table[key]))


def _rotation(table: Columns, reference_hz: np.ndarray) -> tuple[np.ndarray, ...]:
    """Rotation measure, fraction p and angle at wavelength 0. From Q and U at wavelength L,

    p = sqrt(Q^2 + U^2) / I(c / L)        angle = atan2(U, Q) / 2 - RM L^2

    where DP3 takes I(c / L) from the logarithmic law, whichever law the source has.
    """
    keys = ("q", "u", "polarizedfraction", "polarizationangle", "referencewavelength")
    q, u, fraction, angle, wavelength = (np.nan_to_num(table[key]) for key in keys)
    measure = table["rotationmeasure"].copy()
    measure[np.isnan(measure) & (fraction != 0)] = 0
    from_qu = ~np.isnan(measure) & ((q != 0) | (u != 0))
    both = "has both Q or U and a PolarizedFraction. Give one of the two."
    refuse(table, from_qu & (fraction != 0), both)
    only_zero = "has a PolarizationAngle, which holds at wavelength 0. Remove ReferenceWavelength."
    refuse(table, (fraction != 0) & (wavelength != 0), only_zero)
    no_wavelength = np.isnan(table["referencewavelength"])
    refuse(
        table,
        from_qu & no_wavelength & (reference_hz <= 0),
        "has a RotationMeasure, so its Q and U need a ReferenceFrequency or ReferenceWavelength.",
    )
    with np.errstate(all="ignore"):
        for_qu = np.where(no_wavelength, LIGHT_SPEED_M_S / reference_hz, wavelength)[from_qu]
        terms = table["spectralindex"][from_qu]
        log_x = np.log10(LIGHT_SPEED_M_S / for_qu / reference_hz[from_qu])
        log_x[~terms.any(axis=1)] = 0
        exponent = (terms * log_x[:, None] ** np.arange(1, terms.shape[1] + 1)).sum(axis=1)
        fraction[from_qu] = np.hypot(q, u)[from_qu] / (table["i"][from_qu] * 10**exponent)
        angle[from_qu] = (np.arctan2(u, q)[from_qu] / 2 - measure[from_qu] * for_qu**2) % np.pi
    refuse(
        table,
        ~(np.isfinite(fraction) & np.isfinite(angle)),
        "has a RotationMeasure, but no Stokes I at its reference wavelength to scale Q and U with.",
    )
    return measure, fraction, np.where(np.isnan(measure), 0, angle)
