"""What is left of our safety when DP3 does the writing: the lock, the guard and a record."""

from __future__ import annotations

import weakref
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from ...errors import DataError
from ...job.stages import Job
from ...safety.guard import admit
from ...safety.lock import has_journal, sole_writer
from ...safety.records import Extent, Record, leave_pending
from ..facts import Facts

CUT_SHORT = "DP3 did not end normally, so it is not known which time slots it wrote"


class _Lock:
    """Shared by the steps of one parset, and held until DP3 has destroyed them all."""

    held: ClassVar[weakref.WeakValueDictionary[Path, _Lock]] = weakref.WeakValueDictionary()

    def __init__(self, ms: Path) -> None:
        stack = ExitStack()
        stack.enter_context(sole_writer(ms))
        weakref.finalize(self, stack.close)
        self.held[ms] = self


class Safeguard:
    def __init__(self, ms: Path, source: str, column: str, obstacle: str) -> None:
        self._ms, self._source, self._column, self._obstacle = ms, source, column, obstacle
        self._lock = _Lock.held.get(ms) or _Lock(ms)
        if has_journal(ms):
            raise DataError(
                f"{ms} has an unfinished run. Repeat that command to finish it, or undo it with "
                f"`clustercal restore {ms}`."
            )

    def admit(self, job: Job, info: Any, facts: Facts) -> None:
        """Refuse a second subtraction. This changes no table."""
        mask = np.zeros((info.n_antenna,) * 2, bool)
        mask[info.first_antenna_indices, info.second_antenna_indices] = True
        channels = [info.start_channel, info.start_channel + info.n_channels]
        spans_s = [[info.first_time, info.last_time]]
        extent = Extent(facts.band, channels, spans_s, len(mask), Extent.pack(mask | mask.T))
        self._record = replace(
            Record.of(job, self._ms, self._source, self._column, extent), host="DP3"
        )
        admit(self._record, facts.records, job, self._ms)

    def before_writing(self, until_s: float) -> None:
        """Extend the record over the slots that are about to be passed on."""
        extent = self._record.extent
        extent = replace(extent, spans_s=[[extent.spans_s[0][0], until_s]])
        self._record = replace(self._record, extent=extent, obstacle=CUT_SHORT)
        leave_pending(self._ms, self._record)

    def finish(self, job: Job, h5parm: Path) -> None:
        record = self._record.finished(job, self._ms, h5parm)
        leave_pending(self._ms, replace(record, obstacle=self._obstacle))
