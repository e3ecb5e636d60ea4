"""The job that applies an existing H5parm. It leaves a receipt in the MS in place of solutions."""

from __future__ import annotations

import itertools
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import DataError, SettingsError
from ..formats import h5parm
from ..formats.soltab import gain_tables
from ..observation import Observation
from ..results import Application
from ..settings import Settings, as_text
from ..sky.clusters import clusters_from_names, make_clusters, patterns_of
from ..sky.model import Clusters, SkyModel
from ..sky.targets import towards
from .job import Job
from .outputs import whole_file
from .request import Task
from .spool import Spool

log = logging.getLogger(__name__)

RECEIPT = "clustercal.applied.{}.results"
# The keys that decide what the gains were solved against.
MODEL_KEYS = (
    *("correctfreqsmearing", "correcttimesmearing", "usebeammodel", "beammode", "usechannelfreq"),
    *("beam_interval", "onebeamperpatch", "beamproximitylimit", "elementmodel", "applycal"),
)


def make_job(task: Task, observation: Observation, sky: SkyModel) -> Job:
    return (ApplyJob if task.settings.solutions else Job)(task, observation, sky)


def with_inherited(keys: dict[str, str], ms: Path, settings: Settings) -> dict[str, str]:
    """The keys, completed from the run that wrote the solutions if that was one of ours."""
    for key in ("h5parm", "modeldatacolumns", "reusemodel", "keepmodel", "directions", "separate"):
        if getattr(settings, key):
            raise SettingsError(f"{key} does not go with applying solutions that exist.")
    if not settings.changes_data:
        raise SettingsError("There is nothing to apply: set subtract=true, or correct.")
    path = Path(settings.solutions)
    gain_tables(path)
    try:
        with h5parm.read(path) as file:
            info = file.info
    except DataError:
        info = {"keys": {}, "skymodel": ""}
    inherited = {k: text for k, text in info["keys"].items() if k.split(".")[0] in MODEL_KEYS}
    if info["skymodel"]:
        beside = path.with_name(Path(info["skymodel"]).name)
        inherited["sourcedb"] = str(beside) if beside.is_file() else info["skymodel"]
    if info.get("kept"):
        inherited["keep"] = as_text(info["kept"])
    receipts = (ms / RECEIPT.format(number) for number in itertools.count(1))
    receipt = next(name for name in receipts if not name.exists())
    given = {key: text for key, text in keys.items() if text or key != "sourcedb"}
    return inherited | given | {"h5parm": str(receipt)}


class ApplyJob(Job):
    def directions(self) -> Clusters:
        settings, table = self.settings, gain_tables(Path(self.settings.solutions))[0]
        freq_hz = float(self.observation.freq_hz.mean())
        chosen = replace(settings, directions=patterns_of(table.directions))
        solved = clusters_from_names(self.sky, table.directions)
        corrected = towards(settings.correct, solved, self.sky)
        return replace(make_clusters(self.sky, chosen, freq_hz), corrected=corrected)

    def finish(self, path: Path | None = None) -> Any:
        """Store the intervals and their new flags, which `restore` needs."""
        if self._bar is not None:
            self._bar.close()
        with whole_file(path or self.task.h5parm) as draft, open(draft, "w+b") as file:
            receipt = Spool(file)
            for entry in self.spool:
                receipt.append(entry)
        self.totals.solved = True
        clusters = self.clusters
        gone = clusters.subtract & self.settings.subtract
        application = Application(
            Path(self.settings.solutions).absolute(),
            tuple(name for name, is_gone in zip(clusters.names, gone, strict=True) if is_gone),
            clusters.names[clusters.corrected] if clusters.corrected >= 0 else None,
            self.totals.counts["unsolved_flagged"],
        )
        log.info("%s", application)
        return application
