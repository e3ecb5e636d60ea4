"""The journal, which lets a run or a restore go on after being killed at any moment.

An interval is committed in this order, so that the MS never holds what the journal cannot explain:

1. Its gains and new flags are appended to the spool.
2. For each piece of its rows: the new values are saved, and the cursor says so; they are written
   to the MS and flushed; the cursor moves past them.

After a kill, saved rows are written again. The rest of that interval is still untouched, and gets
the spooled gains. docs/formats.md describes the files.
"""

from __future__ import annotations

import json
import os
import shutil
import struct
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ...errors import DataError
from ...files import whole_file, write_all
from ...job.spool import Spool
from ...safety.lock import HEADER, JOURNAL
from ...safety.records import Record
from .rows import Block, Rows

LAYOUT_VERSION = 1
SAVED_BYTES = 64 << 20  # the most visibilities that the journal ever holds
POSITION = struct.Struct("<3Q")  # interval, rows of it that are done, rows saved after those
RUN, RESTORE = "run", "restore"


class Journal(ExitStack):
    """`record` is None unless a run or a restore is unfinished."""

    def __init__(self, ms: Path) -> None:
        super().__init__()
        self.ms, self.folder = ms, ms / JOURNAL
        self.skymodel = self.folder / "clusters.skymodel"
        self._header = self.folder / HEADER
        self.record: Record | None = None
        self.identity, self.new_column = "", False
        if self._header.exists():
            header = json.loads(self._header.read_text())
            if header["layout"] != LAYOUT_VERSION:
                raise DataError(
                    f"{self.folder} was left by dp3_clustercal {header['record']['version']}. "
                    "Finish or restore the run with that version."
                )
            self.record = Record.from_dict(header["record"])
            self.identity, self.new_column = header["identity"], header["new_column"]

    @property
    def restoring(self) -> bool:
        return self.record is not None and (self.folder / f"{RESTORE}.cursor").exists()

    @property
    def touched_data(self) -> bool:
        """False as long as no visibility or flag can have been written."""
        spool = self.folder / "results"
        return self.restoring or (spool.exists() and len(self.spool()) > 0)

    def clear(self) -> None:
        """Make the folder new and empty."""
        self.remove()
        self.folder.mkdir()

    def begin(self, record: Record, identity: str = "", new_column: bool = False) -> None:
        header = {"layout": LAYOUT_VERSION, "identity": identity, "new_column": new_column}
        with whole_file(self._header) as draft:
            draft.write_text(json.dumps(header | {"record": asdict(record)}))
        self.record, self.identity, self.new_column = record, identity, new_column

    def remove(self) -> None:
        self.close()
        self._header.unlink(missing_ok=True)
        self.record = None
        if self.folder.exists():
            shutil.rmtree(self.folder)

    def spool(self) -> Spool:
        return Spool(self._open("results"))

    def writer(self, phase: str, rows: Rows, column: str, save: bool) -> Writer:
        """`save` may be false if the input survives the writing."""
        saved = self._open("rows") if save else None
        return Writer(self._open(f"{phase}.cursor"), saved, rows, column)

    def _open(self, name: str) -> BinaryIO:
        handle = os.open(self.folder / name, os.O_RDWR | os.O_CREAT, 0o666)
        return self.enter_context(os.fdopen(handle, "r+b"))


class Writer:
    """Writes the intervals to a column in their order, each row exactly once."""

    def __init__(self, cursor: BinaryIO, saved: BinaryIO | None, rows: Rows, column: str) -> None:
        self._cursor, self._saved, self._rows, self._column = cursor, saved, rows, column
        stored = os.pread(cursor.fileno(), POSITION.size, 0)
        position = POSITION.unpack(stored) if len(stored) == POSITION.size else (0, 0, 0)
        self.interval, self._done, self._in_flight = position

    def write(self, block: Block) -> None:
        """Write the current interval, but for what an earlier attempt has written of it."""
        data = block.interval.data
        step = max(1, SAVED_BYTES // max(1, data[:1].nbytes))
        while self._done < len(data):
            piece = slice(self._done, self._done + (self._in_flight or step))
            if self._saved is not None and self._in_flight:
                self._saved.seek(0)
                stored = self._saved.read(data[piece].nbytes)
                data[piece] = np.frombuffer(stored, data.dtype).reshape(data[piece].shape)
            elif self._saved is not None:
                write_all(self._saved, data[piece].view(np.uint8).data, 0)
                self._move(self.interval, self._done, len(data[piece]))
            self._rows.write(self._column, block.rows[piece], data[piece])
            self._rows.ms.flush(recursive=False)
            self._move(self.interval, self._done + len(data[piece]), 0)
        self._move(self.interval + 1, 0, 0)

    def _move(self, *position: int) -> None:
        write_all(self._cursor, POSITION.pack(*position), 0)
        self.interval, self._done, self._in_flight = position
