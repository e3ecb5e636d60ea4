"""The guard against subtracting a model twice."""

from __future__ import annotations

import logging
from pathlib import Path

from ..errors import DataError
from ..job.stages import Job
from .kept import keep_replaced
from .records import APPLIED, UNFINISHED, Record

log = logging.getLogger(__name__)


def admit(new: Record, records: list[Record], job: Job, ms: Path) -> None:
    """The last step before a run writes: the guard, and saving what older runs' restores need."""
    if not job.settings.subtractagain:
        _guard(new, records, ms)
    keep_replaced(records, job.task, ms)


def _guard(new: Record, records: list[Record], ms: Path) -> None:
    """Refuse to subtract a model in place from data that it is already gone from."""
    for old in reversed(records):
        same = new.model and old.model == new.model
        spent = old.corrected >= 0 and APPLIED in new.files and _gains_of(old) == _gains_of(new)
        if not (same or spent) or old.column != new.source or not old.extent.overlaps(new.extent):
            continue
        how = "was subtracted" if old.state != UNFINISHED else "was partly subtracted"
        fact = f"This sky model {how} from column {old.column} of {ms} on {old.date[:10]}"
        verb = "subtracted" if same else "applied"
        if not same:
            fact = f"Column {old.column} of {ms} was corrected with these gains on {old.date[:10]}"
        if new.column != new.source:
            log.warning("%s, so %s will have it %s twice.", fact, new.column, verb)
            return
        raise DataError(
            f"{fact}. To undo that, run `clustercal restore {ms}`. "
            "To subtract it once more, set the step's key subtractagain=true."
        )


def _gains_of(record: Record) -> str:
    return record.files.get(APPLIED, record.files.get("H5parm", {})).get("sha256", "")
