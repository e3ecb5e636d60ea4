"""The functions on plain arrays."""

import numpy as np
import pytest
from support.problems import CENTRE, make_problem, rms

from dp3_clustercal import ClusterCalError, arrays


def test_predict_and_solve_take_rows_in_any_order():
    problem = make_problem(polarised=0.1)
    rows, clusters = problem.interval, problem.clusters
    order = np.random.default_rng(0).permutation(len(rows.data))
    q, p, uvw = rows.antenna1[order], rows.antenna2[order], -rows.uvw_m[order]

    def turned(values):
        return values[..., order, :, :, :].conj().swapaxes(-1, -2)

    models = arrays.predict(
        clusters.sky, clusters.label, CENTRE, p, q, uvw, problem.observation.freq_hz
    )
    assert rms(models - turned(problem.models)) < 1e-6 * rms(models)

    data = turned(rows.data.reshape(-1, 6, 2, 2))
    solution = arrays.solve(data, models, p, q, maxiter=3000)
    assert solution.converged
    assert rms(solution.residual) < 1e-3 * rms(data)
    assert rms(problem.corrupted(solution.gains[None]) - problem.truth) < 1e-3 * rms(data)


@pytest.mark.parametrize("clustering", ["hierarchical", "kmeans"])
def test_cluster_finds_two_groups_across_ra_zero(clustering):
    label = arrays.cluster([6.28, 0.001, 1, 1.001], [0, 0, 0, 0], [3, 1, -4, 1], 2, clustering)
    assert label[0] == label[1] != label[2] == label[3]


def test_wrong_shapes_are_refused():
    data = np.zeros((3, 1, 2, 2))
    with pytest.raises(ClusterCalError, match="models of shape"):
        arrays.solve(data, data, [0, 0, 1], [1, 2, 2])
    with pytest.raises(ClusterCalError, match="no keys but mode"):
        arrays.solve(data, [data], [0, 0, 1], [1, 2, 2], solint=2)
    with pytest.raises(ClusterCalError, match="one RA, Dec and flux per source"):
        arrays.cluster([0, 1], [0], [1, 1], 1)
