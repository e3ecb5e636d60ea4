"""What a parset says around our step: the input, the output and the other steps."""

from __future__ import annotations

import os
from collections.abc import Mapping
from itertools import takewhile

from ..errors import SettingsError
from ..formats.values import parse_bool, parse_list, value_of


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


def applied_beam(parset: Mapping[str, str], prefix: str) -> str:
    """The beam that the steps before this one took out of the data, if they touched it."""
    mode, types = "", step_types(parset)
    for step in takewhile(lambda step: f"{step}." != prefix, types):
        if types[step] in ("applybeam", "setbeam"):
            inverts = value_of(parset, f"{step}.invert", parse_bool, True)
            mode = parset.get(f"{step}.beammode", "default").lower() if inverts else "none"
    return mode


def step_types(parset: Mapping[str, str]) -> dict[str, str]:
    return {s: parset.get(f"{s}.type", s.rstrip("0123456789")).lower() for s in step_names(parset)}
