"""`clustercal select`."""

import json
import sys

import pytest
from matplotlib.image import imread
from support import hosts

from dp3_clustercal.cli import main
from dp3_clustercal.settings import CRITERIA


@pytest.fixture
def ms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return hosts.observe(tmp_path, slots=24)


def test_select_changes_nothing_and_foretells_a_run(ms, tmp_path, capsys):
    hosts.change(ms, "FLAG", hosts.slot_of(ms) < 5, True)
    keys = {"nclusters": "auto", "solint": "auto", "nchan": 1}
    words = hosts.words(ms, "msin.ntimes=22", "msout.datacolumn=NEW", **keys)
    (tmp_path / "my.parset").write_text("\n".join(words))
    before = hosts.fingerprint(tmp_path)
    assert main(["select", "my.parset"]) == 0

    after = hosts.fingerprint(tmp_path)
    for name in ("selection.json", "selection.png"):
        del after[str(tmp_path / name)]
    assert after == before
    assert imread("selection.png").std() > 0
    found = json.loads((tmp_path / "selection.json").read_text())
    assert found["choice"] == hosts.run(ms, msin_ntimes=22, **keys).choice

    curves = found["curves"]
    heading, *rows = (line.split() for line in capsys.readouterr().out.splitlines())
    assert heading == ["clusters", *CRITERIA]
    for column, criterion in enumerate(CRITERIA, 1):
        listed = zip(curves["nclusters"], curves["values"][criterion], rows, strict=False)
        for count, value, row in listed:
            text = row[column].removesuffix("*")
            assert int(row[0]) == count
            assert (None if text == "-" else float(text)) == pytest.approx(value)
            assert (text != row[column]) == (count == curves["best"][criterion])


def test_it_needs_no_matplotlib_no_outputs_and_no_later_steps(ms, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    more = ("steps=[cc,averager]", "msout=new.MS", "msout.overwrite=true")
    words = hosts.words(ms, *more, h5parm="nowhere/s.h5")
    assert main(["select", *words, "--json", "x.json"]) == 0
    assert "pip install 'matplotlib" in capsys.readouterr().out
    assert json.loads((tmp_path / "x.json").read_text())["choice"]["nclusters"] == 3
    assert not list(tmp_path.glob("*.png"))
    assert main(["select", *words, "--plot", "x.png"]) == 1


def test_what_cannot_be_done_is_refused(ms, tmp_path, capsys):
    hosts.change(ms, "FLAG", hosts.slot_of(ms) < 4, True)
    before = hosts.fingerprint(tmp_path)
    for more, message in {
        "steps=[averager,cc]": "steps before cc (averager)",
        "steps=[]": "no step of ours",
        "msin.autoweight=true": "msin.autoweight",
        "cc.clustering=none": "no number of clusters",
        "cc.nclusers=3": "nclusters",
        "msin.ntimes=4": "flagged",
        "--json=obs.MS/x.json": "inside the MS",
        "--plot=sky.txt": "must end in .png",
    }.items():
        assert main(["select", *hosts.words(ms, more)]) == 1
        assert message in capsys.readouterr().err
    assert hosts.fingerprint(tmp_path) == before
