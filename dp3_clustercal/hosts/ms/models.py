"""Columns of the MS that serve as the model of a direction: `modeldatacolumns`."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...errors import DataError
from ...observation import GivenModel
from .columns import check_column
from .index import Index
from .tables import Table

ROWS_HASHED = 200


def describe(ms: Table, names: Sequence[str], centre_rad: tuple[float, float]) -> tuple:
    """A hash of some rows tells one model from another, for the guard and for `restore`."""
    models = []
    for name in names:
        check_column(ms, name, "modeldatacolumns", ("complex",))
        digest = hashlib.sha256()
        for row in np.unique(np.linspace(0, ms.nrows() - 1, ROWS_HASHED).astype(int)).tolist():
            if not ms.iscelldefined(name, row):
                raise DataError(f"modeldatacolumns: column {name} of {ms.name()} is empty.")
            digest.update(ms.getcell(name, row).tobytes())
        models.append(GivenModel(name, name, centre_rad, digest.hexdigest()))
    return tuple(models)


def with_models(ms: Table, index: Index, names: Sequence[str]) -> Index:
    models = describe(ms, names, next(iter(index.centres_rad.values())))
    return replace(index, observation=replace(index.observation, models=models))
