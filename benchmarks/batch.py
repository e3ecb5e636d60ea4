"""A batch of 16 subbands on one and on two workers, and what a whole observation would cost."""

import shutil
import tempfile
from pathlib import Path

from casacore import tables

from .harness import BIN, CACHE, DDECAL, OURS, field, header, measure, row, run
from .race import FIELDS, JOBS, LOFAR

SUBBANDS, SUBBAND_HZ, CHANNELS, SLOTS = 16, 195312.5, 8, 240
OBSERVATION_SLOTS = 244 * 8 * 3600 / LOFAR["slot_s"]  # of all subbands together


def subband(slots: int = SLOTS) -> Path:
    band = {"freq_hz": 140e6, "width_hz": SUBBAND_HZ / CHANNELS}
    size = {"slots": slots, "channels": CHANNELS}
    return field(f"subband{slots}", **LOFAR | FIELDS["field"] | band | size)


def seconds(workers: int) -> float:
    with tempfile.TemporaryDirectory(dir=CACHE) as name:
        scratch = Path(name)
        for number in range(SUBBANDS):
            shutil.copytree(subband() / "obs.MS", copy := scratch / f"SB{number:02d}.MS")
            retune(copy, number * SUBBAND_HZ)
        keys = f"{OURS} {JOBS['slow'][1]} sourcedb={subband()}/patches.txt h5parm=all.h5"
        lines = ["msout=.", "numthreads=1", "steps=[s]", *(f"s.{key}" for key in keys.split())]
        (scratch / "s.parset").write_text("\n".join(lines))
        command = [BIN / "clustercal", "batch", "s.parset", "SB*.MS", f"--workers={workers}"]
        return measure(command, scratch, {})[0]


def retune(ms: Path, shift_hz: float) -> None:
    """Move a subband up in frequency. Its UVW shrink to match, so its data stay true."""
    with tables.table(str(ms / "SPECTRAL_WINDOW"), readonly=False, ack=False) as band:
        freq_hz = band.getcol("CHAN_FREQ")
        band.putcol("CHAN_FREQ", freq_hz + shift_hz)
    with tables.table(str(ms), readonly=False, ack=False) as table:
        table.putcol("UVW", table.getcol("UVW") * freq_hz.mean() / (freq_hz.mean() + shift_hz))


def main() -> None:
    one, two = seconds(1), seconds(2)
    header("Seconds with one worker", "With two", "Speed-up")
    row(one, two, one / two)
    _, keys, tuning = JOBS["slow"]
    theirs = run(subband(60), f"{DDECAL} {keys} {tuning}", threads=1).seconds / 60
    header("Core-hours for 244 subbands of 8 hours", "With DDECal")
    row(*(rate * OBSERVATION_SLOTS / 3600 for rate in (2 * two / SUBBANDS / SLOTS, theirs)))
