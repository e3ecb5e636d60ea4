"""Changing an MS under the journal: what a run and a restore have in common."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from ...errors import DataError, Interrupted
from ...job.flags import flag_mask
from ...safety.lock import sole_writer
from ...safety.records import Record, pending, with_record
from . import headers
from .history import add_history, read_records, write_records
from .journal import Journal, Writer
from .rows import Block, Rows
from .tables import Table, open_ms

GO_ON = "The same command goes on from here, and `clustercal restore {}` undoes what was done."


@contextmanager
def updating(path: Path) -> Iterator[tuple[Table, Journal]]:
    """The MS, locked, mended and open for writing. A failure says how to go on."""
    if not (path / "table.dat").is_file():
        raise DataError(f"{path} is not a MeasurementSet: it has no table.dat.")
    with sole_writer(path), Journal(path) as journal:
        headers.repair(path, journal.folder)
        if (earlier := journal.record) is None:
            journal.remove()  # what may be left of one that was being made or removed
        try:
            with open_ms(path, write=True) as ms:
                yield ms, journal
        except (OSError, DataError) as error:
            with suppress(OSError):
                headers.repair(path, journal.folder)
            failed_write = isinstance(error, OSError) or error.__cause__ is not None
            advised = GO_ON.partition(",")[0] in str(error)  # for another subband
            if (
                advised
                or journal.record is None
                or (journal.record is earlier and not failed_write)
            ):
                raise
            raise DataError(f"{str(error).rstrip('.')}. {GO_ON.format(path)}") from error


def interrupted(path: Path, done: int, total: int) -> Interrupted:
    return Interrupted(f"Stopped after {done} of {total} intervals. {GO_ON.format(path)}")


def commit(writer: Writer, rows: Rows, block: Block, flags: np.ndarray, value: bool) -> int:
    """Set or clear the table's flags, and write the block. Returns how many flags changed."""
    changed = 0
    if len(flags) and len(block.rows):
        changed = rows.change_flags(block.rows, flag_mask(flags, block.interval), value)
        rows.ms.flush(recursive=False)
    writer.write(block)
    return changed


def put_record(ms: Table, journal: Journal, record: Record, action: str = "") -> None:
    _store(ms, journal, with_record(read_records(ms), record), record, action)


def drop_record(ms: Table, journal: Journal, record: Record, action: str = "") -> None:
    _store(ms, journal, [old for old in read_records(ms) if old.id != record.id], record, action)


def _store(ms: Table, journal: Journal, records: list[Record], record: Record, action: str) -> None:
    path = journal.ms
    headers.save_headers(path, journal.folder)
    with headers.history_saved(path, journal.folder):
        write_records(ms, records)
        if action:
            add_history(ms, record, action)


def adopt_pending(path: Path) -> None:
    """Move the records that DP3 steps left as files into the MS's keywords and HISTORY."""
    with updating(path) as (ms, journal):
        if journal.record is None and (records := list(pending(path).values())):
            journal.clear()
            _store(ms, journal, read_records(ms), records[-1], "")
            journal.remove()
