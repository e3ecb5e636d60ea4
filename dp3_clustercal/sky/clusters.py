"""From a sky model and the clustering keys to the directions that are solved for."""

from __future__ import annotations

import fnmatch
import logging
import re
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches

import numpy as np

from ..errors import SettingsError, SkyModelError
from ..formats.text import shown
from ..settings import Settings
from .clustering import hierarchy, kmeans
from .model import Clusters, SkyModel
from .names import KEPT_PREFIX, MAX_DIRECTION_BYTES, safe_patch_names
from .sphere import centroids, ra_dec, usable_weights

log = logging.getLogger(__name__)

Groups = Sequence[Sequence[str]]
_MAX_ALTERNATIVES = 10_000


def make_clusters(
    sky: SkyModel, settings: Settings, freq_hz: float, weight: np.ndarray | None = None
) -> Clusters:
    """Group the sources as `clustering`, `nclusters` and `directions` say.

    `weight` (source,) defaults to the absolute flux at `freq_hz`.
    """
    if not len(sky):
        raise SkyModelError("The sky model holds no sources.")
    weight = flux_weights(sky, freq_hz) if weight is None else weight
    if settings.directions:
        return _from_patches(sky, _select(sky, settings.directions), weight)
    if settings.clustering == "patches":
        return _from_patches(sky, [[patch] for patch in sorted(set(sky.patch))], weight)
    free = np.array([not patch.startswith(KEPT_PREFIX) for patch in sky.patch])
    if settings.clustering == "none":
        patch = np.where(free, sky.name, KEPT_PREFIX + sky.name)
        patch = np.array(safe_patch_names(patch), object)
        return _from_patches(replace(sky, patch=patch), [[name] for name in patch], weight)
    label = np.zeros(len(sky), np.intp)
    if free.any():
        label[free] = _cluster(sky.unit_vectors[free], weight[free], settings)
    return clusters_from_labels(sky, label, weight)


def flux_weights(sky: SkyModel, freq_hz: float) -> np.ndarray:
    """|I| in Jy at one frequency, (source,)."""
    weight = np.abs(sky.flux_at(np.array([float(freq_hz)]))[:, 0])
    for row in np.flatnonzero(~np.isfinite(weight)):
        raise SkyModelError(
            f"Source {shown(sky.name[row])} has no finite flux at {freq_hz / 1e6:g} MHz. "
            "Check its SpectralIndex, LogarithmicSI and ReferenceFrequency (Hz)."
        )
    return weight


def _cluster(vectors: np.ndarray, weight: np.ndarray, settings: Settings) -> np.ndarray:
    count = settings.nclusters
    if count is None:
        raise SettingsError("nclusters needs a number here: `auto` chooses from visibilities.")
    if settings.clustering == "kmeans":
        label = kmeans(vectors, weight, count)
    else:
        label = hierarchy(vectors, weight, count).finest
    if (made := label.max() + 1) < count:
        log.warning("nclusters = %d, but the sources have only %d distinct positions.", count, made)
    return label


def clusters_from_labels(sky: SkyModel, label: np.ndarray, weight: np.ndarray) -> Clusters:
    """One new patch per label, numbered from the brightest down.

    Patches that are to stay in the data keep their sources, and come last.
    """
    free = np.array([not patch.startswith(KEPT_PREFIX) for patch in sky.patch])
    _, index = np.unique(label[free], return_inverse=True)
    order = np.argsort(-np.bincount(index, np.abs(weight[free])), kind="stable")
    names = [f"cluster{rank:0{len(str(len(order) - 1))}d}" for rank in range(len(order))]
    patch = sky.patch.copy()
    patch[free] = np.array(names, object)[np.argsort(order)[index]]
    groups = [[name] for name in names + sorted(set(patch[~free]))]
    return _from_patches(replace(sky, patch=patch), groups, weight)


def clusters_from_names(sky: SkyModel, names: Sequence[str]) -> Clusters:
    """The clusters that an H5parm's direction names, such as `[a,b]`, pick from a model.

    The centres are weighted by the catalogue's fluxes, as no frequency is at hand.
    """
    patterns = [name.removeprefix("[").removesuffix("]").split(",") for name in names]
    groups = _select(sky, [[pattern.strip() for pattern in group] for group in patterns])
    return _assemble(sky, groups, sky.stokes_jy[:, 0])


def _from_patches(sky: SkyModel, groups: Groups, weight: np.ndarray) -> Clusters:
    """Rename or merge patches until every direction's name is safe and fits an H5parm."""
    used = [patch for group in groups for patch in group]
    safe = dict(zip(used, safe_patch_names(used), strict=True))
    if changed := [patch for patch in used if safe[patch] != patch]:
        example = f"{shown(changed[0])} is now {safe[changed[0]]!r}"
        log.info("%d patch name(s) do not suit DP3 or an H5parm: %s.", len(changed), example)
    taken, renamed = set(safe.values()), []
    for group in groups:
        names = [safe[patch] for patch in group]
        if len({name.startswith(KEPT_PREFIX) for name in names}) > 1:
            raise SettingsError(
                f"The direction with {shown(group[0])} mixes patches that stay in the data "
                f"({KEPT_PREFIX}*) with others. Give them separate directions."
            )
        if len(",".join(names)) + 2 > MAX_DIRECTION_BYTES:
            merged, copy = f"{names[0][:70]}_and_{len(names) - 1}_more", 1
            names = [merged]
            while names[0] in taken:
                copy += 1
                names = [f"{merged}_{copy}"]
            taken.add(names[0])
            safe |= dict.fromkeys(group, names[0])
        renamed.append(names)
    patch = np.array([safe.get(name, "") for name in sky.patch], object)
    return _assemble(replace(sky, patch=patch), renamed, weight)


def _assemble(sky: SkyModel, groups: Groups, weight: np.ndarray) -> Clusters:
    index = {patch: number for number, group in enumerate(groups) for patch in group}
    label = np.array([index.get(patch, -1) for patch in sky.patch], np.intp)
    rows = np.flatnonzero(label >= 0)
    sky, label = sky.take(rows), label[rows]
    centres = centroids(sky.unit_vectors, usable_weights(weight[rows]), label)
    subtract = np.array([not group[0].startswith(KEPT_PREFIX) for group in groups])
    return Clusters(sky, label, tuple(map(tuple, groups)), ra_dec(centres), subtract)


def _select(sky: SkyModel, directions: Groups) -> list[list[str]]:
    """The patches that each direction's patterns match."""
    patches = dict.fromkeys(sorted(set(sky.patch)))
    owner: dict[str, int] = {}
    groups = []
    for number, patterns in enumerate(directions, 1):
        group = list(dict.fromkeys(p for pattern in patterns for p in _matches(pattern, patches)))
        if not group:
            raise SettingsError(f"Direction {number} names no patch.")
        for patch in group:
            if owner.setdefault(patch, number) != number:
                raise SettingsError(
                    f"Patch {shown(patch)} is in directions {owner[patch]} and {number}, so it "
                    "would be subtracted twice. Keep it in one."
                )
        groups.append(group)
    return groups


def _matches(pattern: str, patches: dict[str, None]) -> list[str]:
    """Glob as DP3 does, with *, ?, [a-z], [^a] and {a,b}; failing that, take the name literally."""
    found: set[str] = set()
    if re.search(r"[*?\[{]", pattern):
        for plain in _alternatives(pattern.replace("[^", "[!")):
            found.update(patch for patch in patches if fnmatch.fnmatchcase(patch, plain))
    if not found and pattern not in patches:
        near = get_close_matches(pattern[:100], list(patches)[:10_000], n=1)
        some = ", ".join(map(shown, list(patches)[:5]))
        hint = f"Did you mean {shown(near[0])}?" if near else f"Its patches begin with {some}."
        raise SkyModelError(f"The direction {shown(pattern)} matches no patch of the model. {hint}")
    return sorted(found) or [pattern]


def _alternatives(pattern: str) -> list[str]:
    done, waiting = [], [pattern]
    for _ in range(_MAX_ALTERNATIVES):
        text = waiting.pop()
        if match := re.search(r"\{([^{}]*)}", text):
            waiting += [
                text[: match.start()] + x + text[match.end() :] for x in match[1].split(",")
            ]
        else:
            done.append(text)
        if not waiting:
            return done
    raise SettingsError(f"The direction {shown(pattern)} has too many alternatives in braces.")
