"""`clustercal cluster SKY OUT [key=value ...]`: the clustering step alone."""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np

from ..errors import SettingsError
from ..files import is_among
from ..formats.parset import read_parset
from ..formats.values import parse_float
from ..settings import read_settings, unknown_key
from ..sky.clustering import diameters_rad
from ..sky.clusters import flux_weights, make_clusters
from ..sky.files import read_sky, write_sky
from ..sky.model import Clusters, SkyModel

KEYS = ("nclusters", "clustering", "directions", "clusterfile", "frequency")
_ROWS_SHOWN = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sky", metavar="SKY", help="a BBS or SAGECal sky model")
    parser.add_argument("out", metavar="OUT", help="the BBS model to write, clusters as patches")
    parser.add_argument(
        "keys",
        nargs="*",
        metavar="key=value",
        help=f"{', '.join(KEYS)} (Hz, at which fluxes weigh; default: the model's own)",
    )


def run(arguments: argparse.Namespace) -> None:
    keys = read_parset(None, arguments.keys)
    for key in keys:
        if key not in KEYS:
            raise unknown_key(key, KEYS)
    frequency = keys.pop("frequency", None)
    settings = read_settings(keys)
    if settings.nclusters is None and settings.makes_clusters:
        raise SettingsError("Give a number, as in nclusters=30: `auto` needs visibilities.")
    inputs = [Path(name) for name in (arguments.sky, settings.clusterfile) if name]
    if is_among(Path(arguments.out), inputs):
        raise SettingsError(f"{arguments.out} is an input file. Choose another name for OUT.")
    sky = read_sky(arguments.sky, settings.clusterfile)
    freq_hz = _frequency_hz(frequency, sky)
    clusters = make_clusters(sky, settings, freq_hz)
    write_sky(arguments.out, clusters.sky)
    _print_table(clusters, freq_hz)
    print(f"Wrote {len(clusters.sky)} sources in {len(clusters)} clusters to {arguments.out}")
    if not arguments.out.endswith((".txt", ".skymodel")):
        print("DP3 reads it only under a name that ends in .txt or .skymodel.")


def _frequency_hz(text: str | None, sky: SkyModel) -> float:
    if text is None:
        references = sky.reference_hz[sky.reference_hz > 0]
        return float(np.median(references)) if len(references) else 1.0  # all spectra are flat
    try:
        if (freq_hz := parse_float(text)) > 0:
            return freq_hz
    except ValueError:
        pass
    raise SettingsError(f"frequency = {text[:80]!r}: expected a number of Hz above 0.")


def _print_table(clusters: Clusters, freq_hz: float) -> None:
    sizes = np.bincount(clusters.label)
    flux = np.bincount(clusters.label, flux_weights(clusters.sky, freq_hz))
    shown = clusters.label < _ROWS_SHOWN
    widths = np.degrees(diameters_rad(clusters.sky.unit_vectors[shown], clusters.label[shown]))
    print(" sources   |I| (Jy)  RA (deg) Dec (deg)  width (deg)  direction")
    for row, name in enumerate(clusters.names[:_ROWS_SHOWN]):
        ra, dec = np.degrees(clusters.centre_rad[row])
        print(f"{sizes[row]:8d} {flux[row]:10.4g} {ra:9.4f} {dec:9.4f} {widths[row]:12.4f}  {name}")
    if len(clusters) > _ROWS_SHOWN:
        print(f"... and {len(clusters) - _ROWS_SHOWN} more")
