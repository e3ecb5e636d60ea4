"""Every criterion against the number of clusters, on the sample that a run would take."""

import logging

from ...selection.choice import Choice
from ...selection.curves import Curves
from ...selection.search import survey
from ..exclusion import has_journal
from ..job import Job, read_model, require_sample
from ..request import Request
from .run import open_rows, read_sample
from .tables import open_ms

log = logging.getLogger(__name__)


def select(request: Request) -> tuple[Choice, Curves]:
    """The MS is only read."""
    task = request.task
    sky = read_model(task.settings)
    if has_journal(request.ms):
        log.warning("%s has an unfinished run, so it may be partly subtracted.", request.ms)
    with open_ms(request.ms) as ms:
        index, rows = open_rows(ms, request)
        with Job(task, index.observation, sky) as job:
            sample = require_sample(read_sample(job, request, index, rows))
    return survey(task.settings, index.observation, sky, sample, task.threads)
