import re
import shutil
import subprocess

import numpy as np
import pytest
from astropy.io import fits
from casacore.tables import table
from support.reference import frame

from dp3_clustercal.settings import read_settings
from dp3_clustercal.sky.clusters import make_clusters
from dp3_clustercal.sky.facets import write_facets
from dp3_clustercal.sky.model import SkyModel
from dp3_clustercal.sky.sphere import ra_dec, unit_vectors

FIELD = [[0.008, 0.001, 1], [-0.006, 0.004, 1], [0, -0.007, 1], [0, 0, 1], [0.001, 0.006, 1]]
FAR = [[1, 0, 1], [0.1, 0.2, -1]]


def clusters_at(lmn, centre):
    sky = SkyModel.of(*ra_dec(np.array(lmn) @ frame(*centre)).T, np.ones(len(lmn)))
    return make_clusters(sky, read_settings({"clustering": "none"}), 1e8)


@pytest.mark.parametrize("centre", [(0, 0.3), (2, np.pi / 2), (6.28, -1.56)])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_each_position_is_in_the_facet_of_the_nearest_cluster(tmp_path, centre, count):
    write_facets(tmp_path / "f", clusters_at(FIELD[:count], centre), centre)
    positions = np.random.default_rng(0).normal(size=(400, 2)) * np.repeat([[0.01], [0.1]], 200, 0)
    nearest = np.linalg.norm(positions[:, None] - np.array(FIELD)[:count, :2], axis=2).argmin(1)
    polygons = re.findall(r"polygon\(([-0-9.,]*)\)", (tmp_path / "f").read_text())
    assert len(polygons) == count
    for index, text in enumerate(polygons):
        angles = np.radians(np.array(text.split(","), float)).reshape(-1, 2)
        corner = unit_vectors(*angles.T) @ frame(*centre).T @ [1, 1j, 0]
        turn = ((positions @ [1, 1j])[:, None] - corner) / (np.roll(corner, -1) - corner)
        assert np.array_equal((turn.imag > 0).all(axis=1), nearest == index)


@pytest.mark.skipif(not shutil.which("wsclean"), reason="WSClean is not installed")
@pytest.mark.parametrize(
    ("lmn", "centre", "width"),
    [
        (FIELD[:1], (0, 0.5), 0),
        (FIELD[:2] + FAR, (0, 0.5), 0),
        (FIELD + FAR, (1, np.pi / 2), 0),
        ([*FIELD, [0.05, 0, 1], *FAR], (1, 1), np.radians(128 / 120)),
    ],
)
def test_wsclean_fills_the_image(real_ms, tmp_path, lmn, centre, width):
    ms = real_ms("tNDPPP-generic.MS")
    with table(str(ms / "FIELD"), readonly=False, ack=False) as field:
        field.putcell("PHASE_DIR", 0, np.array([centre], float))
    write_facets(tmp_path / "f.reg", clusters_at(lmn, centre), centre, width)
    options = "-j 1 -interval 0 1 -size 128 128 -scale 30asec -facet-regions f.reg"
    done = subprocess.run(["wsclean", *options.split(), ms], cwd=tmp_path, capture_output=True)
    assert done.returncode == 0, done.stdout[-500:] + done.stderr
    image = fits.getdata(tmp_path / "wsclean-image.fits")
    assert np.isfinite(image).all() and np.count_nonzero(image) == image.size
