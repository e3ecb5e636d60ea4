"""In a CASA session: casatools is loaded, has rewritten the MS, and reads the result."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from support.hosts import KEYS, assert_same, column, observe, run

SESSION = f"""
import casatools, numpy
import dp3_clustercal

ms, table = casatools.ms(), casatools.table()
ms.open("obs.MS")
assert ms.split("split.MS", whichcol="DATA")
ms.close()

def read(name):
    table.open("split.MS")
    values = table.getcol(name).T
    table.close()
    return values

dp3_clustercal.calibrate("split.MS", "sky.txt", "new.h5", outcolumn="CORRECTED_DATA", **{KEYS})
numpy.save("new.npy", read("CORRECTED_DATA"))
dp3_clustercal.calibrate("split.MS", "sky.txt", "in-place.h5", **{KEYS})
numpy.save("in-place.npy", read("DATA"))
dp3_clustercal.restore("split.MS")
numpy.save("restored.npy", read("DATA"))
"""


@pytest.mark.skipif(not find_spec("casatools"), reason="casatools is not installed")
def test_a_casa_session_calibrates_an_ms_that_it_split(tmp_path):
    ms = observe(tmp_path)
    measures = Path(find_spec("casacore").submodule_search_locations[0], "data")
    config = tmp_path / "casasiteconfig.py"
    config.write_text(
        f"measurespath = {str(measures)!r}\nmeasures_auto_update = data_auto_update = False\n"
    )
    done = subprocess.run(
        [sys.executable, "-c", SESSION],
        cwd=tmp_path,
        env=os.environ | {"CASASITECONFIG": str(config)},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    run(ms, outcolumn="EXPECTED")
    for name, expected in (("new", "EXPECTED"), ("in-place", "EXPECTED"), ("restored", "DATA")):
        assert_same(np.load(tmp_path / f"{name}.npy"), column(ms, expected), scale=column(ms))
