"""The times and frequencies at which the beam is evaluated, and the cubics between them.

An element at x adds exp(2 pi i x . (f d - f0 d0) / c) to the array factor, for a source towards d
at frequency f and a station steered to d0 at f0. That bounds how fast the beam can change. Nodes
depend on the observation and the keys only, never on which samples are asked for.
"""

from typing import NamedTuple

import numpy as np

from ..observation import EARTH_RAD_S, LIGHT_SPEED_M_S, BeamFacts, Observation
from ..settings import Settings

ORDER = 4  # nodes behind each interpolated value, per axis
RADIANS_PER_STEP = 0.35  # the fastest phase turns by this; the error goes as its fourth power
# The element beam changes no faster than a phase with these rates does.
ELEMENT_PER_RADIAN, ELEMENT_PER_LOG_FREQUENCY = 6.0, 8.0
SMALLEST_OFFSET = 1 / 16


class Stencil(NamedTuple):
    node: np.ndarray  # (sample, 1 or ORDER) times in seconds, or numbers of frequency nodes
    weight: np.ndarray  # likewise


def offset_bounds(facts: BeamFacts, vectors: np.ndarray, settings: Settings) -> np.ndarray:
    """|d - d0| rounded up to a power of two, so that a few sets of nodes serve all sources."""
    offset = np.linalg.norm(vectors - facts.pointing, axis=1) + facts.slack
    offset += EARTH_RAD_S * settings.beam_interval / 2
    return 2 ** np.ceil(np.log2(np.maximum(offset, SMALLEST_OFFSET)))


class Nodes:
    """For sources that are at most `offset` from the pointing."""

    def __init__(
        self, observation: Observation, settings: Settings, facts: BeamFacts, offset: float
    ) -> None:
        freq_hz, element = observation.freq_hz, settings.beammode != "array_factor"
        per_hz = 2 * np.pi * facts.radius_m / LIGHT_SPEED_M_S * (settings.beammode != "element")
        # A beam former that is set for one frequency squints at the others.
        squint = 0 if settings.usechannelfreq else abs(facts.reference_hz / freq_hz - 1).max()
        per_radian = per_hz * freq_hz.max() * (offset + squint) + ELEMENT_PER_RADIAN
        self._step_s = RADIANS_PER_STEP / (per_radian * EARTH_RAD_S)
        self._first_s, self._slot_s = observation.first_time_s, observation.slot_s
        self._held_slots = max(1, int(np.ceil(settings.beam_interval / self._slot_s - 1e-9)))
        self._every_time = self._step_s <= self._held_slots * self._slot_s

        per_hz *= offset if settings.usechannelfreq else 1
        per_hz += element * ELEMENT_PER_LOG_FREQUENCY / freq_hz.min()
        count = max(ORDER, 1 + int(np.ceil(np.ptp(freq_hz) * per_hz / RADIANS_PER_STEP)))
        self.freq_hz, node = np.unique(freq_hz, return_inverse=True)
        self.channels = Stencil(node[:, None], np.ones((len(node), 1)))
        if count < len(self.freq_hz) and (facts.smooth or not element):
            self.freq_hz, step_hz = np.linspace(freq_hz.min(), freq_hz.max(), count, retstep=True)
            position = (freq_hz - freq_hz.min()) / step_hz
            self.channels = _cubic(position, np.clip(position.astype(int) - 1, 0, count - ORDER))

    def times(self, time_s: np.ndarray) -> Stencil:
        if self._held_slots > 1:
            slot = np.rint((time_s - self._first_s) / self._slot_s)
            time_s = self._first_s + (slot - slot % self._held_slots) * self._slot_s
        if self._every_time:
            return Stencil(time_s[:, None], np.ones((len(time_s), 1)))
        position = time_s / self._step_s
        node, weight = _cubic(position, np.floor(position) - 1)
        return Stencil(node * self._step_s, weight)

    def times_within(self, slots: int) -> int:
        """The most time nodes that so many consecutive slots need."""
        if self._every_time:
            return (slots - 1) // self._held_slots + 2
        return int((slots + self._held_slots) * self._slot_s / self._step_s) + ORDER + 1


def _cubic(position: np.ndarray, first: np.ndarray) -> Stencil:
    """Lagrange's weights of the nodes first, first + 1, ... at `position`, in steps."""
    x, steps = position - first, range(ORDER)
    weight = [np.prod([(x - m) / (n - m) for m in steps if m != n], axis=0) for n in steps]
    return Stencil(first[:, None] + np.arange(ORDER), np.stack(weight, axis=1))
