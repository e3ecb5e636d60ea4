"""Versions, the processor, the kernel cache and the measures tables."""

import os
import platform
import sys
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from .. import __version__, extras
from ..errors import ClusterCalError
from ..processes.child import Call
from ..resources import allowed_bytes, allowed_threads
from .finding import Finding

LIBRARIES = ("numpy", "numba", "scipy", "astropy", "h5py", "python-casacore")
INSTRUCTIONS = ("avx512f", "avx2", "fma", "sse4.2", "neon", "sve")
MEASURES_REMEDY = (
    "Reinstall python-casacore from its wheel, which holds the tables, or put casacore's "
    "measures data in a folder and name it as measures.directory in ~/.casarc."
)


def version(distribution: str) -> str:
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "(version unknown)"


def versions() -> Iterator[Finding]:
    yield Finding("clustercal", f"{__version__} in {Path(__file__).parents[1]}")
    yield Finding(
        "Python", f"{platform.python_version()} ({sys.executable}), {platform.platform()}"
    )
    yield Finding("Libraries", ", ".join(f"{name} {version(name)}" for name in LIBRARIES))
    for module in extras.EXTRAS:
        if extras.installed(module):
            yield Finding(module, version(module))
        else:
            yield Finding(module, "not installed (optional)", extras.remedy(module))


def processor() -> Iterator[Finding]:
    yield Finding("Threads", f"{allowed_threads()} allowed, of {os.cpu_count()} in the machine")
    yield Finding("Memory", f"{allowed_bytes() / 1e9:.1f} GB allowed")
    try:
        from ..simd.jit import cache_folder
        from ..simd.machine import FEATURES, LANES
    except (ImportError, OSError) as error:
        yield Finding("Kernels", f"numba does not load: {error}", "Reinstall numba.", broken=True)
        return
    present = [name for name in INSTRUCTIONS if f"+{name}" in FEATURES.split(",")]
    yield Finding("Vectors", f"{LANES} floats wide ({', '.join(present) or platform.machine()})")
    yield _cache(cache_folder())


def _cache(folder: Path) -> Finding:
    count = len(list(folder.glob("*.done")))
    text = f"{folder}: " + (f"{count} kernels compiled" if count else "empty until the first run")
    wanted = os.environ.get("CLUSTERCAL_CACHE")
    if wanted and folder.parent != Path(wanted):
        remedy = f"CLUSTERCAL_CACHE={wanted} is not used: it must be writable, and your own."
    elif not wanted and folder.parent.name != "dp3_clustercal":
        remedy = "That folder is temporary. Set CLUSTERCAL_CACHE to one that lasts."
    else:
        remedy = ""
    return Finding("Kernel cache", text, remedy)


def measures() -> Iterator[Finding]:
    try:
        yield Finding("Measures", Call("doctor.machine:read_measures").result())
    except ClusterCalError as error:
        yield Finding("Measures", f"cannot be read: {error}", MEASURES_REMEDY, broken=True)


def read_measures() -> str:
    """In a child process, since importing casacore changes the environment that DP3 is tried in."""
    from ..processes.environment import SYSTEM_MEASURES, has_measures

    try:
        from casacore.measures import measures

        count = len(measures().get_observatories())
    except (ImportError, RuntimeError) as error:
        raise ClusterCalError(" ".join(str(error).split())) from None
    if not count:
        raise ClusterCalError("casacore finds no table of observatories.")
    system = next(filter(has_measures, SYSTEM_MEASURES), None)
    where = f"the system's tables are in {system}" if system else "the system has no tables"
    return f"python-casacore finds {count} observatories; {where}"
