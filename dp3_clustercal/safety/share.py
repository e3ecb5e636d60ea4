"""One MS's part in a run over several subbands. With it, each MS can be restored on its own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..job.flags import no_flags


@dataclass(frozen=True)
class Share:
    channels: list[int]  # its first, and one past its last, among those of all subbands
    edges: list[int]  # of the channel blocks of all subbands
    correlations: int

    @property
    def own_edges(self) -> np.ndarray:
        """Of the blocks that reach into this MS, counted in its own channels."""
        first, stop = self.channels
        return np.unique(np.clip(self.edges, first, stop)) - first

    def gains(self, joint: np.ndarray) -> np.ndarray:
        """Those cells of (cell, ...) that reach into this MS."""
        blocks = joint.reshape(len(self.edges) - 1, -1, *joint.shape[1:])
        first = np.searchsorted(self.edges, self.channels[0], "right") - 1
        return blocks[first : first + len(self.own_edges) - 1].reshape(-1, *joint.shape[1:])

    def flags(self, joint: np.ndarray) -> np.ndarray:
        """This MS's part of a table of new flags."""
        first, stop = (channel * self.correlations for channel in self.channels)
        bits = np.unpackbits(joint["bits"], axis=1)[:, first:stop]
        hit = bits.any(axis=1)
        own = np.zeros(hit.sum(), no_flags(stop - first).dtype)
        for name in ("time_s", "antenna1", "antenna2"):
            own[name] = joint[name][hit]
        own["bits"] = np.packbits(bits[hit], axis=1)
        return own
