"""A batch of 16 subbands on one and on two workers, and what a whole observation would cost."""

import os
import shutil
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from casacore import tables

from .harness import BIN, CACHE, DDECAL, OURS, field, header, measure, row, run
from .race import FIELDS, JOBS, LOFAR

SUBBANDS, SUBBAND_HZ, CHANNELS, SLOTS = 16, 195312.5, 8, 240
ROUNDS = 2  # a shared machine only ever adds time, so the fastest counts
OBSERVATION_SLOTS = 244 * 8 * 3600 / LOFAR["slot_s"]  # of all subbands together


def subband(slots: int = SLOTS) -> Path:
    band = {"freq_hz": 140e6, "width_hz": SUBBAND_HZ / CHANNELS}
    size = {"slots": slots, "channels": CHANNELS}
    return field(f"subband{slots}", **LOFAR | FIELDS["field"] | band | size)


def seconds(workers: int, plain: bool = False) -> float:
    """`plain` runs the same jobs side by side without Dask, to show what the machine allows."""
    with tempfile.TemporaryDirectory(dir=CACHE) as name:
        scratch, names = Path(name), [f"SB{number:02d}.MS" for number in range(SUBBANDS)]
        for number, ms in enumerate(names):
            retune(shutil.copytree(subband() / "obs.MS", scratch / ms), number * SUBBAND_HZ)
        keys = f"{OURS} {JOBS['slow'][1]} sourcedb={subband()}/patches.txt h5parm=all.h5"
        lines = ["msout=.", "numthreads=1", "steps=[s]", *(f"s.{key}" for key in keys.split())]
        (scratch / "s.parset").write_text("\n".join(lines))
        commands = [["batch", "s.parset", "SB*.MS", f"--workers={workers}"]]
        if plain:
            commands = [["run", "s.parset", f"msin={ms}", f"s.h5parm={ms}.h5"] for ms in names]
        os.sync()
        started = time.perf_counter()
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(lambda rest: measure([BIN / "clustercal", *rest], scratch, {}), commands))
        return time.perf_counter() - started


def retune(ms: Path, shift_hz: float) -> None:
    """Move a subband up in frequency. Its UVW shrink to match, so its data stay true."""
    with tables.table(str(ms / "SPECTRAL_WINDOW"), readonly=False, ack=False) as band:
        freq_hz = band.getcol("CHAN_FREQ")
        band.putcol("CHAN_FREQ", freq_hz + shift_hz)
    with tables.table(str(ms), readonly=False, ack=False) as table:
        table.putcol("UVW", table.getcol("UVW") * freq_hz.mean() / (freq_hz.mean() + shift_hz))


def main() -> None:
    run(subband(60), f"{OURS} {JOBS['slow'][1]}")  # compiles the kernels
    header("16 subbands", "Seconds with one worker", "With two", "Speed-up")
    for title, plain in (("separate runs, without Dask", True), ("`clustercal batch`", False)):
        rounds = [(seconds(1, plain), seconds(2, plain)) for _ in range(ROUNDS)]
        one, two = map(min, zip(*rounds, strict=True))
        row(title, one, two, one / two)
    _, keys, tuning = JOBS["slow"]
    theirs = run(subband(60), f"{DDECAL} {keys} {tuning}", threads=1).seconds / 60
    header("Core-hours for 244 subbands of 8 hours", "With DDECal")
    row(*(rate * OBSERVATION_SLOTS / 3600 for rate in (2 * two / SUBBANDS / SLOTS, theirs)))
