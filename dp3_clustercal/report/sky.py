"""The clusters on the sky."""

import logging

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from ..errors import ClusterCalError
from ..results import Calibration, Directions
from ..sky.clusters import clusters_from_names
from ..sky.files import read_sky
from ..sky.model import Clusters
from ..sky.sphere import frames, ra_dec, unit_vectors
from . import drawing
from .markup import Html, folded, picture, table

log = logging.getLogger(__name__)

MOST_SOURCES, MOST_LABELS = 30_000, 30
LEAST_HALF_WIDTH_DEG = 0.01
PLATE = {"facecolor": "white", "edgecolor": "none", "alpha": 0.75, "pad": 0.5}
PALETTE = matplotlib.colormaps["tab10"](np.arange(10))


def section(calibration: Calibration) -> list[Html]:
    clusters, model = calibration.clusters, find_model(calibration)
    order = np.argsort(-abs(clusters.flux_jy), kind="stable")
    middle = _middle(clusters)
    ra_deg, dec_deg = np.degrees(middle)
    caption = (
        f"Offsets from RA {ra_deg:.2f}\u00b0, Dec {dec_deg:+.2f}\u00b0. Rings mark the clusters' "
        "centres, with their rank in flux. "
    )
    if model is None:
        caption += "Their sources are not drawn: there is no clustered model, or it has changed."
    else:
        caption += "Dots are sources, in the colour of their cluster."
    headings = ("Rank", "Cluster", "Sources", "Flux (Jy)", "RA (deg)", "Dec (deg)", "Subtracted")
    rows = [
        (
            rank,
            clusters.names[n],
            clusters.sources[n],
            f"{clusters.flux_jy[n]:.4g}",
            *(f"{angle:.4f}" for angle in np.degrees(clusters.centre_rad[n])),
            "yes" if clusters.subtracted[n] else "no",
        )
        for rank, n in enumerate(order, 1)
    ]
    return [
        picture(_figure(clusters, model, middle, order), "The clusters on the sky", caption),
        folded("Table of the clusters", table(headings, rows)),
    ]


def find_model(calibration: Calibration) -> Clusters | None:
    """The clustered model, beside the H5parm or where the run put it, if it has our clusters."""
    if calibration.skymodel is None:
        return None
    beside = calibration.h5parm.with_name(calibration.skymodel.name)
    for path in dict.fromkeys((beside, calibration.skymodel)):
        try:
            model = clusters_from_names(read_sky(path), calibration.clusters.names)
        except (ClusterCalError, OSError) as error:
            log.debug("%s", error)
            continue
        if np.array_equal(np.bincount(model.label), calibration.clusters.sources):
            return model
    return None


def offsets_deg(ra_rad: np.ndarray, dec_rad: np.ndarray, middle_rad: np.ndarray) -> np.ndarray:
    """East + i north, in the azimuthal equidistant projection, which holds the whole sky."""
    east, north, up = frames(*middle_rad) @ unit_vectors(ra_rad, dec_rad).T
    distance_deg = np.degrees(np.arctan2(np.hypot(east, north), up))
    return distance_deg * np.exp(1j * np.arctan2(north, east))


def _middle(clusters: Directions) -> np.ndarray:
    """A median, so that a few far-away clusters do not pull it off the field."""
    vectors = unit_vectors(*clusters.centre_rad.T)
    return ra_dec(np.median(vectors, axis=0))


def _figure(
    clusters: Directions, model: Clusters | None, middle: np.ndarray, order: np.ndarray
) -> bytes:
    ra_rad, dec_rad = clusters.centre_rad.T
    centres = offsets_deg(ra_rad, dec_rad, middle)
    colours = _colours(centres)
    distance = abs(centres)
    near = distance <= 5 * np.median(distance)
    views = [np.ones_like(near)] + [near] * bool(not near.all() and near.sum() > 1)
    figure, (row,) = drawing.panels(1, len(views) + 1, 4.6 if len(views) == 1 else 3.8)
    for axes, inside in zip(row, views, strict=False):
        if model is not None:
            _draw_sources(axes, model, inside, middle, colours)
        _draw_centres(axes, centres, colours, order, inside)
    if len(views) == 2:
        row[0].set_title("all clusters")
        row[1].set_title("without the far ones")
    flux_jy, rank = abs(clusters.flux_jy[order]), np.arange(1, len(order) + 1)
    row[-1].scatter(rank, flux_jy, 30 if len(rank) < 60 else 8, colours[order])
    row[-1].set(xlabel="rank", ylabel="|flux| of the cluster (Jy)", xlim=(0, 1.02 * len(rank) + 1))
    row[-1].locator_params(axis="x", integer=True)
    drawing.logarithmic(row[-1], "y", flux_jy)
    return drawing.encoded(figure)


def _colours(centres: np.ndarray) -> np.ndarray:
    """Each cluster takes the colour that is used furthest away, so that neighbours differ."""
    nearest = np.full((len(PALETTE), len(centres)), np.inf)
    chosen = []
    for cluster, centre in enumerate(centres):
        chosen.append(colour := nearest[:, cluster].argmax())
        nearest[colour] = np.minimum(nearest[colour], abs(centres - centre))
    return PALETTE[chosen]


def _draw_sources(
    axes: Axes, model: Clusters, inside: np.ndarray, middle: np.ndarray, colours: np.ndarray
) -> None:
    sky, rows = model.sky, np.flatnonzero(inside[model.label])
    flux_jy = abs(sky.stokes_jy[:, 0])
    rows = rows[np.argsort(-flux_jy[rows])[:MOST_SOURCES]]
    at = offsets_deg(sky.ra_rad[rows], sky.dec_rad[rows], middle)
    area = np.clip(3000 / len(rows), 1.5, 8) + 50 * np.sqrt(flux_jy[rows] / (flux_jy.max() or 1))
    area *= min(1, (1000 / len(rows)) ** 0.4)
    axes.scatter(at.real, at.imag, area, colours[model.label[rows]], linewidths=0)


def _draw_centres(
    axes: Axes, centres: np.ndarray, colours: np.ndarray, order: np.ndarray, inside: np.ndarray
) -> None:
    at, area = centres[inside], np.clip(4000 / inside.sum(), 12, 110)
    axes.scatter(at.real, at.imag, area, facecolors="none", edgecolors=0.6 * colours[inside, :3])
    axes.set(xlabel="east (deg)", ylabel="north (deg)")
    axes.update_datalim(LEAST_HALF_WIDTH_DEG * np.array([(-1, -1), (1, 1)]))
    axes.set_aspect("equal", "datalim")
    axes.invert_xaxis()
    room, labelled = 0.08 * max(np.ptp(at.real), np.ptp(at.imag)), list[complex]()
    for rank in np.flatnonzero(inside[order])[: MOST_LABELS if len(at) <= 3 * MOST_LABELS else 10]:
        centre = centres[order[rank]]
        if all(abs(centre - other) > room for other in labelled):
            labelled.append(centre)
            place = (centre.real, centre.imag)
            axes.annotate(str(rank + 1), place, (5, 4), textcoords="offset points", bbox=PLATE)
