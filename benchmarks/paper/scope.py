"""The paper's telescope, and how many points the experiments take."""

from typing import Any, NamedTuple

FREQ_HZ = 355e6
WSRT: dict[str, Any] = {"array": "wsrt", "stations": 14, "channels": 1, "freq_hz": FREQ_HZ}
TRACK_S = 12 * 3600.0
METHODS = ("hierarchical", "kmeans")


class Scope(NamedTuple):
    seeds: int = 3
    draws: int = 20  # per seed, in the experiments that solve nothing
    sources: int = 50
    clustered: tuple[int, ...] = (1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 33)  # numbers of clusters
    snrs: tuple[int, ...] = (1, 2, 4, 7, 11, 15)  # must hold 2
    high_snrs: tuple[int, ...] = (100, 1000)  # beyond the paper's range
    slots_per_interval: int = 15
    pixels: int = 200

    @property
    def counts(self) -> tuple[int, ...]:
        """The numbers of clusters. The last is the un-clustered case."""
        return (*self.clustered, self.sources)


FULL = Scope()
QUICK = Scope(
    1, draws=2, sources=12, clustered=(3,), snrs=(2,), high_snrs=(), slots_per_interval=4, pixels=32
)
