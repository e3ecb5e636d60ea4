"""Which rows of an MS belong to which time slot."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...beam.telescope import EveryBeam
from ...errors import DataError, SettingsError
from ...job.timeline import TIME_TOLERANCE_S, Span, cut, slot_numbers
from ...observation import Observation
from ...safety.records import Extent
from . import metadata, selection
from .request import Selection
from .tables import Table

ROWS_AT_ONCE = 1 << 16
LABELS = ("TIME", "DATA_DESC_ID", "FIELD_ID", "SCAN_NUMBER", "INTERVAL")
# Consecutive rows with the same labels. A tidy MS has one such run per slot.
RUN = np.dtype(
    [(name, "f8" if name in ("TIME", "INTERVAL") else "i4") for name in LABELS]
    + [("row", "i8"), ("rows", "i4")]
)


@dataclass(frozen=True)
class Index:
    """The selected part of an MS."""

    observation: Observation
    extent: Extent
    runs: np.ndarray  # of RUN, by time
    time_s: np.ndarray  # (slot,)
    number: np.ndarray  # (slot,) place on the grid, from the start of the segment
    segment: np.ndarray  # (slot,)
    centres_rad: dict[int, tuple[float, float]]  # by field
    whole: bool  # nothing of the MS is left out

    def spans(self, slots: int) -> list[Span]:
        return cut(self.time_s, self.number, self.segment, slots, self.observation.slot_s)

    def runs_of(self, span: Span) -> np.ndarray:
        """Times that DP3 gave may differ a little from those in the MS."""
        ends = span.time_s[[0, -1]]
        if not np.isin(ends, self.time_s).all():
            ends = ends + np.array([-1, 1]) * min(TIME_TOLERANCE_S, self.observation.slot_s / 4)
        first = np.searchsorted(self.runs["TIME"], ends[0])
        return self.runs[first : np.searchsorted(self.runs["TIME"], ends[1], "right")]


def row_numbers(runs: np.ndarray) -> np.ndarray:
    runs = runs[np.argsort(runs["row"])]
    before = np.cumsum(runs["rows"]) - runs["rows"]
    return np.repeat(runs["row"] - before, runs["rows"]) + np.arange(runs["rows"].sum())


def select(ms: Table, keys: Selection) -> Index:
    """The index of what the `msin.` keys choose."""
    runs, example_row = scan(ms)
    runs = select_band(ms, runs, keys.band)
    everything_s = np.unique(runs["TIME"])
    for label, key, wanted in (
        ("FIELD_ID", "field", selection.fields(ms, keys)),
        ("SCAN_NUMBER", "scan", keys.scan),
    ):
        if absent := set(wanted) - set(np.unique(runs[label]).tolist()):
            present = ", ".join(map(str, np.unique(runs[label])[:30]))
            raise SettingsError(f"msin.{key}: no data of {key} {min(absent)}, only of {present}.")
        runs = runs[np.isin(runs[label], wanted)] if wanted else runs
    time_s = np.unique(runs["TIME"])
    chosen, lead = selection.times(keys, time_s, slot_length(runs))
    runs = runs[(runs["TIME"] >= time_s[chosen[0]]) & (runs["TIME"] <= time_s[chosen[-1]])]

    band = int(runs["DATA_DESC_ID"][0])
    channels = selection.channels(keys, len(metadata.band(ms, band)[0]))
    mask = selection.baselines(ms, keys.baseline, example_row) if keys.baseline else None
    place = np.searchsorted(everything_s, time_s[chosen])
    stretches = np.split(everything_s[place], np.flatnonzero(np.diff(place) > 1) + 1)
    spans_s = [[float(stretch[0]), float(stretch[-1])] for stretch in stretches]
    edges = [channels.start, channels.stop]
    extent = Extent(band, edges, spans_s, len(example_row), Extent.pack(mask))
    return _index(ms, runs, example_row, extent, lead)


def reselect(ms: Table, extent: Extent) -> Index:
    """The index of what an earlier run covered."""
    runs, example_row = scan(ms)
    borders = (np.array(extent.spans_s) + np.array([-1, 1]) * TIME_TOLERANCE_S).ravel()
    inside = np.searchsorted(borders, runs["TIME"]) % 2 == 1
    runs = runs[inside & (runs["DATA_DESC_ID"] == extent.band)]
    channels = len(metadata.band(ms, extent.band)[0])
    if not len(runs) or len(example_row) != extent.stations or channels < extent.channels[1]:
        raise DataError(f"{ms.name()} no longer has the rows and channels of the recorded run.")
    return _index(ms, runs, example_row, extent, 0)


def scan(ms: Table) -> tuple[np.ndarray, np.ndarray]:
    """The runs by time, and per pair of stations one of its rows, or -1."""
    metadata.refuse_bda(ms)
    stations = len(metadata.stations(ms)[0])
    if not ms.nrows():
        raise DataError(f"{ms.name()} has no rows.")
    example_row, pieces = np.full((stations, stations), -1), []
    for start in range(0, ms.nrows(), ROWS_AT_ONCE):
        count = min(ROWS_AT_ONCE, ms.nrows() - start)
        labels = [ms.getcol(name, start, count) for name in LABELS]
        pair = np.array([ms.getcol(name, start, count) for name in ("ANTENNA1", "ANTENNA2")])
        if pair.min() < 0 or pair.max() >= stations or not np.isfinite(labels[0]).all():
            raise DataError(f"{ms.name()} has rows with an unknown antenna or an invalid TIME.")
        example_row[pair[0], pair[1]] = np.arange(start, start + count)
        changes = np.any([label[1:] != label[:-1] for label in labels], axis=0)
        first = np.append(0, np.flatnonzero(changes) + 1)
        piece = np.zeros(len(first), RUN)
        for name, label in zip(LABELS, labels, strict=True):
            piece[name] = label[first]
        piece["row"], piece["rows"] = start + first, np.diff(first, append=count)
        pieces.append(piece)
    runs = np.concatenate(pieces)
    return runs[np.argsort(runs["TIME"], kind="stable")], example_row


def slot_length(runs: np.ndarray) -> float:
    """The usual INTERVAL, or the usual step in TIME where that column was left empty."""
    steps = np.diff(np.unique(runs["TIME"]))
    for lengths in (runs["INTERVAL"][runs["INTERVAL"] > 0], steps):
        if len(lengths):
            return float(np.sort(lengths)[len(lengths) // 2])
    return 1.0


def segments(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slots' times, and their segments: a new one starts where field or scan changes."""
    time_s, first = np.unique(runs["TIME"], return_index=True)
    changes = [np.diff(runs[label][first]) != 0 for label in ("FIELD_ID", "SCAN_NUMBER")]
    return time_s, np.append(0, np.cumsum(np.any(changes, axis=0)))


def select_band(ms: Table, runs: np.ndarray, band: int) -> np.ndarray:
    bands = np.unique(runs["DATA_DESC_ID"]).tolist()
    if band < 0 and len(bands) > 1:
        raise SettingsError(
            f"{ms.name()} has several spectral windows, {bands}. Calibrate one at a time, with "
            f"msin.band={bands[0]} and so on, each with its own h5parm."
        )
    if band >= 0 and band not in bands:
        raise SettingsError(f"msin.band: the MS has no data of band {band}, only of {bands}.")
    return runs if len(bands) == 1 else runs[runs["DATA_DESC_ID"] == band]


def _index(
    ms: Table, runs: np.ndarray, example_row: np.ndarray, extent: Extent, lead: int
) -> Index:
    _check_slots(ms, runs)
    slot_s, (time_s, segment) = slot_length(runs), segments(runs)
    number = slot_numbers(time_s, slot_s) + lead
    number -= np.where(segment > 0, number[np.searchsorted(segment, segment)], 0)

    freq_hz, width_hz, correlations = metadata.band(ms, extent.band)
    channels, pairs = slice(*extent.channels), (example_row >= 0) & extent.mask
    crossed = pairs & ~np.eye(len(pairs), dtype=bool)
    rows = np.bincount(np.searchsorted(time_s, runs["TIME"]), runs["rows"])
    observation = Observation(
        *metadata.stations(ms),
        np.flatnonzero((crossed | crossed.T).any(axis=0)),
        freq_hz[channels].copy(),
        width_hz[channels].copy(),
        correlations,
        slot_s,
        int(number.max()) + 1,  # of the longest segment, which no interval can exceed
        int(min(rows.max(), pairs.sum()) if extent.baselines else rows.max()),
        extent.spans_s[0][0],
        EveryBeam(Path(ms.name())),
    )
    centres = {int(f): metadata.phase_centre(ms, int(f)) for f in np.unique(runs["FIELD_ID"])}
    whole = rows.sum() == ms.nrows() and len(observation.freq_hz) == len(freq_hz)
    whole = bool(whole and not extent.baselines)
    return Index(observation, extent, runs, time_s, number, segment, centres, whole)


def _check_slots(ms: Table, runs: np.ndarray) -> None:
    same_time = np.diff(runs["TIME"]) == 0
    if (same_time & (np.diff(runs["FIELD_ID"]) != 0)).any():
        raise SettingsError(
            f"{ms.name()} has several fields at the same time, which one H5parm cannot tell "
            "apart. Choose one with msin.field."
        )
    # Averaged baselines have long rows, with the middle of other baselines' short ones inside.
    length_s, time_s = runs["INTERVAL"], np.unique(runs["TIME"])
    long = runs[length_s > 1.9 * length_s.min()] if length_s.min() > 0 else runs[:0]
    low, high = (np.searchsorted(time_s, long["TIME"] + s * long["INTERVAL"]) for s in (-0.4, 0.4))
    if (high - low > 2).any():
        raise metadata.bda_error(ms)
