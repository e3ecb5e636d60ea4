"""Plain DP3, in a process of its own: its casacore and python-casacore's cannot share one."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from .hosts import assert_same, column


def run_dp3(*keys, cwd):
    """Run DP3 with `key=value` words and return what it printed."""
    settings = Path(cwd, "measures.casarc")
    measures = Path(find_spec("casacore").submodule_search_locations[0], "data")
    settings.write_text(f"measures.directory: {measures}\n")
    environment = os.environ | {
        "OPENBLAS_NUM_THREADS": "1",
        "CASARCFILES": str(settings.resolve()),
        "EVERYBEAM_DATADIR": str(Path(sys.prefix, "share", "everybeam")),
    }
    program = Path(sys.executable).with_name("DP3.py")
    done = subprocess.run(
        [program, "numthreads=1", "showprogress=false", *map(str, keys)],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def applying(prefix, mode):
    if mode == "fulljones" or mode.endswith("phase"):
        return [f"{prefix}.correction={'phase000' if 'phase' in mode else mode}"]
    tables = [f"{prefix}.a.correction=amplitude000", f"{prefix}.p.correction=phase000"]
    return [f"{prefix}.correction=phase000", f"{prefix}.steps=[a,p]", *tables]


def assert_dp3_subtracts_the_same(ms, result, mode):
    run_dp3(
        *(f"msin={ms}", "msout=.", "msout.datacolumn=THEIRS", "steps=[h]", "h.type=h5parmpredict"),
        *("h.operation=subtract", f"h.sourcedb={result.skymodel}"),
        *(f"h.applycal.parmdb={result.h5parm}", *applying("h.applycal", mode)),
        cwd=ms.parent,
    )
    good = ~column(ms, "FLAG")
    assert_same(column(ms, "OURS")[good], column(ms, "THEIRS")[good], scale=column(ms)[good])
