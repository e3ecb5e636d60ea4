"""Finding the sources and the cluster that `keep`, `separate` and `correct` name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..errors import SettingsError, SkyModelError
from ..formats.targets import Circle, Target
from ..formats.text import shown
from ..settings import Settings
from .model import Clusters, SkyModel
from .names import KEPT_PREFIX, matches
from .sphere import unit_vectors


def kept_sources(sky: SkyModel, settings: Settings) -> np.ndarray:
    """(source,) bool: those that stay in the data, by `keep` or by SAGECal's cluster file."""
    kept = np.array([patch.startswith(KEPT_PREFIX) for patch in sky.patch], bool)
    for target in settings.keep:
        kept |= _sources(sky, target, "keep")
    return kept


def set_apart(sky: SkyModel, settings: Settings) -> tuple[SkyModel, np.ndarray]:
    """The model with a patch for each cluster that is not ours to choose, and their sources.

    Named patches stay as they are. A circle's sources make one new patch, and so do those of a
    `keep` pattern that have no patch. Where a circle cuts a named patch, `split_kept` follows.
    """
    patch = sky.patch.copy()
    apart = np.array([name.startswith(KEPT_PREFIX) for name in patch], bool)
    for pattern in settings.separate:
        apart |= _sources(sky, pattern, "separate")
    for target in sorted(settings.keep, key=lambda target: isinstance(target, Circle)):
        chosen = _sources(sky, target, "keep") & ~apart
        loose = chosen if isinstance(target, Circle) else chosen & (sky.patch == sky.name)
        if isinstance(target, Circle) or loose.sum() > 1:
            patch[loose] = _unused("kept", patch)
        apart |= chosen
    return replace(sky, patch=patch), apart


def split_kept(
    sky: SkyModel, groups: Sequence[Sequence[str]], kept: np.ndarray
) -> tuple[SkyModel, list[list[str]]]:
    """Move kept sources out of directions that are subtracted, into new ones at the end."""
    patch, result, added = sky.patch.copy(), [list(group) for group in groups], []
    holders, others = set(patch[kept]), set(patch[~kept])
    for group in result:
        if holders.intersection(group) and others.intersection(group):
            members = set(group)
            name = _unused(f"{group[0]}_kept", patch)
            patch[kept & np.array([old in members for old in patch])] = name
            group[:] = [old for old in group if old in others]
            added.append([name])
    return replace(sky, patch=patch), result + added


def towards(targets: Sequence[Target], clusters: Clusters, sky: SkyModel) -> int:
    """The cluster that `correct` names, or -1 without that key. `sky` is the input model."""
    found = {_cluster_of(target, clusters, sky) for target in targets}
    if len(found) > 1:
        raise SettingsError("correct names several directions, but data can be corrected for one.")
    return found.pop() if found else -1


def _cluster_of(target: Target, clusters: Clusters, sky: SkyModel) -> int:
    if isinstance(target, Circle):
        return int((clusters.centre_vectors @ _vector(target)).argmax())
    for number, patches in enumerate(clusters.patches):
        if target in patches:
            return number
    names = {target} if target in set(sky.name) - set(sky.patch) else set()
    names = names or set(sky.name[_sources(sky, target, "correct")])
    holders = np.unique(clusters.label[[name in names for name in clusters.sky.name]])
    if len(holders) != 1:
        raise SettingsError(
            f"correct = {shown(target)} lies in {len(holders)} of the directions, and not in one. "
            "Name a source or a position, or list that patch in separate or keep."
        )
    return int(holders[0])


def _sources(sky: SkyModel, target: Target, key: str) -> np.ndarray:
    if isinstance(target, Circle):
        chord = np.linalg.norm(sky.unit_vectors - _vector(target), axis=1)
        distance = 2 * np.arcsin(np.minimum(chord / 2, 1))
        if distance.min() > target.radius_rad:
            raise SkyModelError(
                f"{key}: the circle holds no source. The nearest is "
                f"{np.degrees(distance.min()):.3g} deg from its centre."
            )
        return distance <= target.radius_rad
    found = set(matches(target, dict.fromkeys(sorted(set(sky.patch))), f"{key}: the name"))
    return np.array([patch in found for patch in sky.patch], bool)


def _vector(place: Circle) -> np.ndarray:
    return unit_vectors(np.array(place.ra_rad), np.array(place.dec_rad))


def _unused(stem: str, patches: np.ndarray) -> str:
    name, copy, taken = stem, 1, set(patches)
    while name in taken:
        copy += 1
        name = f"{stem}{copy}"
    return name
