"""All the directions of a job: the sky model's clusters, then the models given as visibilities."""

from collections.abc import Sequence

import numpy as np

from ..errors import SettingsError
from ..observation import GivenModel
from ..settings import Settings
from .clusters import clusters_from_names, make_clusters
from .model import Clusters, SkyModel
from .names import safe_patch_names


def make_directions(
    sky: SkyModel,
    settings: Settings,
    freq_hz: float,
    weight: np.ndarray | None,
    models: Sequence[GivenModel],
) -> Clusters:
    predicted = make_clusters(sky, settings, freq_hz, weight) if len(sky) or not models else None
    return _with_models(predicted, sky, models)


def directions_from_names(
    sky: SkyModel, names: Sequence[str], models: Sequence[GivenModel]
) -> Clusters:
    predicted = names[: len(names) - len(models)]
    return _with_models(clusters_from_names(sky, predicted) if predicted else None, sky, models)


def _with_models(
    clusters: Clusters | None, sky: SkyModel, models: Sequence[GivenModel]
) -> Clusters:
    if clusters is None:
        clusters = Clusters(sky, np.zeros(0, np.intp), (), np.zeros((0, 2)), np.zeros(0, bool))
    if not models:
        return clusters
    patches = clusters.patches + tuple((n,) for n in safe_patch_names([m.label for m in models]))
    if len(set(patches)) < len(patches):
        raise SettingsError("A model column or a reused model has the name of a patch. Rename one.")
    return Clusters(
        clusters.sky,
        clusters.label,
        patches,
        np.concatenate([clusters.centre_rad, [model.centre_rad for model in models]]),
        np.append(clusters.subtract, np.ones(len(models), bool)),
    )
