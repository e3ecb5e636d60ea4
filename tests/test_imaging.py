"""Peak fluxes in the real WSClean's images, with our facets and solutions."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from support.hosts import run
from support.reference import frame

from dp3_clustercal import ClusterCalError
from dp3_clustercal.simulate import simulate
from dp3_clustercal.sky.model import SkyModel
from dp3_clustercal.sky.sphere import ra_dec

SIZE, PIXEL_DEG = 256, 0.01
PIXELS = np.array([[70, 20], [85, 62], [-60, 55], [-15, -80], [-5, -5]])  # east and north
FLUX_JY = np.array([3.0, 2.0, 4.0, 2.5, 3.5])
GROUP = np.array([0, 0, 1, 2, 3, 4])  # the last is a source far outside the image

needs_wsclean = pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")


def observe(folder, mode, dec_deg, far):
    lm = np.vstack([np.radians(PIXELS * PIXEL_DEG), [[0.3, 0.2]] * far or np.zeros((0, 2))])
    lmn = np.c_[lm, np.sqrt(1 - (lm**2).sum(axis=1))]
    places = ra_dec(lmn @ frame(np.radians(120), np.radians(dec_deg)))
    sky = SkyModel.of(*places.T, np.append(FLUX_JY, [0.2] * far))
    rng = np.random.default_rng(1)
    phases = rng.normal(0, 0.8, (24, 5, 1 if "scalar" in mode else 2))
    sizes = 1 if "phase" in mode else rng.uniform(0.7, 0.9, phases.shape)
    jones = (sizes * np.exp(1j * phases))[:, GROUP[: len(sky)], :, None] * np.eye(2)
    options = {"stations": 24, "slots": 12, "slot_s": 1800.0, "channels": 2, "freq_hz": 60e6}
    return simulate(folder, sky=sky, gains=lambda *_: jones, dec_deg=dec_deg, **options).ms


def peaks(ms, *options):
    """Stokes I at the sources' pixels, after cleaning."""
    command = f"wsclean -j 1 -size {SIZE} {SIZE} -scale {PIXEL_DEG}deg -weight natural -name i "
    command += (
        "-niter 300 -gain 0.3 -mgain 0.85 -nmiter 3 -threshold 0.02 -no-update-model-required"
    )
    done = subprocess.run([*command.split(), *options, ms], cwd=ms.parent, capture_output=True)
    assert done.returncode == 0, done.stdout[-500:] + done.stderr
    ending = "image-pb.fits" if "-apply-facet-solutions" in options else "image.fits"
    names = [f"i-{pol}{ending}" for pol in (("XX-", "YY-") if "-pol" in options else ("",))]
    image = np.mean([fits.getdata(ms.parent / name)[0, 0] for name in names], axis=0)
    assert np.isfinite(image).all()
    return image[SIZE // 2 + PIXELS[:, 1], SIZE // 2 - PIXELS[:, 0]]


def version():
    text = subprocess.run(["wsclean", "--version"], capture_output=True, text=True).stdout
    return tuple(map(int, re.search(r"version (\d+)\.(\d+)", text).groups()))


@needs_wsclean
@pytest.mark.parametrize(
    ("mode", "dec_deg", "far"),
    [
        ("scalarphase", 55, 1),
        ("scalar", 90, 0),
        ("diagonal", 55, 0),
        ("fulljones", 55, 0),
    ],
)
def test_facets_and_solutions_bring_the_fluxes_back(tmp_path, mode, dec_deg, far):
    old = version() < (3, 6)
    if old and mode == "fulljones":
        pytest.skip("WSClean before 3.6 does not apply full Jones matrices exactly")
    ms = observe(tmp_path, mode, dec_deg, far)
    keys = {"facetsout": tmp_path / "f.reg", "facetswidth": SIZE * PIXEL_DEG, "writeerrors": True}
    run(ms, mode=mode, nclusters=4 + far, solint=6, nchan=1, subtract=False, **keys)
    tables = "phase000" if "phase" in mode else "amplitude000,phase000"
    options = ["-facet-regions", "f.reg", "-apply-facet-solutions", "s.h5", tables]
    if old and "diagonal" in mode:
        options += ["-pol", "xx,yy", "-join-polarizations"]
    np.testing.assert_allclose(peaks(ms, *options), FLUX_JY, rtol=0.03)
    assert (abs(peaks(ms) / FLUX_JY - 1) > 0.1).all()


@needs_wsclean
def test_facets_alone_leave_the_image_as_it_is(tmp_path):
    ms = observe(tmp_path, "scalarphase", 55, far=0)
    run(ms, nclusters=4, subtract=False, facetsout=tmp_path / "f.reg")
    command = f"wsclean -j 1 -size {SIZE} {SIZE} -scale {PIXEL_DEG}deg".split()
    command += ["-use-wgridder"] * (version() < (3, 3))
    images = []
    for options in ([], ["-facet-regions", "f.reg"]):
        subprocess.run([*command, *options, ms], cwd=tmp_path, capture_output=True, check=True)
        images.append(fits.getdata(tmp_path / "wsclean-dirty.fits")[0, 0, 1:-1, 1:-1].copy())
    assert np.mean(abs(images[1] - images[0]) > 1e-3 * images[0].max()) < 1e-3


@pytest.mark.parametrize("name", ["sky.txt", "s.h5", "s.clusters.skymodel", "obs.MS/table.dat"])
def test_facets_replace_no_other_file(tmp_path, name):
    ms = simulate(tmp_path, stations=4, slots=1).ms
    with pytest.raises(ClusterCalError, match=r"facetsout.*would replace"):
        run(ms, facetsout=tmp_path / name)
