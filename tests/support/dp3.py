"""Plain DP3, in a process of its own: its casacore and python-casacore's cannot share one."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path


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
