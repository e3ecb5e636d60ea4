"""Tuning Python in a process that is ours alone. The library never does so in a user's."""

import gc
import os

# Importing makes many objects and no garbage. Searching them for some, while loading and again
# at the exit, would take a fifth of a short run.
GARBAGE_OBJECTS = 50_000


def start_quickly() -> None:
    """Call before numpy is imported."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the kernels have threads of their own
    gc.set_threshold(GARBAGE_OBJECTS)


def exit_quickly() -> None:
    """Only once every file is closed, so never beside DP3: it flushes the MS when it is freed."""
    gc.freeze()
