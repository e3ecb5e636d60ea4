"""One HTML page about a run, from its H5parm.

Only this module and `markup` can be imported without matplotlib.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from ..extras import require
from ..results import Calibration


def report_html(h5parm: str | os.PathLike[str], show: Sequence[str] = ()) -> str:
    """The page. `show` names the clusters whose gains are drawn; by default the brightest."""
    calibration = Calibration.load(Path(h5parm))
    require("matplotlib", "The report")
    from .page import page

    return page(calibration, show)
