"""Gains to start from, out of an earlier H5parm: `initialsolutions.*`."""

from pathlib import Path

import numpy as np

from ..errors import DataError, SettingsError
from ..formats.h5parm import ELEMENTS
from ..formats.soltab import Soltab, listed, nearest
from ..observation import Observation
from ..predict.applycal import FACTORS
from ..settings import Settings
from ..sky.model import Clusters, unit_vectors


class InitialGains:
    """As in DDECal, each cluster takes the file's nearest direction, whatever its name."""

    def __init__(
        self,
        settings: Settings,
        observation: Observation,
        clusters: Clusters,
        edges: np.ndarray,
        mode: str,
    ) -> None:
        path, self._mode = Path(settings.initialsolutions_h5parm), mode
        self._tables = [Soltab(path, "", name) for name in settings.initialsolutions_soltab]
        self._freq_hz = np.add.reduceat(observation.freq_hz, edges[:-1]) / np.diff(edges)
        names = [observation.station_names[n] for n in observation.used_stations]
        self._picks = []
        for table in self._tables:
            if table.kind not in FACTORS or table.polarisations not in ELEMENTS:
                raise SettingsError(f"initialsolutions: {table.label} does not hold gains.")
            missing = [name for name in names if name not in table.stations]
            if missing and settings.initialsolutions_missingantennabehavior == "error":
                raise DataError(
                    f"Station {listed(missing)} is not in {table.label}. To start it afresh, "
                    "set initialsolutions.missingantennabehavior=unit."
                )
            station = np.array([-1 if n in missing else table.stations.index(n) for n in names])
            closeness = unit_vectors(*clusters.centre_rad.T) @ unit_vectors(*table.positions().T).T
            self._picks.append((station, closeness.argmax(axis=1)))

    def at(self, time_s: np.ndarray) -> np.ndarray:
        """(cell, used station, cluster, 2, 2) for parts at these times; NaN where none is known."""
        entries = np.ones(4, complex)
        for table, (station, direction) in zip(self._tables, self._picks, strict=True):
            times, time = np.unique(nearest(table.time_s, time_s), return_inverse=True)
            freqs, freq = np.unique(nearest(table.freq_hz, self._freq_hz), return_inverse=True)
            values = table.read(times, freqs)[time, freq[:, None]][:, :, station][
                :, :, :, direction
            ]
            values[:, :, station < 0] = np.nan
            with np.errstate(invalid="ignore"):
                factor = FACTORS[table.kind](values, self._freq_hz.reshape(-1, 1, 1, 1, 1))
            entries = entries * np.repeat(factor, 4 // factor.shape[-1], axis=-1)  # row by row
        full = any(table.polarisations == 4 for table in self._tables) and self._mode == "fulljones"
        gains = entries.reshape(-1, *entries.shape[2:4], 2, 2)
        if self._mode.startswith("scalar"):
            gains = np.einsum("...aa->...", gains)[..., None, None] / 2
        if self._mode.endswith("phase"):
            gains = np.exp(1j * np.angle(gains))
        return (abs(gains) if self._mode.endswith("amplitude") else gains) * (
            1 if full else np.eye(2)
        )
