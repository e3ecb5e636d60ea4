"""A table of sources as BBS text that both DP3 and LSMTool read."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..formats.angles import ARCSEC, DEGREE
from .from_bbs import TOKEN_V_JY
from .model import SkyModel
from .names import safe_patch_names, safe_source_name
from .sphere import centroids, ra_dec, usable_weights

_BLOCK_ROWS = 20_000


def bbs_lines(sky: SkyModel) -> Iterator[str]:
    """The format line, the patches, and then the sources in the table's order."""
    patches = sorted(set(sky.patch))
    number = {patch: index for index, patch in enumerate(patches)}
    label = np.array([number[patch] for patch in sky.patch], np.intp)
    names = np.array(safe_patch_names(patches), object)
    rotation = not np.isnan(sky.rotation_measure).all()
    yield "FORMAT = " + ", ".join(_columns(sky.take(slice(0)), [], rotation))
    centres = ra_dec(centroids(sky.unit_vectors, usable_weights(sky.stokes_jy[:, 0]), label))
    for name, ra, dec in zip(names, *map(_angles, centres.T), strict=True):
        yield f", , {name}, {ra}, {dec}"
    for start in range(0, len(sky), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        columns = _columns(sky.take(rows), list(names[label[rows]]), rotation)
        yield from map(", ".join, zip(*columns.values(), strict=True))


def _columns(sky: SkyModel, patches: list[str], rotation: bool) -> dict[str, list[str]]:
    """DP3 wants Q and U empty with a rotation measure, and its companions empty without."""
    rotating = ~np.isnan(sky.rotation_measure)
    flux, q, u, v = sky.stokes_jy.T
    spectra = zip(sky.spectral_terms.tolist(), (sky.reference_hz > 0).tolist(), strict=True)
    ra_rad = np.where(np.abs(sky.ra_rad) < 6.3, sky.ra_rad, sky.ra_rad % (2 * np.pi))
    columns = {
        "Name": list(map(safe_source_name, sky.name)),
        "Type": np.where(sky.extended, "GAUSSIAN", "POINT").tolist(),
        "Patch": patches,
        "Ra": _angles(ra_rad),
        "Dec": _angles(sky.dec_rad),
        "I": _numbers(flux),
        "Q": _numbers(q, ~rotating),
        "U": _numbers(u, ~rotating),
        "V": _numbers(np.where(rotating & sky.polarised & (v == 0), TOKEN_V_JY, v)),
        "ReferenceFrequency": _numbers(sky.reference_hz),
        "SpectralIndex='[]'": [repr(terms) if sloped else "[]" for terms, sloped in spectra],
        "LogarithmicSI": np.where(sky.logarithmic, "true", "false").tolist(),
        "MajorAxis": _numbers(sky.major_rad / ARCSEC),
        "MinorAxis": _numbers(sky.minor_rad / ARCSEC),
        "Orientation": _numbers(sky.orientation_rad / DEGREE),
        "OrientationIsAbsolute": np.where(sky.orientation_absolute, "true", "false").tolist(),
    }
    if rotation:
        columns["RotationMeasure"] = _numbers(sky.rotation_measure, rotating)
        columns["PolarizedFraction"] = _numbers(sky.polarised_fraction, rotating)
        columns["PolarizationAngle"] = _numbers(sky.polarisation_angle_rad, rotating)
    return columns


def _angles(angles_rad: np.ndarray) -> list[str]:
    return [f"{degrees:.15f}deg" for degrees in (angles_rad / DEGREE).tolist()]


def _numbers(values: np.ndarray, given: np.ndarray | None = None) -> list[str]:
    texts = list(map(repr, values.tolist()))
    if given is not None:
        for row in np.flatnonzero(~given).tolist():
            texts[row] = ""
    return texts
