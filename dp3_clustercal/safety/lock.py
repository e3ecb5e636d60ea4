"""One writer to an MS at a time, and none while another's journal is unfinished."""

import fcntl
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import Busy, DataError

log = logging.getLogger(__name__)

JOURNAL = "clustercal.journal"  # a folder in the MS, while a run or a restore is unfinished
HEADER = "header.json"  # the journal exists from the moment that this file does


def has_journal(ms: Path) -> bool:
    return (ms / JOURNAL / HEADER).exists()


@contextmanager
def sole_writer(ms: Path) -> Iterator[None]:
    """Hold the MS's lock file. The system lets go of it when a process dies."""
    path = ms / "clustercal.lock"
    handle = _lock(path)
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
        os.close(handle)


def _lock(path: Path) -> int:
    while True:
        try:
            handle = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            raise DataError(
                f"Cannot write to {path.parent}: {error.strerror}. "
                "With subtract=false and no msout.datacolumn, the MS is only read."
            ) from None
        try:
            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(handle)
            raise Busy(
                f"Another run is writing to {path.parent}. Wait until it has ended."
            ) from None
        except OSError:
            log.warning("%s cannot be locked. Take care that no other run writes.", path.parent)
            return handle
        with suppress(FileNotFoundError):  # its last holder may just have removed it
            if os.path.samestat(os.fstat(handle), path.stat()):
                return handle
        os.close(handle)
