"""Stopping on Ctrl-C and SIGTERM, but only where that is safe."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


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
