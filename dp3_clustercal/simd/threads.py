"""Running one kernel on several threads, which share out the work among themselves."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .jit import inline, instruction

# Below this many vector operations, waking another thread costs more than it saves.
WORK_PER_THREAD = 300_000
# A thread that has waited this many turns lets others have its core.
PATIENCE = 2000


class Workers:
    """Calls `kernel(thread, ticket, *arguments)`. Kernels draw their jobs with `take(ticket)`."""

    def __init__(self, threads: int) -> None:
        self.threads = threads
        self._pool = ThreadPoolExecutor(max(1, threads - 1), "clustercal")

    def run(self, kernel: Callable[..., None], work: float, *arguments: Any) -> None:
        """Use as many threads as `work`, in vector operations, is worth."""
        self.run_on(min(self.threads, 1 + int(work / WORK_PER_THREAD)), kernel, *arguments)

    def run_on(self, threads: int, kernel: Callable[..., None], *arguments: Any) -> None:
        """All these threads run at once, so they may wait for each other."""
        ticket = np.zeros(1, np.int64)
        others = [self._pool.submit(kernel, n, ticket, *arguments) for n in range(1, threads)]
        try:
            kernel(0, ticket, *arguments)
        finally:
            wait(others)
        for other in others:
            other.result()

    def close(self) -> None:
        self._pool.shutdown()


def _first(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.make_array(signature.args[0])(context, builder, values[0]).data


@instruction
def take(_: Any, ticket: Any) -> Any:
    """Atomically count ticket[0] up, and return what it was. Earlier stores become visible."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        counter = _first(context, builder, signature, values)
        return builder.atomic_rmw("add", counter, ir.IntType(64)(1), "seq_cst")

    return types.int64(ticket), generate


@instruction
def _peek(_: Any, ticket: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(_first(context, builder, signature, values), "acquire", 8)

    return types.int64(ticket), generate


@instruction
def _yield_core(_: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        shape = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, shape, "sched_yield"), [])

    return types.none(), generate


@inline
def meet(gate: np.ndarray, team: int) -> None:
    """Wait until all `team` threads that share the counter `gate` have come here."""
    if team > 1:
        goal = (take(gate) // team + 1) * team
        turns = 0
        while _peek(gate) < goal:
            turns += 1
            if turns > PATIENCE:
                _yield_core()
