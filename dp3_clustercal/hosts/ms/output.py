"""The writing side of a run, in one MS: admitting the run, its journal, its column, its record."""

from __future__ import annotations

import logging
import shutil
from dataclasses import replace

from ...errors import DataError
from ...job.flags import flag_mask
from ...job.stages import Job
from ...safety.guard import admit
from ...safety.records import FINISHED, Record, model_hash
from ...safety.share import Share
from . import columns, headers
from .history import read_records
from .index import reselect
from .journal import RUN, Journal
from .request import Request
from .rows import Rows
from .subbands import Subband
from .update import drop_record, put_record

log = logging.getLogger(__name__)


class Output:
    record: Record

    def __init__(self, subband: Subband, journal: Journal, request: Request) -> None:
        self.journal, self.rows, self._request = journal, subband.rows, request
        self._path, self._ms, self._index = subband.path, subband.ms, subband.index
        columns.check_output(self._ms, request.outcolumn)

    def run_to_resume(self, identity: str) -> Record | None:
        """Another job may replace an unfinished one only if that left its input intact."""
        journal, record, path = self.journal, self.journal.record, self._path
        if record is None:
            return None
        if journal.restoring:
            raise DataError(
                f"A restore is unfinished. Run `clustercal restore {path}` again first."
            )
        lost_output = record.column not in self._ms.colnames() and journal.touched_data
        if journal.identity == identity and not lost_output:
            return record
        self.require_intact_input()
        return None

    def require_intact_input(self) -> None:
        record, path = self.journal.record, self._path
        if record and record.source == record.column and self.journal.touched_data:
            keys = " ".join(f"{key}={text}" for key, text in record.keys.items())
            raise DataError(
                f"Column {record.column} of {path} is partly subtracted by an unfinished run with "
                f"other keys, data or sky model ({keys}). Run that command again to finish it, or "
                f"undo it with `clustercal restore {path}`."
            )

    def has_finished(self, run: Record) -> bool:
        return any(old.id == run.id and old.state == FINISHED for old in read_records(self._ms))

    def admit(self, job: Job, run_id: str, share: Share | None) -> None:
        """The last checks before the table is written."""
        request, index, abandoned = self._request, self._index, self.journal.record
        source = request.selection.datacolumn
        record = Record.of(job, self._path, source, request.outcolumn, index.extent)
        if share and record.model:  # each MS knows only its own model columns
            gone = job.clusters.subtract
            record = replace(record, model=model_hash(job.clusters, gone, index.observation.models))
        self.record = replace(record, id=run_id, share=share)
        records = [r for r in read_records(self._ms) if abandoned is None or r.id != abandoned.id]
        if record.column not in self._ms.colnames():
            columns.check_room(self._ms, source, index)
        admit(self.record, records, job, self._path)

    def clear_journal(self) -> None:
        """Give up an unfinished run whose input column is intact, and take back its flags."""
        journal = self.journal
        self._new_column = self.record.column not in self._ms.colnames()
        if (old := journal.record) is not None:
            self._new_column |= journal.new_column and old.column == self.record.column
            log.info("An unfinished run into column %s is given up.", old.column)
            rows = Rows(self._ms, reselect(self._ms, old.extent))
            for entry in journal.spool():
                if len(flags := old.own_flags(entry.flags)):
                    block = rows.read(entry.span, old.source)
                    rows.change_flags(block.rows, flag_mask(flags, block.interval), False)
            drop_record(self._ms, journal, old)
        journal.clear()

    def begin_journal(self, job: Job, identity: str) -> None:
        if len(job.sky):
            shutil.copyfile(job.task.skymodel, self.journal.skymodel)
        self.journal.begin(self.record, identity, self._new_column)

    def open(self, fresh: bool) -> None:
        """Add the column if need be, and mark it as unfinished. Doing so twice does no harm."""
        ms, journal, record, index = self._ms, self.journal, self.record, self._index
        if fresh:
            headers.save_headers(journal.ms, journal.folder)
            if record.column not in ms.colnames():
                columns.check_room(ms, record.source, index)
                headers.require_room(journal.ms, journal.folder)
                columns.add_column(ms, record.column, record.source, index)
                headers.save_headers(journal.ms, journal.folder)
            empty = not ms.iscelldefined(record.column, int(index.runs["row"][0]))
            if (journal.new_column or empty) and not index.whole:
                columns.copy_column(ms, record.source, record.column)
            put_record(ms, journal, record)
        self.writer = journal.writer(RUN, self.rows, record.column, save=self._request.in_place)

    def finish(self, job: Job) -> None:
        record = self.record.finished(job, self._path, self._request.task.h5parm)
        put_record(self._ms, self.journal, record, "Calibrated")
