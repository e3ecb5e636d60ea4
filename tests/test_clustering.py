import numpy as np
import pytest

from dp3_clustercal.cli import main
from dp3_clustercal.errors import ClusterCalError
from dp3_clustercal.settings import read_settings
from dp3_clustercal.sky.clustering import diameters_rad, hierarchy, kmeans
from dp3_clustercal.sky.clusters import clusters_from_names, make_clusters
from dp3_clustercal.sky.files import read_sky, write_sky
from dp3_clustercal.sky.model import SkyModel
from dp3_clustercal.sky.sphere import unit_vectors


def field(count, radius=0.1, seed=0):
    """A filled disc around the pole, with some negative fluxes."""
    rng = np.random.default_rng(seed)
    dec = np.pi / 2 - radius * np.sqrt(rng.random(count))
    return SkyModel.of(rng.uniform(0, 2 * np.pi, count), dec, rng.normal(size=count))


def cluster(sky, **keys):
    return make_clusters(sky, read_settings(keys), 1.5e8)


def with_patches(*patches):
    count = len(patches)
    return SkyModel.of(np.arange(count) / 99, *np.ones((2, count)), patch=np.array(patches, object))


@pytest.mark.parametrize(("radius", "count"), [(0.1, 1), (0.1, 40), (3, 40), (0.1, 150)])
def test_kmeans_equals_the_plain_algorithm(radius, count):
    sky = field(2000, radius)
    vectors, weight = sky.unit_vectors, np.abs(sky.stokes_jy[:, 0])
    centres = vectors[np.argsort(-weight)[:count]]
    for _ in range(100):
        label = (vectors @ centres.T).argmax(axis=1)
        centres = np.stack([np.bincount(label, weight * axis) for axis in vectors.T], axis=1)
        centres /= np.linalg.norm(centres, axis=1, keepdims=True)
    assert np.array_equal(kmeans(vectors, sky.stokes_jy[:, 0], count), label)


@pytest.mark.parametrize("radius", [1e-6, 0.1, 1.5, 3.1])
def test_diameters_are_exact(radius):
    vectors = field(1500, radius).unit_vectors
    label = np.repeat([0, 1, 2, 3], [1, 20, 279, 1200])
    chords = [np.linalg.norm(v[:, None] - v, axis=2).max() for v in np.split(vectors, [1, 21, 300])]
    assert diameters_rad(vectors, label) == pytest.approx(2 * np.arcsin(np.array(chords) / 2))


def test_levels_nest_and_match_a_direct_run():
    sky = field(400)
    tree = hierarchy(sky.unit_vectors, sky.stokes_jy[:, 0], 40)
    for count in (2, 7, 40):
        label = tree.labels(count)
        assert len(set(zip(label, tree.labels(count - 1), strict=True))) == count
        assert len(set(zip(label, cluster(sky, nclusters=count).label, strict=True))) == count


def test_the_hierarchy_splits_wide_clusters_before_tight_pairs():
    sky = field(300)
    vectors = np.r_[sky.unit_vectors, unit_vectors(np.array([0, 1e-4]), np.zeros(2))]
    label = hierarchy(vectors, np.r_[sky.stokes_jy[:, 0], 100, 2], 12).finest
    assert label[-1] == label[-2] and np.sum(label == label[-1]) == 2


@pytest.mark.parametrize("method", ["kmeans", "hierarchical"])
def test_ra_zero_the_pole_and_coincident_sources(method, caplog):
    ra, dec = np.array([0.01, 2 * np.pi - 0.01, 1, 4]), np.array([0, 0, np.pi / 2, np.pi / 2])
    for flux in np.zeros(4), np.array([1, -1, 2, 2]):
        clusters = cluster(SkyModel.of(ra, dec, flux), clustering=method, nclusters=2)
        centres = unit_vectors(*clusters.centre_rad.T)[clusters.label]
        np.testing.assert_allclose(centres, np.eye(3)[[0, 0, 2, 2]], atol=1e-12)
    assert len(cluster(clusters.sky, clustering=method, nclusters=9)) == 3
    assert "only 3" in caplog.text


def test_patches_and_directions():
    sky = with_patches("p2", "a", "p10", "Z", "a[1]", "a_1_")
    names = "[Z]", "[a]", "[a_1__2]", "[a_1_]", "[p10]", "[p2]"
    assert cluster(sky, clustering="patches").names == names
    picked = cluster(sky, directions="[[p*],[{Z,a}]]")
    assert picked.names == ("[p10,p2]", "[Z,a]") and list(picked.label) == [0, 1, 0, 1]
    for directions, message in ("[[p3]]", "no patch"), ("[[p*],[p2]]", "twice"), ("[[]]", "no"):
        with pytest.raises(ClusterCalError, match=message):
            cluster(sky, directions=directions)


def test_long_groups_fit_an_h5parm_and_come_back(tmp_path):
    sky = with_patches("é" * 200, *(f"patch{n}" for n in range(40)))
    clusters = cluster(sky, directions="[[patch*],[é*]]")
    assert all(len(name.encode()) <= 127 for name in clusters.names)
    write_sky(tmp_path / "out", clusters.sky)
    again = clusters_from_names(read_sky(tmp_path / "out"), clusters.names)
    assert list(again.label) == [1] + [0] * 40


def test_command(tmp_path, capsys):
    given, out = str(tmp_path / "in.txt"), str(tmp_path / "out.txt")
    write_sky(given, field(50))
    assert main(["cluster", given, out, "nclusters=5"]) == 0
    assert len(set(read_sky(out).patch)) == 5
    assert main(["cluster", given, given, "nclusters=5"]) == 1
    assert main(["cluster", given, out, "nclustres=5"]) == 1
    assert "Did you mean 'nclusters'" in capsys.readouterr().err
