import numpy as np
import pytest
from support import hosts
from support.dp3 import applying, run_dp3
from support.hosts import assert_same, change, column, observe, rows_of, run, twin
from support.killing import kill_at

from dp3_clustercal import ClusterCalError, apply, restore
from dp3_clustercal.safety.lock import JOURNAL
from dp3_clustercal.settings import read_settings
from dp3_clustercal.sky.clusters import make_clusters
from dp3_clustercal.sky.files import read_sky
from dp3_clustercal.sky.model import SkyModel
from dp3_clustercal.sky.targets import towards

UNDER_DP3 = "steps=[cc,counter]"
PATCHES = np.array(["target1", "target1", "target2", "CasA", "field", "field", "field"], object)
SKY = SkyModel.of(np.radians([0, 0.1, 1, 40, 3, 5, 9]), np.zeros(7), np.ones(7), patch=PATCHES)


def clustered(**keys):
    settings = read_settings({"nclusters": 2} | keys)
    clusters = make_clusters(SKY, settings, 1e8)
    return clusters, towards(settings.correct, clusters, SKY)


@pytest.mark.parametrize("clustering", ["hierarchical", "kmeans", "patches", "none"])
@pytest.mark.parametrize(
    ("keep", "kept"),
    [
        ("[target*]", [0, 1, 2]),
        ("[00h12m00s,+00d00m00s,0.5deg]", [4]),
        ("[target2,[0deg,0deg,3arcmin]]", [0, 2]),
    ],
)
def test_just_the_chosen_sources_stay(clustering, keep, kept):
    clusters, _ = clustered(clustering=clustering, keep=keep, separate="[CasA]")
    assert np.flatnonzero(~clusters.subtract[clusters.label]).tolist() == kept
    assert (clusters.label == clusters.names.index("[CasA]")).sum() == 1


@pytest.mark.parametrize("name", ["target2", "[target2]", "s2", "[0h04m10s,+0d01m]", "t*2"])
def test_ways_to_name_a_direction(name):
    clusters, index = clustered(keep="[target*]", correct=name)
    assert clusters.names[index] == "[target2]"


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"keep": "[targte1]"}, "Did you mean 'target1'"),
        ({"keep": "[12h,+12d00m,0.5]"}, "RA, Dec and radius"),
        ({"keep": "[180,12,1deg]"}, "with units"),
        ({"keep": "[20deg,0deg,1deg]"}, "nearest is 11 deg"),
        ({"correct": "field", "nclusters": 6}, "lies in 3"),
        ({"correct": "[cluster0,cluster1]"}, "several"),
    ],
)
def test_bad_choices(keys, words):
    with pytest.raises(ClusterCalError, match=words):
        clustered(**keys)


def dp3_result(ms, h5parm, model, mode, directions, corrected):
    """Column THEIRS, from DP3's h5parmpredict and applycal."""
    run_dp3(
        *(f"msin={ms}", "msout=.", "msout.datacolumn=THEIRS", "steps=[h,applycal]"),
        *("h.type=h5parmpredict", "h.operation=subtract", f"h.sourcedb={model}"),
        *(f"h.directions=[{','.join(directions)}]", f"h.applycal.parmdb={h5parm}"),
        *(*applying("h.applycal", mode), *applying("applycal", mode)),
        *(f"applycal.parmdb={h5parm}", f"applycal.direction={corrected}"),
        cwd=ms.parent,
    )
    return column(ms, "THEIRS")


def assert_restored(ms, original):
    restore(ms)
    assert_same(column(ms), column(original))
    assert np.array_equal(column(ms, "FLAG"), column(original, "FLAG"))


@pytest.mark.parametrize("mode", ["fulljones", "diagonal"])
def test_keep_and_correct_agree_with_dp3_and_are_undone(tmp_path, mode):
    ms = observe(tmp_path, kind=mode)
    change(ms, "DATA", rows_of(ms, 2) & (hosts.slot_of(ms) < 4), 0)
    theirs, applied, name = twin(ms), twin(ms, "applied"), read_sky(tmp_path / "sky.txt").patch[0]
    original = twin(ms, "original")
    result = run(ms, mode=mode, keep=[name], correct=name)
    assert result.clusters.subtracted.tolist() == [True] * 3 + [False]
    *gone, kept = result.clusters.names
    expected = dp3_result(theirs, result.h5parm, result.skymodel, mode, gone, kept)
    good = ~column(ms, "FLAG")
    assert np.array_equal(good, column(original) != 0)
    assert_same(column(ms)[good], expected[good], 1e-4, column(original))
    assert np.array_equal(column(ms, "WEIGHT_SPECTRUM"), column(original, "WEIGHT_SPECTRUM"))

    assert apply(applied, result.h5parm, correct=name).subtracted == tuple(gone)
    assert_same(column(applied), column(ms), 1e-4, column(original))
    assert np.array_equal(~column(applied, "FLAG"), good)
    for changed in (ms, applied):
        with pytest.raises(ClusterCalError, match="was subtracted"):
            apply(changed, result.h5parm)
        with pytest.raises(ClusterCalError, match="was corrected"):
            apply(changed, result.h5parm, correct=name, subtract=False)
        assert_restored(changed, original)


def test_apply_takes_ddecal_solutions_of_averaged_data(tmp_path):
    ms = observe(tmp_path, channels=8)
    model = run(ms, subtract=False).skymodel
    run_dp3(
        *(f"msin={ms}", "msout=coarse.MS", "steps=[average,ddecal]", "average.timestep=2"),
        *("average.freqstep=2", f"ddecal.sourcedb={model}", "ddecal.h5parm=d.h5"),
        *("ddecal.solint=2", "ddecal.nchan=2", "ddecal.mode=diagonal"),
        cwd=tmp_path,
    )
    h5parm, original = tmp_path / "d.h5", twin(ms, "original")
    expected = dp3_result(
        twin(ms), h5parm, model, "diagonal", ["[cluster0]", "[cluster2]"], "[cluster1]"
    )
    keys = (f"sourcedb={model}", "keep=[cluster1]", "correct=cluster1", "msin.datacolumn=DATA")
    done = hosts.clustercal("apply", ms, h5parm, *keys)
    assert done.returncode == 0, done.stderr
    assert_same(column(ms), expected, 1e-4, column(original))
    assert_restored(ms, original)


def test_the_dp3_step_corrects_and_applies_alike(tmp_path):
    ms = observe(tmp_path)
    step, applied, original = twin(ms), twin(ms, "applied"), twin(ms, "original")
    keys = {"correct": "cluster0", "subtract": False}
    result = run(ms, **keys)
    assert abs(column(ms) - column(original)).mean() > 0.1 * abs(column(original)).mean()
    assert hosts.clustercal("run", *hosts.words(step, UNDER_DP3, **keys)).returncode == 0
    words = [f"cc.{key}={text}" for key, text in (keys | {"solutions": result.h5parm}).items()]
    done = hosts.clustercal("run", f"msin={applied}", "msout=.", UNDER_DP3, *hosts.STEP, *words)
    assert done.returncode == 0, done.stderr
    for other in (step, applied):
        assert_same(column(other), column(ms), 1e-4)
        assert_restored(other, original)


def test_with_auto(tmp_path):
    ms, name = observe(tmp_path), read_sky(tmp_path / "sky.txt").patch[0]
    result = run(ms, nclusters="auto", keep=[name], correct=name)
    assert result.clusters.names[-1] == f"[{name}]" and not result.clusters.subtracted[-1]


@pytest.mark.parametrize("kind", ["subtract", "correct", "apply"])
def test_a_killed_job_goes_on_or_is_undone(tmp_path, kind):
    original = observe(tmp_path)
    h5parm = run(original, subtract=False).h5parm

    def job(ms):
        if kind == "apply":
            return apply(ms, h5parm, correct="cluster0", numthreads=1)
        return run(ms, correct="cluster0", subtract=kind == "subtract")

    job(whole := twin(original, "whole"))
    for undo in (False, True):
        ms = twin(original)
        spool = ms / JOURNAL / "results"
        kill_at(lambda ms=ms: job(ms), lambda s=spool: s.exists() and s.stat().st_size)
        assert spool.exists()
        if not undo:
            job(ms)
            assert_same(column(ms), column(whole))
        assert_restored(ms, original)


@pytest.mark.parametrize(
    "keys",
    [
        {"prior": "auto"},
        {"solutions_per_direction": [2, 1, 4], "robust": True},
        {"correctfreqsmearing": True, "mode": "scalarphase"},
    ],
)
def test_apply_repeats_a_run(tmp_path, keys):
    ms = observe(tmp_path, width_hz=2e6)
    change(ms, "DATA", (5, 2, 1), np.nan)
    applied, original = twin(ms), twin(ms, "original")
    result = run(ms, correct="cluster0", writeerrors=True, **keys)
    apply(applied, result.h5parm, correct="cluster0")
    assert_same(column(applied), column(ms), 1e-4, column(original))
    assert np.array_equal(column(applied, "FLAG"), column(ms, "FLAG"))
    for changed in (ms, applied):
        assert_restored(changed, original)


def test_apply_refuses_what_does_not_fit(tmp_path):
    h5parm = run(observe(tmp_path), subtract=False).h5parm
    for number, (options, keys, words) in enumerate(
        [
            ({"stations": 10}, {}, "is not in table"),
            ({"freq_hz": 50e6}, {}, "The data span"),
            ({"slots": 100, "slot_s": 100.0}, {}, "of this observation"),
            ({}, {"subtract": False}, "nothing to apply"),
            ({}, {"sourcedb": tmp_path / "sky.txt"}, "matches no patch"),
            ({}, {"skymodelout": h5parm}, "would replace"),
        ]
    ):
        ms = observe(tmp_path / str(number), **options)
        before = column(ms)
        with pytest.raises(ClusterCalError, match=words):
            apply(ms, h5parm, **keys)
        assert np.array_equal(column(ms), before)
