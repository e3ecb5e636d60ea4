"""One writer to an MS at a time, and stopping only where it is safe."""

import fcntl
import logging
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import DataError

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
            raise DataError(
                f"Another run is writing to {path.parent}. Wait until it has ended."
            ) from None
        except OSError:
            log.warning("%s cannot be locked. Take care that no other run writes.", path.parent)
            return handle
        with suppress(FileNotFoundError):  # its last holder may just have removed it
            if os.path.samestat(os.fstat(handle), path.stat()):
                return handle
        os.close(handle)


@contextmanager
def on_signals(action: Callable[[int], object]) -> Iterator[None]:
    """Let Ctrl-C and SIGTERM call `action`, unless they are ignored or not Python's to handle."""
    in_main = threading.current_thread() is threading.main_thread()
    earlier = {
        number: signal.signal(number, lambda number, _: action(number))
        for number in (signal.SIGINT, signal.SIGTERM)
        if in_main and signal.getsignal(number) not in (None, signal.SIG_IGN)
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


@contextmanager
def deferred_signals() -> Iterator[threading.Event]:
    """Ctrl-C and SIGTERM only set the event, for the caller to act on between intervals."""
    stop = threading.Event()
    with on_signals(lambda _: stop.set()):
        yield stop
