"""The machine's limits, start-up, and the instructions in the kernels."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from casacore import tables

from .harness import BIN, CACHE, header, measure, row
from .race import lofar_field

SGEMM = """import numpy as np, timeit
a = np.ones((2000, 2000), "f4"); b = a @ a
print(16 / min(timeit.repeat(lambda: np.matmul(a, a, out=b), number=1, repeat=5)))"""
COMPILE = """import gc, time
from tests.support.in_memory import calibrate_rows
from dp3_clustercal.simd.jit import kernel
from dp3_clustercal.simulate import simulate_arrays
field, started = simulate_arrays(), time.perf_counter()
calibrate_rows(field.observation, field.sky, field.interval(), nclusters=2, solint=0, nchan=0)
print("seconds", time.perf_counter() - started)
for each in [x for x in gc.get_objects() if type(x) is kernel]:
    for assembly in each.compiled.inspect_asm().values():
        print("kernel", each.__name__, assembly)"""


def python(script: str, **variables: str) -> str:
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, env=os.environ | variables, text=True)


def least(action: Callable[[], object], times: int = 5) -> float:
    moments = [time.perf_counter()]
    for _ in range(times):
        action()
        moments.append(time.perf_counter())
    return float(np.diff(moments).min())


def bare_seconds() -> float:
    """To read the job `slow`, and write a new column, with no arithmetic."""
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        path = shutil.copytree(lofar_field("field") / "obs.MS", Path(scratch, "obs.MS"))
        started = time.perf_counter()
        with tables.table(str(path), readonly=False, ack=False) as ms:
            layout = ms.getdminfo("DATA") | {"NAME": "residual"}
            ms.addcols(tables.makecoldesc("RESIDUAL", ms.getcoldesc("DATA")), layout)
            for first in range(0, ms.nrows(), 1770):
                *_, data = (ms.getcol(c, first, 1770) for c in ("FLAG", "WEIGHT_SPECTRUM", "DATA"))
                ms.putcol("RESIDUAL", data, first, 1770)
        return time.perf_counter() - started


def main() -> None:
    header("Limit", "Measured")
    for threads in "12":
        row(
            f"sgemm on {threads} thread(s), GFLOP/s",
            float(python(SGEMM, OPENBLAS_NUM_THREADS=threads)),
        )
    started = time.perf_counter()
    large = np.ones(100_000_000, np.float32)
    row("first use of fresh memory, GB/s", 0.4 / (time.perf_counter() - started))
    row("reading memory on one thread, GB/s", 0.4 / least(large.max))
    row("bare reading and writing of `slow`, s", bare_seconds())
    for command in (
        [BIN / "clustercal", "--help"],
        [sys.executable, "-c", "import dp3_clustercal"],
    ):
        row(f"`{command[-1]}`, s", min(measure(command, CACHE, {})[0] for _ in range(5)))
    with tempfile.TemporaryDirectory() as empty:
        seconds, *kernels = python(COMPILE, CLUSTERCAL_CACHE=empty).split("\nkernel ")
    row("compiling the kernels, s", float(seconds.split()[1]))
    header("Kernel", "Vector FMA instructions")
    for text in kernels:
        row(
            text.split()[0],
            len(re.findall(r"\bvfn?m(?:add|sub)\d+p[sd]\b.*%[yz]mm|\bfml[as]\b", text)),
        )
