"""Small MeasurementSets, and ways to look at them and to run our step on them."""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
from casacore import tables

from dp3_clustercal import calibrate
from dp3_clustercal.simulate import simulate

KEYS = {"nclusters": 3, "solint": 4, "nchan": 3, "mode": "diagonal"}
STEP = ("cc.type=python", "cc.python.module=dp3_clustercal", "cc.python.class=ClusterCal")
STATIONS, SLOTS, CHANNELS = 9, 10, 7


def observe(folder, **options):
    """obs.MS and sky.txt in `folder`. With KEYS, the last interval is short and blocks differ."""
    usual = {"stations": STATIONS, "slots": SLOTS, "channels": CHANNELS, "sources": 12, "seed": 5}
    return simulate(folder, **usual | options).ms


def twin(ms, name="twin"):
    """A copy of the MS and its sky model, in a folder of its own."""
    folder = ms.parent / name
    shutil.rmtree(folder, ignore_errors=True)
    shutil.copytree(ms, folder / ms.name)
    shutil.copy(ms.parent / "sky.txt", folder)
    return folder / ms.name


def run(ms, sky="sky.txt", h5parm="s.h5", **keys):
    return calibrate(ms, ms.parent / sky, ms.parent / h5parm, **{"numthreads": 1} | KEYS | keys)


def words(ms, *more, **keys):
    """The command-line words for the same job as `run`."""
    step = {"sourcedb": ms.parent / "sky.txt", "h5parm": ms.parent / "s.h5"} | KEYS | keys
    host = (f"msin={ms}", "msout=.", "steps=[cc]", "numthreads=1", "showprogress=false")
    return [*host, *STEP, *(f"cc.{key}={value}" for key, value in step.items()), *more]


def clustercal(*arguments, cwd=None):
    """The real command, on a machine where nobody has prepared anything for DP3."""
    hidden = ("AIPSPATH", "CASARCFILES", "OPENBLAS_NUM_THREADS")
    return subprocess.run(
        [Path(sys.executable).with_name("clustercal"), *map(str, arguments)],
        cwd=cwd,
        env={name: value for name, value in os.environ.items() if name not in hidden},
        capture_output=True,
        text=True,
    )


def edit(ms, part=""):
    return tables.table(str(ms / part), readonly=False, ack=False)


def column(ms, name="DATA", part=""):
    with tables.table(str(ms / part), ack=False) as table:
        return table.getcol(name)


def change(ms, name, where, value, part=""):
    with edit(ms, part) as table:
        values = table.getcol(name)
        values[where] = value
        table.putcol(name, values)


def rows_of(ms, station):
    return (column(ms, "ANTENNA1") == station) | (column(ms, "ANTENNA2") == station)


def slot_of(ms):
    return np.unique(column(ms, "TIME"), return_inverse=True)[1]


def keep_rows(ms, rows):
    """Rewrite the MS with just these rows, in this order."""
    draft = ms.with_name("draft.MS")
    with tables.table(str(ms), ack=False) as table, table.selectrows(rows) as chosen:
        chosen.copy(str(draft), deep=True).close()
    shutil.rmtree(ms)
    draft.rename(ms)


def fingerprint(folder):
    """Changes if any file but casacore's lock files does."""
    files = sorted(p for p in folder.rglob("*") if p.is_file() and p.name != "table.lock")
    return {str(path): hashlib.sha256(path.read_bytes()).hexdigest() for path in files}


def assert_same(actual, expected, tolerance=1e-5, scale=None):
    """To a share of the rms of `scale`, with NaN in the same places."""
    scale = expected if scale is None else scale
    rms = np.sqrt(np.mean(abs(scale[np.isfinite(scale)]) ** 2))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * rms)
