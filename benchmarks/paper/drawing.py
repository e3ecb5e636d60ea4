"""The look of the figures."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator
from numpy.typing import ArrayLike
from PIL import Image

CLUSTERS = "number of clusters Q"


def panels(rows: int, columns: int, width: float = 3.3) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(width * columns, 0.9 * width * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def band(axes: Axes, x: ArrayLike, per_seed: np.ndarray, label: str, style: str = "") -> None:
    """The mean of (seed, x) as a line, and the seeds' range as a shade."""
    (line,) = axes.plot(x, np.mean(per_seed, axis=0), style or ".-", label=label)
    limits = np.min(per_seed, axis=0), np.max(per_seed, axis=0)
    axes.fill_between(x, *limits, color=line.get_color(), alpha=0.15, linewidth=0)


def log_axis(axes: Axes, name: str, ticks: Sequence[int] = (1, 2, 4, 8, 15, 26, 50)) -> None:
    """A logarithmic axis, x or y, with plain numbers."""
    axes.set(**{f"{name}scale": "log"})
    axis = getattr(axes, f"{name}axis")
    axis.set_ticks(ticks, list(map(str, ticks)))
    axis.set_minor_locator(NullLocator())


def save(figure: Figure, folder: Path, name: str) -> None:
    """With a palette, which makes the file a third of the size."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=90)
    image = Image.open(buffer).convert("RGB").quantize(96, Image.Quantize.FASTOCTREE)
    image.save(folder / f"paper-{name}.png", optimize=True)
