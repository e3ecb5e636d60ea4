"""Copies, inside the MS, of the files that a restore needs and a later run replaces."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import DataError
from ..files import whole_file
from ..job.task import Task
from .records import FINISHED, KEPT, Record


def keep_replaced(records: Sequence[Record], task: Task, ms: Path) -> None:
    """Only for runs in place: any other left its input as it was."""
    replaced = (task.h5parm.resolve(), task.skymodel.resolve())
    for record in records:
        if record.state != FINISHED or record.source != record.column or not record.changes_data:
            continue
        for kind in record.files.keys() & {"H5parm", "clustered model"}:
            with suppress(DataError):  # it is lost already
                if (path := record.find(kind, ms)).resolve() in replaced:
                    copy = record.kept(kind, ms)
                    copy.parent.mkdir(parents=True, exist_ok=True)
                    with whole_file(copy) as draft:
                        shutil.copyfile(path, draft)


def drop_unneeded(records: Sequence[Record], ms: Path) -> None:
    needed = {record.kept(kind, ms).parent for record in records for kind in record.files}
    for folder in set((ms / KEPT).glob("*")) - needed:
        shutil.rmtree(folder)
    with suppress(OSError):  # absent, or still in use
        (ms / KEPT).rmdir()
