"""The results of a run's intervals, on disk until the H5parm is written."""

from __future__ import annotations

import io
import os
import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from ..engine.result import IntervalResult
from ..files import write_all
from .timeline import Span

LENGTH = struct.Struct("<Q")


@dataclass(frozen=True)
class Entry:
    span: Span
    result: IntervalResult
    flags: np.ndarray  # those that the run set; see flags.py


class Spool:
    """Entries one after another, each its length and then an `.npz`. A torn last one is dropped."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._starts = file, [0]
        size = os.fstat(file.fileno()).st_size
        while (start := self._starts[-1]) + LENGTH.size <= size:
            (length,) = LENGTH.unpack(os.pread(file.fileno(), LENGTH.size, start))
            if start + LENGTH.size + length > size:
                break
            self._starts.append(start + LENGTH.size + length)
        file.truncate(self._starts[-1])

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __iter__(self) -> Iterator[Entry]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Entry:
        start, stop = self._starts[index] + LENGTH.size, self._starts[index + 1]
        self._file.seek(start)
        arrays = dict(np.load(io.BytesIO(self._file.read(stop - start))))
        span = Span(float(arrays["start_s"]), arrays["time_s"], int(arrays["segment"]))
        return Entry(span, IntervalResult.from_arrays(arrays), arrays["flags"])

    def append(self, entry: Entry) -> None:
        packed = io.BytesIO()
        np.savez(packed, **vars(entry.span), **entry.result.to_arrays(), flags=entry.flags)  # type: ignore[arg-type]
        content = LENGTH.pack(packed.tell()) + packed.getvalue()
        write_all(self._file, content, self._starts[-1])
        self._starts.append(self._starts[-1] + len(content))

    def shorten(self, count: int) -> None:
        del self._starts[count + 1 :]
        self._file.truncate(self._starts[-1])


class Spools(Spool):
    """The same entries in the journal of each subband. An entry counts once all have it."""

    def __init__(self, spools: Sequence[Spool]) -> None:
        count = min(map(len, spools))
        for spool in spools:
            spool.shorten(count)
        self._others = spools[1:]
        super().__init__(spools[0]._file)

    def append(self, entry: Entry) -> None:
        super().append(entry)
        for spool in self._others:
            spool.append(entry)
