"""Whether DP3 can host a Python step, found by letting it try on a tiny simulated MS."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path

from .. import extras
from ..errors import ClusterCalError
from ..processes.child import Call
from ..processes.environment import environment
from .finding import Finding

SLOTS, PATIENCE_S = 2, 180
PARSET = (
    *("msin=obs.MS", "msout=.", "numthreads=1", "showprogress=false", "steps=[w]", "w.out=seen"),
    *("w.type=python", f"w.python.module={__package__}.step", "w.python.class=Witness"),
)
LAUNCHER = "from dp3_clustercal.cli import main; raise SystemExit(main())"
INSTEAD = "Use `clustercal run my.parset`, which takes the same parset."


def hosting() -> Iterator[Finding]:
    places = os.pathsep.join([*os.get_exec_path(), sysconfig.get_path("scripts")])
    programs = [path for name in ("DP3", "DP3.py") if (path := shutil.which(name, path=places))]
    if not programs and not extras.installed("dp3"):
        yield Finding("DP3 step", "no DP3 found; `clustercal run` needs none for our step alone")
        return
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        try:
            Call("doctor.hosting:observe", folder).result()
        except (ClusterCalError, RuntimeError) as error:
            cause = str(error).strip().splitlines()[-1]
            yield Finding("DP3 step", f"no MS could be made to try it on: {cause}", broken=True)
            return
        if extras.installed("dp3"):
            yield _try_launcher(folder)
        for program in programs:
            yield try_program(os.path.abspath(program), folder)


def observe(folder: Path) -> None:
    """In a child process, since importing casacore here would show DP3 the measures tables."""
    from ..simulate import simulate

    simulate(folder, stations=3, slots=SLOTS, channels=1, sources=1)


def _try_launcher(folder: Path) -> Finding:
    if failure := _failure([sys.executable, "-c", LAUNCHER, "run"], folder, {}):
        text = f"`clustercal run` cannot host it in DP3: {failure}"
        remedy = f"Remove the package dp3, which must be 6.4 or newer. {extras.remedy('dp3')}"
        return Finding("DP3 step", text, remedy, broken=True)
    return Finding("DP3 step", "`clustercal run` hosts it in DP3")


def try_program(program: str, folder: Path) -> Finding:
    """First as the user would start it, and then with what our launcher adds."""
    if not _failure([program], folder, {}):
        return Finding("DP3 step", f"{program} hosts it")
    variables = environment(folder)
    if not (failure := _failure([program], folder, variables)):
        text = f"{program} hosts it, but not in this environment"
        return Finding("DP3 step", text, _preparation(variables))
    remedy = INSTEAD if extras.installed("dp3") else f"{INSTEAD} {extras.remedy('dp3')}"
    if "SIGSEGV" in failure and program.endswith(".py"):
        remedy = f"The DP3.py of 6.5.1 and 6.6.0 crashes on every Python step. {remedy}"
    elif "No module named" in failure:
        remedy = (
            f"Install dp3_clustercal for DP3's own Python, or put it on PYTHONPATH. Or: {remedy}"
        )
    return Finding("DP3 step", f"{program} cannot host it: {failure}", remedy)


def _preparation(variables: Mapping[str, str]) -> str:
    commands = [
        f"export {name}={shlex.quote(value)}"
        for name, value in variables.items()
        if name != "CASARCFILES" and os.environ.get(name) != value
    ]
    if "CASARCFILES" in variables:
        line = Path(variables["CASARCFILES"].rpartition(":")[2]).read_text().strip()
        theirs = os.environ.get("CASARCFILES", "").partition(":")[0]
        commands.append(
            f"echo {shlex.quote(line)} >> {shlex.quote(theirs) if theirs else '~/.casarc'}"
        )
    return f"{INSTEAD} Or first: {'; '.join(commands)}"


def _failure(command: list[str], folder: Path, variables: Mapping[str, str]) -> str:
    """How it failed, or nothing."""
    seen = folder / "seen"
    seen.unlink(missing_ok=True)
    try:
        done = subprocess.run(
            [*command, *PARSET],
            cwd=folder,
            env={**os.environ, **variables},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=PATIENCE_S,
        )
    except subprocess.TimeoutExpired:
        return f"it did not end in {PATIENCE_S} s"
    except OSError as error:
        return f"it does not start ({error.strerror})"
    if done.returncode < 0:
        return f"it crashed with {signal.Signals(-done.returncode).name}"
    if done.returncode:
        lines = (done.stderr.strip() or done.stdout.strip()).splitlines()
        errors = [line for line in lines if re.search(r"\wError\b|xception", line)]
        return (errors or lines or [f"it ended with status {done.returncode}"])[-1].strip()[:300]
    return "" if seen.exists() and seen.read_text() == str(SLOTS) else "the step got no data"
