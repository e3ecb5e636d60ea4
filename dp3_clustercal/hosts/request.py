"""What a user asks for, validated: from a parset, or from the arguments of `calibrate`."""

from __future__ import annotations

import difflib
import glob
import logging
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from itertools import takewhile
from pathlib import Path
from typing import Any, TypeVar

from .. import ddecal
from ..errors import SettingsError
from ..formats import applycal
from ..formats.values import parse_bool, parse_int, parse_list
from ..resources import allowed_threads
from ..settings import KEYS, Settings, read_settings, unknown_key

log = logging.getLogger(__name__)
Value = TypeVar("Value")

STEP_KEYS = ("type", "python.module", "python.class")
STEP_CLASSES = ("ClusterCal", "DDECal")
KEYS_FOR_DP3 = ("onlypredict", "keepmodel", "reusemodel")  # only a DP3 step can honour them
OUR_SELECTIONS = ("msin.field", "msin.scan")  # DP3 has no such keys


def _whole(text: str) -> int:
    if (value := parse_int(text)) < 0:
        raise ValueError("expected at least 0")
    return value


def _words(text: str) -> tuple[str, ...]:
    return tuple(parse_list(text))


def _key(default: Any, parse: Callable[[str], Any] = str) -> Any:
    return field(default=default, metadata={"parse": parse})


@dataclass(frozen=True)
class Selection:
    """The `msin.` keys of the casacore host. Those that DP3 has mean what they mean there."""

    datacolumn: str = _key("DATA")
    weightcolumn: str = _key("")
    band: int = _key(-1, parse_int)
    field: tuple[str, ...] = _key((), _words)
    scan: tuple[int, ...] = _key((), lambda text: tuple(map(parse_int, parse_list(text))))
    starttime: str = _key("")
    endtime: str = _key("")
    starttimeslot: int = _key(0, parse_int)
    ntimes: int = _key(0, _whole)
    startchan: str = _key("0")
    nchan: str = _key("0")
    baseline: str = _key("")


SELECTION_KEYS = {f"msin.{key.name}": key for key in fields(Selection)}
HOST_KEYS = (
    *SELECTION_KEYS,
    *("msin", "msin.name", "msout", "msout.name", "msout.datacolumn", "steps", "numthreads"),
    "msin.modelcolumn",
    *("showprogress", "showtimings", "showcounts", "checkparset", "verbosity"),
    *("time_logging", "memory_logging"),
)


@dataclass(frozen=True)
class Task:
    """One step's keys, and where its files go."""

    settings: Settings
    keys: dict[str, str]  # as given
    h5parm: Path
    skymodel: Path
    threads: int
    progress: bool
    column: str = "DATA"  # that the run reads
    applied_beam: str = ""  # the beam that earlier steps took out of it, if they touched that


@dataclass(frozen=True)
class Request:
    """A job for the casacore host."""

    paths: tuple[Path, ...]  # one MS, or subbands that are solved together
    selection: Selection
    outcolumn: str
    task: Task

    @property
    def ms(self) -> Path:
        return self.paths[0]

    @property
    def writes(self) -> bool:
        return self.task.settings.changes_data or not self.in_place

    @property
    def in_place(self) -> bool:
        return self.outcolumn == self.selection.datacolumn


def value_of(
    parset: Mapping[str, str], key: str, parse: Callable[[str], Value], default: Value
) -> Value:
    try:
        return parse(parset[key]) if key in parset else default
    except ValueError as error:
        raise SettingsError(f"{key} = {parset[key][:80]!r}: {error}.") from None


def step_names(parset: Mapping[str, str]) -> list[str]:
    return value_of(parset, "steps", parse_list, [])


def our_steps(parset: Mapping[str, str]) -> list[str]:
    return [s for s in step_names(parset) if parset.get(f"{s}.python.module") == "dp3_clustercal"]


def input_names(parset: Mapping[str, str]) -> list[str]:
    key = "msin.name" if "msin.name" in parset else "msin"
    names: list[str] = value_of(parset, key, parse_list, [])
    if not names:
        raise SettingsError("msin is missing. Name the MeasurementSet, as in msin=obs.MS.")
    return names


def updates_input(parset: Mapping[str, str], key: str = "msout") -> bool:
    """Whether this output step writes to the input MS, rather than to a new one."""
    name = parset.get(f"{key}.name") or parset.get(key, "")
    return name in ("", ".") or os.path.realpath(name) == os.path.realpath(input_names(parset)[0])


def needs_dp3(parset: Mapping[str, str]) -> str:
    """Why the casacore host cannot run this parset, or nothing if it can."""
    if "steps" not in parset:
        raise SettingsError("steps is missing. Name our step, as in steps=[cc].")
    if not any(key in parset for key in ("msout", "msout.name")) and len(step_names(parset)) == 1:
        raise SettingsError("msout is missing. To work in the input MS, write msout=.")
    for step in step_names(parset):
        _check_step(parset, step)
    if len(step_names(parset)) != 1 or not our_steps(parset):
        return "it has other steps than ours"
    if not updates_input(parset):
        return "it writes a new MeasurementSet"
    for key in KEYS_FOR_DP3:
        text = parset.get(f"{our_steps(parset)[0]}.{key}")
        if text and getattr(read_settings({key: text}, f"{our_steps(parset)[0]}."), key):
            return f"it has the key {key}"
    for key in parset:
        if key.startswith(("msin.", "msout.")) and key not in HOST_KEYS:
            return f"it has the key {key}"
    return ""


def _check_step(parset: Mapping[str, str], step: str) -> None:
    if step not in our_steps(parset):
        return
    if parset.get(f"{step}.type", "").lower() not in ("python", "pythondppp"):
        raise SettingsError(f"{step}.type must be python.")
    if parset.get(f"{step}.python.class") not in STEP_CLASSES:
        raise SettingsError(f"{step}.python.class must be {' or '.join(STEP_CLASSES)}.")


def check_other_keys(parset: Mapping[str, str], dp3_keys: tuple[str, ...]) -> None:
    """Refuse keys that nobody reads. Those of a step that is not in `steps` get a warning."""
    steps = tuple(f"{step}." for step in step_names(parset))
    known = [*HOST_KEYS, *dp3_keys, *(f"{s}.{k}" for s in our_steps(parset) for k in KEYS)]
    strict = parset.get("checkparset", "0").lower()[:1] in ("1", "t", "y")
    for key in parset:
        if key in known or key.startswith(steps):
            continue
        owner, dot, _ = key.partition(".")
        misspelt = f"{owner}.type" not in parset and difflib.get_close_matches(key, known, 1, 0.85)
        if strict or misspelt or not dot or owner in ("msin", "msout"):
            raise unknown_key(key, known)
        if our_steps(parset) == step_names(parset) and parset.get("checkparset") != "-1":
            log.warning("%s is not used, since %s is not in steps.", key, owner)


def read_task(parset: Mapping[str, str], prefix: str, parset_file: str | None = None) -> Task:
    """The task of the step whose keys start with `prefix`."""
    keys = {key[len(prefix) :]: text for key, text in parset.items() if key.startswith(prefix)}
    if keys.get("python.class") == "DDECal":
        keys = ddecal.DEFAULTS | keys
    return make_task(
        {key: text for key, text in keys.items() if key not in STEP_KEYS},
        parset,
        prefix,
        parset_file,
    )


def make_task(
    keys: dict[str, str], host: Mapping[str, str], prefix: str = "", parset_file: str | None = None
) -> Task:
    settings = read_settings(keys, prefix)
    if settings.usemodelcolumn and not settings.modeldatacolumns:
        keys = keys | {"modeldatacolumns": f"[{host.get('msin.modelcolumn', 'MODEL_DATA')}]"}
        settings = read_settings(keys, prefix)
    if settings.solutions:
        from .inherited import with_inherited

        keys = with_inherited(keys, Path(input_names(host)[0]), settings)
        settings = read_settings(keys, prefix)
    if not (settings.sourcedb or settings.modeldatacolumns or settings.reusemodel):
        raise SettingsError(f"{prefix}sourcedb is missing. Name the sky model.")
    ms = Path(input_names(host)[0])
    if not ms.is_dir() and not any(letter in str(ms) for letter in "*?["):
        raise SettingsError(f"msin: the MeasurementSet {ms} does not exist.")
    inputs = [Path(name) for name in (settings.sourcedb, settings.clusterfile, parset_file) if name]
    inputs += [Path(settings.solutions)] if settings.solutions else []
    inputs += map(Path, applycal.files(settings.applycal))
    inputs += [Path(settings.initialsolutions_h5parm)] if settings.initialsolutions_h5parm else []
    if (output := host.get("msout.datacolumn")) in settings.modeldatacolumns:
        raise SettingsError(f"msout.datacolumn = {output} would overwrite a model column.")
    h5parm = Path(settings.h5parm or ms / "instrument.h5").absolute()
    check_output(h5parm, f"{prefix}h5parm", inputs)
    skymodel = Path(settings.skymodelout or h5parm.with_suffix(".clusters.skymodel")).absolute()
    if not settings.skymodelout and _is_among(skymodel, inputs):
        skymodel = h5parm.with_suffix(".reclustered.skymodel")
    check_output(skymodel, f"{prefix}skymodelout", [*inputs, h5parm])
    if settings.facetsout:
        check_output(Path(settings.facetsout), f"{prefix}facetsout", [*inputs, h5parm, skymodel])
    if ".h5" not in h5parm.name and not settings.solutions:
        log.warning("DP3 reads an H5parm only if its name contains .h5, unlike %s.", h5parm.name)
    threads = value_of(host, "numthreads", _whole, 0) or allowed_threads()
    progress = value_of(host, "showprogress", parse_bool, True)
    column = host.get("msin.datacolumn", "DATA")
    return Task(
        settings, keys, h5parm, skymodel, threads, progress, column, _applied_beam(host, prefix)
    )


def _applied_beam(parset: Mapping[str, str], prefix: str) -> str:
    mode = ""
    for step in takewhile(prefix[:-1].__ne__, step_names(parset)):
        kind = parset.get(f"{step}.type", step.rstrip("0123456789")).lower()
        if kind in ("applybeam", "setbeam"):
            inverts = value_of(parset, f"{step}.invert", parse_bool, True)
            mode = parset.get(f"{step}.beammode", "default").lower() if inverts else "none"
    return mode


def make_request(host: Mapping[str, str], task: Task) -> Request:
    values: dict[str, Any] = {
        key.name: value_of(host, name, key.metadata["parse"], key.default)
        for name, key in SELECTION_KEYS.items()
    }
    selection = Selection(**values)
    for key in KEYS_FOR_DP3:
        if getattr(task.settings, key):
            raise SettingsError(f"{key} works in a DP3 parset only. Use `clustercal run`.")
    for one, other in (("starttime", "starttimeslot"), ("endtime", "ntimes")):
        if getattr(selection, one) and getattr(selection, other):
            raise SettingsError(f"Give msin.{one} or msin.{other}, not both.")
    outcolumn = host.get("msout.datacolumn") or selection.datacolumn
    return Request(find_inputs(input_names(host)), selection, outcolumn, task)


def find_inputs(names: Iterable[str]) -> tuple[Path, ...]:
    """As in DP3, a name may be a pattern."""
    paths: dict[Path, Path] = {}
    for name in names:
        found = [name] if os.path.exists(name) else sorted(glob.glob(name))
        if not found:
            raise SettingsError(f"msin: the MeasurementSet {name} does not exist.")
        paths |= {Path(path).resolve(): Path(path).absolute() for path in found}
    return tuple(paths.values())


def _is_among(path: Path, others: list[Path]) -> bool:
    return any(
        path.resolve() == other.resolve()
        or (path.exists() and other.exists() and path.samefile(other))
        for other in others
    )


def check_output(path: Path, key: str, inputs: list[Path]) -> None:
    in_a_table = path.name.startswith("table.") and path.with_name("table.dat").exists()
    if _is_among(path, inputs) or in_a_table:
        problem = "would replace another file of this job"
    elif path.exists() and not path.is_file():
        problem = "is not a regular file"
    elif not path.parent.is_dir():
        problem = "lies in a folder that does not exist"
    elif not os.access(path.parent, os.W_OK):
        problem = "lies in a folder that cannot be written"
    else:
        return
    raise SettingsError(f"{key}: {path} {problem}. Choose another name.")
