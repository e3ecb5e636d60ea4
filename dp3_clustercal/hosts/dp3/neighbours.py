"""The other steps of a parset, and what they mean for ours."""

from __future__ import annotations

import os
from collections.abc import Mapping

from ...errors import SettingsError
from ...formats.values import parse_list, value_of
from ...job.steps import step_names, step_types, updates_input
from ...job.task import Task

OUR_SELECTIONS = ("msin.field", "msin.scan")  # DP3 has no such keys
OUTPUT_TYPES = ("out", "output", "msout")
HARMLESS_TYPES = ("counter", "count")  # they change neither data nor flags


def updated_column(parset: Mapping[str, str], step: str) -> str | None:
    """The column of the input MS in which the step's output ends up, if any."""
    types, passed, in_input = step_types(parset), step not in step_names(parset), True
    for name, kind in types.items():
        passed |= name == step
        if kind in OUTPUT_TYPES:
            in_input = in_input and updates_input(parset, name)
            if passed and in_input:
                return _column(parset, name)
    ends_with_output = bool(types) and list(types.values())[-1] in OUTPUT_TYPES
    return _column(parset, "msout") if updates_input(parset) and not ends_with_output else None


def _column(parset: Mapping[str, str], output: str) -> str:
    return parset.get(f"{output}.datacolumn") or parset.get("msin.datacolumn", "DATA")


def restore_obstacle(parset: Mapping[str, str], step: str) -> str:
    """Why adding our model back would not give the data as they were."""
    types = step_types(parset)
    others = [s for s in types if s != step and types[s] not in HARMLESS_TYPES + OUTPUT_TYPES]
    return f"other DP3 steps ({', '.join(others)}) ran with it" if others else ""


def extra_columns(parset: Mapping[str, str]) -> list[str]:
    return value_of(parset, "msin.extradatacolumns", parse_list, [])


def check_neighbours(parset: Mapping[str, str], prefix: str, task: Task) -> None:
    """DP3's steps open their files at the start, when ours are still those of an older run."""
    for key in OUR_SELECTIONS:
        if key in parset:
            raise SettingsError(
                f"DP3 has no key {key}. It works with `clustercal run`, our step alone and msout=."
            )
    if missing := set(task.settings.modeldatacolumns) - set(extra_columns(parset)):
        line = f"msin.extradatacolumns=[{','.join([*extra_columns(parset), *sorted(missing)])}]"
        raise SettingsError(f"{prefix}modeldatacolumns needs this line in the parset: {line}")
    ours = {os.path.realpath(path) for path in (task.h5parm, task.skymodel)}
    others = tuple(f"{step}." for step in step_names(parset) if f"{step}." != prefix)
    for key, text in parset.items():
        if key.startswith(others) and text and os.path.realpath(text) in ours:
            raise SettingsError(
                f"{key} names {text}, which step {prefix[:-1]} writes only when DP3 ends. "
                "Use that file in a second DP3 run, or give one of the two another name."
            )
