"""Tuning Python in a process that is ours alone. The library never does so in a user's."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

# Importing makes many objects and no garbage. Searching them for some, while loading and again
# at the exit, would take a fifth of a short run.
GARBAGE_OBJECTS = 50_000


@contextmanager
def own_process() -> Iterator[None]:
    """Enter before numpy is imported, and leave only to exit."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the kernels have threads of their own
    gc.set_threshold(GARBAGE_OBJECTS)
    try:
        yield
    finally:
        gc.freeze()
