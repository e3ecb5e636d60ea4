"""What all figures share."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from .markup import printable

BLUE, ORANGE, RED, GREY = "#1f66a8", "#e08214", "#c0392b", "#9aa3ae"
NOTHING = "#dcdfe4"
STYLE = {
    "text.parse_math": False,  # a name with dollar signs stays text
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
WIDTH_INCH, DPI = 11, 130
LONGEST_LABEL = 18


@contextmanager
def style() -> Iterator[None]:
    """Figures are made and saved inside this, since matplotlib makes tick labels late."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|All-NaN|Mean of empty")
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            yield


def panels(rows: int, columns: int, height_inch: float, **options: Any) -> tuple[Figure, Any]:
    """The axes come as an array (row, column)."""
    figure = Figure((WIDTH_INCH, height_inch), DPI, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def encoded(figure: Figure, kind: str = "png") -> bytes:
    stream = io.BytesIO()
    figure.savefig(stream, format=kind)
    return stream.getvalue()


def label(name: str) -> str:
    short = name if len(name) <= LONGEST_LABEL else f"{name[: LONGEST_LABEL - 1]}\u2026"
    return printable(short)


def name_ticks(axis: Axis, names: Sequence[str], most: int) -> None:
    places = range(0, len(names), -(-len(names) // most))
    axis.set_ticks(places, [label(names[place]) for place in places], fontsize=7.5)


def logarithmic(axes: Axes, which: str, values: np.ndarray) -> None:
    """Only where the values span enough for it. The usual tick labels would need mathtext."""
    positive = values[np.isfinite(values) & (values > 0)]
    if not positive.size or (span := positive.max() / positive.min()) < 8:
        return
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if span < 100 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def elapsed(time_s: np.ndarray) -> tuple[np.ndarray, str]:
    """Times since the first, in a unit that suits them, and the axis's title."""
    since_s = time_s - time_s[0]
    unit, seconds = next(u for u in (("h", 3600), ("min", 60), ("s", 0)) if since_s[-1] >= 3 * u[1])
    return since_s / (seconds or 1), f"time ({unit})"


def runs(count: int, most: int) -> np.ndarray:
    """The starts of at most `most` runs of successive values, all but the last equally long."""
    return np.arange(0, count, -(-count // most))
