"""The main job under the casacore host."""

from __future__ import annotations

import hashlib
import logging
import shutil
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from pathlib import Path

from ...errors import DataError, Interrupted
from ...formats import applycal
from ...observation import Interval
from ...results import Calibration
from ...sky.model import SkyModel
from ..applying import make_job
from ..exclusion import deferred_signals, has_journal
from ..flags import flag_mask
from ..job import Job, read_model
from ..records import Record, file_hash, guard
from ..request import Request
from ..spool import Entry
from ..timeline import Span
from . import columns, headers
from .history import read_records
from .index import Index, reselect, select
from .journal import RUN, Journal
from .models import with_models
from .rows import Block, Rows
from .tables import Table, open_ms
from .update import commit, complete_torn, drop_record, interrupted, put_record, updating

log = logging.getLogger(__name__)


def run(request: Request) -> Calibration:
    sky = read_model(request.task.settings)
    return _solve_and_write(request, sky) if request.writes else _solve_only(request, sky)


def _solve_and_write(request: Request, sky: SkyModel) -> Calibration:
    with updating(request.ms) as (ms, journal):
        index, rows = open_rows(ms, request)
        columns.check_output(ms, request.outcolumn)
        identity = _identity(request, index, sky)
        earlier = _run_to_resume(ms, journal, identity)
        with make_job(request.task, index.observation, sky) as job:
            job.choice = earlier.choice if earlier else None
            _choose(job, request, index, rows)
            job.prepare()
            record = earlier or _admit(ms, request, index, job)

            with deferred_signals() as stop:
                if not earlier:
                    _start_journal(ms, journal, record, identity, job)
                else:
                    job.begin(journal.spool())
                    log.info("Going on after the %d intervals in the journal.", len(job.spool))
                _make_output(ms, journal, record, index, fresh=not len(job.spool))
                writer = journal.writer(RUN, rows, record.column, save=request.in_place)
                complete_torn(writer, job.spool, rows, job.engine, record)

                def write(block: Block, entry: Entry) -> None:
                    commit(writer, rows, block, entry.flags, True)

                spans = index.spans(job.slots)
                _stream(job, rows, spans, record.source, write, stop.is_set)
                if len(job.spool) < len(spans):
                    raise interrupted(request.ms, len(job.spool), len(spans))
                calibration = job.finish()
                record = record.finished(job, request.ms, request.task.h5parm)
                put_record(ms, journal, record, "Calibrated")
                journal.remove()
    job.require_solutions()
    return calibration


def _solve_only(request: Request, sky: SkyModel) -> Calibration:
    if has_journal(request.ms):
        log.warning("%s has an unfinished run, so it may be partly subtracted.", request.ms)
    with open_ms(request.ms) as ms:
        index, rows = open_rows(ms, request)
        with make_job(request.task, index.observation, sky) as job:
            _choose(job, request, index, rows)
            job.prepare()
            job.begin()
            spans = index.spans(job.slots)
            with deferred_signals() as stop:
                _stream(job, rows, spans, request.selection.datacolumn, None, stop.is_set)
            if len(job.spool) < len(spans):
                raise Interrupted("Stopped. The MS is unchanged; the same command starts afresh.")
            calibration = job.finish()
    job.require_solutions()
    return calibration


def open_rows(ms: Table, request: Request) -> tuple[Index, Rows]:
    keys = request.selection
    index = with_models(ms, select(ms, keys), request.task.settings.modeldatacolumns)
    columns.check_input(ms, keys.datacolumn, index)
    return index, Rows(ms, index, columns.weight_column(ms, keys.weightcolumn, index))


def _choose(job: Job, request: Request, index: Index, rows: Rows) -> None:
    if job.must_choose:
        job.choose(read_sample(job, request, index, rows))


def read_sample(job: Job, request: Request, index: Index, rows: Rows) -> Interval | None:
    """The stretch that `auto` is chosen on, unless there are no data."""
    (sampler, slots), column, block = job.sampler(), request.selection.datacolumn, None
    for span in index.spans(slots):
        block = rows.read(span, column)
        if sampler.offer(span, block.interval):
            break
    if block is None or (best := sampler.best) is None:
        return None
    return (block if block.span is best else rows.read(best, column)).interval


def _stream(
    job: Job,
    rows: Rows,
    spans: list[Span],
    column: str,
    write: Callable[[Block, Entry], None] | None,
    stopping: Callable[[], bool],
) -> None:
    """While one interval is being solved, write the one before and read the one after."""
    solving: deque[tuple[Block, Future[Entry]]] = deque()

    def finish_oldest() -> None:
        block, future = solving.popleft()
        entry = job.keep(future)
        if write:
            with job.timed("write"):
                write(block, entry)

    job.show_progress(sum(len(span.time_s) for span in spans))
    for span in spans[len(job.spool) :]:
        with job.timed("read"):
            block = rows.read(span, column)
        if stopping():
            break
        solving.append((block, job.submit(span, block.interval)))
        if len(solving) == 2:
            finish_oldest()
    if solving:
        finish_oldest()


def _identity(request: Request, index: Index, sky: SkyModel) -> str:
    """A hash of all that decides the result. Threads, memory and file names do not."""
    names = dict.fromkeys(("sourcedb", "clusterfile", "h5parm", "skymodelout"), "")
    names |= {"facetsout": ""}
    settings = replace(request.task.settings, memory=0.0, subtractagain=False, **names)  # type: ignore[arg-type]
    keys = request.selection
    facts = (settings, index.extent, keys.datacolumn, keys.weightcolumn, request.outcolumn)
    digest = hashlib.sha256(
        repr((facts, index.observation.models)).encode() + index.number.tobytes()
    )
    known = [*applycal.files(settings.applycal), settings.solutions]
    for path in filter(Path.is_file, map(Path, known)):
        digest.update(file_hash(path).encode())
    for column in vars(sky).values():
        digest.update(
            repr(column.tolist()).encode() if column.dtype == object else column.tobytes()
        )
    return digest.hexdigest()


def _run_to_resume(ms: Table, journal: Journal, identity: str) -> Record | None:
    """Another job may take the place of an unfinished one only if that left its input intact."""
    record, path = journal.record, journal.ms
    if record is None:
        return None
    if journal.restoring:
        raise DataError(f"A restore is unfinished. Run `clustercal restore {path}` again first.")
    lost_output = record.column not in ms.colnames() and journal.touched_data
    if journal.identity == identity and not lost_output:
        return record
    if record.source == record.column and journal.touched_data:
        keys = " ".join(f"{key}={text}" for key, text in record.keys.items())
        raise DataError(
            f"Column {record.column} of {path} is partly subtracted by an unfinished run with "
            f"other keys, data or sky model ({keys}). Run that command again to finish it, or "
            f"undo it with `clustercal restore {path}`."
        )
    return None


def _admit(ms: Table, request: Request, index: Index, job: Job) -> Record:
    """The last checks before anything is written."""
    record = Record.of(
        job, request.ms, request.selection.datacolumn, request.outcolumn, index.extent
    )
    abandoned = Journal(request.ms).record
    records = [old for old in read_records(ms) if abandoned is None or old.id != abandoned.id]
    guard(record, records, request.ms, job.settings.subtractagain)
    if record.column not in ms.colnames():
        columns.check_room(ms, record.source, index)
    return record


def _start_journal(ms: Table, journal: Journal, record: Record, identity: str, job: Job) -> None:
    new_column = record.column not in ms.colnames()
    if (abandoned := journal.record) is not None:
        new_column |= journal.new_column and abandoned.column == record.column
        _abandon(ms, journal, abandoned)
    journal.clear()
    job.begin(journal.spool())
    if len(job.sky):
        shutil.copyfile(job.task.skymodel, journal.skymodel)
    journal.begin(record, identity, new_column)


def _abandon(ms: Table, journal: Journal, record: Record) -> None:
    """Take back the flags of an unfinished run whose input column is intact."""
    log.info("An unfinished run into column %s is given up.", record.column)
    rows = Rows(ms, reselect(ms, record.extent))
    for entry in journal.spool():
        if len(entry.flags):
            block = rows.read(entry.span, record.source)
            rows.change_flags(block.rows, flag_mask(entry.flags, block.interval), False)
    drop_record(ms, journal, record)


def _make_output(ms: Table, journal: Journal, record: Record, index: Index, fresh: bool) -> None:
    """Add the column if need be, and mark it as unfinished. Doing so twice does no harm."""
    if not fresh:
        return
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
