"""Which host can run a parset, and whether all its keys have a reader."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Mapping

from ..errors import SettingsError
from ..job.steps import our_steps, step_names, updates_input
from ..settings import KEYS, Trait, keys_with, read_settings, unknown_key
from .ms.request import SELECTION_KEYS

log = logging.getLogger(__name__)

STEP_CLASSES = ("ClusterCal", "DDECal")
HOST_KEYS = (
    *SELECTION_KEYS,
    *("msin", "msin.name", "msout", "msout.name", "msout.datacolumn", "steps", "numthreads"),
    "msin.modelcolumn",
    *("showprogress", "showtimings", "showcounts", "checkparset", "verbosity"),
    *("time_logging", "memory_logging"),
)
# The keys of DP3's reader and writer that the casacore host lacks.
_READER = """autoweight extradatacolumns flagcolumn forceautoweight missingdata orderms sort
timetolerance useflag"""
_WRITER = """antennacompression chunkduration clusterdesc copycorrecteddata copymodeldata
flagcolumn flush overwrite scalarflags storagemanager.sisco_mode
storagemanager storagemanager.databitrate storagemanager.deflate_level storagemanager.distribution
storagemanager.disttruncation storagemanager.name storagemanager.normalization
storagemanager.predict_level storagemanager.weightbitrate tilenchan tilesize uvwcompression vdsdir
weightcolumn writefullresflag"""
DP3_KEYS = (
    *(f"msin.{key}" for key in _READER.split()),
    *(f"msout.{key}" for key in _WRITER.split()),
)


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
    for key in keys_with(Trait.DP3_ONLY):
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


def check_other_keys(parset: Mapping[str, str]) -> None:
    """Refuse keys that nobody reads. Those of a step that is not in `steps` get a warning."""
    steps = tuple(f"{step}." for step in step_names(parset))
    known = [*HOST_KEYS, *DP3_KEYS, *(f"{s}.{k}" for s in our_steps(parset) for k in KEYS)]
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
