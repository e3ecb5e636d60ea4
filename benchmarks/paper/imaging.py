"""Dirty images of what a clustered and an un-clustered calibration leave."""

from pathlib import Path

import numpy as np

from dp3_clustercal.observation import LIGHT_SPEED_M_S
from dp3_clustercal.simulate import Simulation
from dp3_clustercal.simulate.gains import phasor
from dp3_clustercal.simulate.telescope import frame

from .calibration import Experiment
from .drawing import panels, save
from .scope import FREQ_HZ

HALF_SIDE_DEG = 0.6


def sky_lmn(sim: Simulation) -> np.ndarray:
    """The sources' direction cosines, (source, 3)."""
    return sim.sky.unit_vectors @ frame(*sim.phase_centre_rad).T


def dirty_images(experiment: Experiment, visibilities: list[np.ndarray], pixels: int) -> np.ndarray:
    """Stokes I in Jy/beam around the brightest source, (image, m, l), with natural weights.

        I(l, m) = mean Re[(XX + YY) / 2 exp(-2 pi i (u l + v m + w (n - 1)))]

    An east-west array has w proportional to v. Once the phase centre is on the source, leaving w
    out therefore only warps the image.
    """
    uvw = experiment.rows.uvw_m * FREQ_HZ / LIGHT_SPEED_M_S
    centre = sky_lmn(experiment.sim)[experiment.sim.sky.stokes_jy[:, 0].argmax()] - [0, 0, 1]
    shift = phasor(-2 * np.pi * uvw @ centre) / np.float32(2 * len(uvw))
    offset = np.radians(np.linspace(-HALF_SIDE_DEG, HALF_SIDE_DEG, pixels))
    along_l, along_m = (phasor(-2 * np.pi * np.outer(offset, uvw[:, k])) for k in range(2))
    stokes_i = [(v[:, 0, 0] + v[:, 0, 3]) * shift for v in visibilities]
    return np.array([((along_m * v) @ along_l.T).real for v in stokes_i])


def draw_residuals(experiment: Experiment, pixels: int, folder: Path, name: str) -> dict:
    """Above: data and residuals. Below: the noise, and each residual less that noise."""
    best = int(experiment.errors()[:-1].argmin())
    data, count = experiment.rows.data, experiment.counts[best]
    visibilities = [data, *experiment.residuals[[best, -1]], data - experiment.truth]
    observed, clustered, unclustered, noise = 1e3 * dirty_images(experiment, visibilities, pixels)
    images = {
        "data": observed,
        f"residual, Q = {count}": clustered,
        "residual, un-clustered": unclustered,
        "noise alone": noise,
        f"model error, Q = {count}": clustered - noise,
        "model error, un-clustered": unclustered - noise,
    }
    figure, grid = panels(2, 3, width=3.0)
    for axes, (title, image) in zip(grid.flat, images.items(), strict=True):
        limit = 0.3 * image.max() if title == "data" else 4 * noise.std()
        shown = axes.imshow(image, "RdBu_r", vmin=-limit, vmax=limit, origin="lower")
        axes.set(title=f"{title}\nrms {image.std():.3g} mJy/beam", xticks=[], yticks=[])
        figure.colorbar(shown, shrink=0.8)
    save(figure, folder, name)
    return {title: image.std() for title, image in images.items()}
