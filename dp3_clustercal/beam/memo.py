"""Remembering EveryBeam's answers, for the trials of `auto`, which all see the same sources."""

from dataclasses import replace

import numpy as np

from ..observation import BeamFacts, BeamQuery, Observation, Telescope
from ..settings import Settings

MEMO_BYTES = 200e6


def remembering(observation: Observation, settings: Settings) -> Observation:
    if not settings.with_beam or observation.telescope is None:
        return observation
    budget_bytes = min(MEMO_BYTES, settings.memory * 1e9 / 20 or MEMO_BYTES)
    return replace(observation, telescope=Memo(observation.telescope, budget_bytes))


class Memo:
    """A Telescope that asks another for the directions that it has not seen yet."""

    def __init__(self, telescope: Telescope, budget_bytes: float) -> None:
        self._telescope, self._spare_bytes = telescope, budget_bytes
        self._pages: dict[tuple, dict[bytes, np.ndarray]] = {}  # the least recently used first

    def facts(self, element_model: str, stations: tuple[str, ...]) -> BeamFacts:
        return self._telescope.facts(element_model, stations)

    def responses(self, element_model: str, queries: list[BeamQuery]) -> list[np.ndarray]:
        pages = [self._page(element_model, query) for query in queries]
        unseen = []
        for page, query in zip(pages, queries, strict=True):
            if new := [towards for towards in query.direction_rad if towards.tobytes() not in page]:
                unseen.append((page, query._replace(direction_rad=np.array(new))))
        answers = self._telescope.responses(element_model, [query for _, query in unseen])
        for (page, query), jones in zip(unseen, answers, strict=True):
            keys = [towards.tobytes() for towards in query.direction_rad]
            page.update(zip(keys, jones.swapaxes(0, 1), strict=True))
            self._spare_bytes -= jones.nbytes
        while self._spare_bytes < 0 and self._pages:
            oldest = self._pages.pop(next(iter(self._pages)))
            self._spare_bytes += sum(jones.nbytes for jones in oldest.values())
        return [
            np.stack([page[towards.tobytes()] for towards in query.direction_rad], axis=1)
            for page, query in zip(pages, queries, strict=True)
        ]

    def _page(self, element_model: str, query: BeamQuery) -> dict[bytes, np.ndarray]:
        key = (element_model, query.mode, query.channel_frequency, query.stations)
        when = (query.time_s, query.lead_s, query.freq_hz.tobytes())
        self._pages[key, when] = self._pages.pop((key, when), {})
        return self._pages[key, when]
