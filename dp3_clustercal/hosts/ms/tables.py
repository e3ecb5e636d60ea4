"""Opening and locking tables, with casacore's errors turned into ours."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from casacore import tables

from ...errors import DataError

Table = Any
Value = TypeVar("Value")
# A table that the caller's script has open takes on these options, so they must be automatic.
# The long interval keeps casacore from handing the lock to another program in mid-run.
LOCKING = {"option": "autonoread", "interval": 1e7}
LOCK_ATTEMPTS = 2  # a second apart: time for an idle program to let go


@contextmanager
def open_ms(path: Path, write: bool = False) -> Iterator[Table]:
    """Reading takes no lock. The caller's own script may have the table open as well."""
    if not (path / "table.dat").is_file():
        raise DataError(f"{path} is not a MeasurementSet: it has no table.dat.")
    if write and not os.access(path / "table.dat", os.W_OK):
        raise DataError(f"{path} is read-only. With subtract=false the MS is only read.")
    try:
        table = tables.table(str(path), readonly=not write, lockoptions=LOCKING, ack=False)
        try:
            if write:
                _lock(table)
            yield table
            if write:
                table.unlock()
        finally:
            with suppress(RuntimeError):  # all that matters has been flushed, or has raised
                table.unlock()
            with suppress(RuntimeError):
                table.close()
    except RuntimeError as error:
        raise DataError(f"{path}: {' '.join(str(error).split())}") from error


def _lock(table: Table) -> None:
    """Take casacore's write lock, which keeps other programs out."""
    path = table.name()
    with suppress(RuntimeError):
        table.lock(write=True, nattempts=LOCK_ATTEMPTS)
    if not table.haslock(write=True):
        raise DataError(f"Another program holds a lock on {path}. Close the MS there, or wait.")


def with_rows(ms: Table, rows: np.ndarray, use: Callable[[Table], Value]) -> Value:
    """Call `use` on a table that refers to these rows.

    Making and closing such a table drops the lock on `ms`, so that is taken again.
    """
    locked = ms.haslock(write=True)
    with ms.selectrows(rows) as reference:
        value = use(reference)
    if locked:
        _lock(ms)
    return value


def subtable(ms: Table, name: str, write: bool = False) -> Table:
    if name not in ms.keywordnames():
        raise DataError(f"{ms.name()} is not a MeasurementSet: it has no {name} table.")
    locking = "auto" if write else "autonoread"
    return tables.table(ms.getkeyword(name), readonly=not write, lockoptions=locking, ack=False)
