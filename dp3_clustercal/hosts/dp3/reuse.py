"""Handing models from one of our steps to a later one: `keepmodel` and `reusemodel`.

The visibilities travel in DP3's buffers. DP3 does not let a Python step list those, so each step
notes here what it will put there.
"""

import fnmatch
from collections.abc import Mapping, Sequence

from ...errors import SettingsError
from ...job.steps import step_names
from ...observation import GivenModel
from ...sky.model import Clusters

_KEPT: dict[str, tuple[GivenModel, ...]] = {}  # by the step's prefix


def announce(
    prefix: str, clusters: Clusters, earlier: Sequence[GivenModel], hashed: str
) -> list[str]:
    """Note a step's models, named as DDECal names them. Returns their names in the buffers."""
    labels = [group[0] for group in clusters.patches]
    names = [prefix + label for label in labels]
    for place, model in enumerate(earlier, len(names) - len(earlier)):
        names[place] = model.name if model.name != model.label else names[place]
    _KEPT[prefix] = tuple(
        GivenModel(name, label, (float(ra), float(dec)), f"{hashed} {name}")
        for name, label, (ra, dec) in zip(names, labels, clusters.centre_rad, strict=True)
    )
    return names


def forget(prefix: str) -> None:
    _KEPT.pop(prefix, None)


def reused(parset: Mapping[str, str], prefix: str, patterns: Sequence[str]) -> tuple:
    """The models of earlier steps that match, in the order of their names, as in DDECal."""
    steps = [f"{step}." for step in step_names(parset)]
    before = steps[: steps.index(prefix)] if prefix in steps else steps
    offered = {model.name: model for step in before for model in _KEPT.get(step, ())}
    names: set[str] = set()
    for pattern in patterns:
        if not (found := [name for name in offered if fnmatch.fnmatchcase(name, pattern)]):
            raise SettingsError(
                f"{prefix}reusemodel: {pattern!r} matches no model. Those come from an earlier "
                "dp3_clustercal step with keepmodel=true and no key on auto"
                + (f", such as {next(iter(offered))!r}." if offered else ".")
            )
        names.update(found)
    return tuple(offered[name] for name in sorted(names))
