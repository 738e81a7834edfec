"""What all plots share."""

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from scope_mpi._base.text import printable

COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#882255"
GREY = "#999999"
PLAIN = {"parse_math": False}
"""For users' text, in which $ is only a sign."""
_LONGEST = 36  # letters of a name


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def short(text: str, most: int = _LONGEST) -> str:
    """Long names often differ only at one end, so both are kept."""
    text = printable(text) or "(missing)"
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def height_for(names: int) -> float:
    """In inches, for a plot with a row for each."""
    return max(1.3 + 0.2 * names, 2.0)


def styled(axes: Any, x_title: str, y_title: str) -> Any:
    axes.set_xlabel(x_title, **PLAIN)
    axes.set_ylabel(y_title, **PLAIN)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    return axes


def new(x_title: str, y_title: str, height: float = 3.5) -> Any:
    return styled(Figure(figsize=(5.6, height), layout="constrained").subplots(), x_title, y_title)


def name_rows(axes: Any, names: Sequence[str]) -> None:
    """The first is at the top, and row k at the height k."""
    axes.set_yticks(range(len(names)), list(map(short, names)), **PLAIN)
    axes.set_ylim(len(names) - 0.4, -0.6)


def svg(axes: Any) -> str:
    """Its text stays text, so the browser finds a font for any script."""
    text = io.StringIO()
    with (
        mpl.rc_context({"svg.hashsalt": "scope_mpi", "svg.fonttype": "none"}),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        no_metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        axes.figure.savefig(text, format="svg", metadata=no_metadata)
    return re.sub(
        r' xmlns(:\w+)?="[^"]*"', "", "<svg" + text.getvalue().partition("<svg")[2], count=2
    )


def against_diagonal(
    lines: Sequence[Sequence[Sequence[float]]], style: str, x_title: str, y_title: str
) -> str:
    """Each line is its points."""
    axes = new(x_title, y_title)
    for number, points in enumerate(lines):
        axes.plot(*zip(*points, strict=True), style, color=colour(number), zorder=3 - number / 10)
    if known := [x for points in lines for point in points for x in point if abs(x) < float("inf")]:
        ends = min(known), max(known)
        axes.plot(ends, ends, color=GREY, linestyle="--", zorder=1)
    return svg(axes)
