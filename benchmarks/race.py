"""Whole jobs against a tuned DDECal, on a LOFAR-like array of 60 stations."""

from pathlib import Path

from .harness import DDECAL, OURS, fastest, field, header, row, run

LOFAR = {
    "stations": 60,
    "slot_s": 8.0,
    "field_deg": 4.5,
    "gaussian_fraction": 0.1,
    "kind": "fulljones",
    "strength": 0.3,
    "correlation_m": 10e3,
}
FIELDS = {
    "small": {"slots": 30, "channels": 8, "sources": 200, "patches": 10, "snr": 5},
    "field": {"slots": 120, "channels": 32, "sources": 1000, "patches": 30, "snr": 5},
    "faint": {"slots": 60, "channels": 16, "sources": 300, "patches": 30, "snr": 0.1},
    "deep": {"slots": 60, "channels": 8, "sources": 5000, "patches": 120, "snr": 5},
}
# The field, the keys of both, and DDECal's own: the largest steps that do not diverge here.
JOBS = {
    "quick": ("small", "mode=diagonal solint=30 nchan=8", "stepsize=0.5 maxiter=8 datause=dual"),
    "slow": ("field", "mode=diagonal solint=30 nchan=8", "stepsize=0.15 maxiter=25 datause=dual"),
    "jones": ("field", "mode=fulljones solint=30 nchan=8", "stepsize=0.15 maxiter=25"),
    "fast": (
        "faint",
        "mode=scalarphase solint=5 nchan=8",
        "stepsize=0.5 maxiter=15 datause=single",
    ),
    "deep": ("deep", "mode=fulljones solint=60 nchan=8", "stepsize=0.1 maxiter=40"),
    "smooth": (
        "field",
        "mode=diagonal solint=30 nchan=2 smoothnessconstraint=3e6 stepsize=0.15",
        "maxiter=25 datause=dual",
    ),
}


def lofar_field(name: str) -> Path:
    return field(name, **LOFAR | FIELDS[name])


def main() -> None:
    run(lofar_field("small"), f"{OURS} {JOBS['quick'][1]}")  # compiles the kernels
    header("Job", "DDECal s", "Ours s", "Speed-up", "DDECal GB", "Ours GB", "Error ratio")
    for job, (name, keys, tuning) in JOBS.items():
        ours = fastest(3, lofar_field(name), f"{OURS} {keys}")
        theirs = fastest(3 if job == "quick" else 1, lofar_field(name), f"{DDECAL} {keys} {tuning}")
        seconds = (theirs.seconds, ours.seconds, theirs.seconds / ours.seconds)
        row(job, *seconds, theirs.peak_gb, ours.peak_gb, ours.error / theirs.error)
