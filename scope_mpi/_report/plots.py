"""The page's plots, as SVG. No user's text goes into one: the page names the colours."""

import io
import itertools
import math
import re
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from scope_mpi._report.logs import Run

_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#882255"
_PART_COLOURS = {
    "compute": "#4477aa",
    "wait": "#ccbb44",
    "communication": "#ee6677",
    "Master": "#bbbbbb",
}
_MOST_BARS = 150


def colour(number: int) -> str:
    return _COLOURS[number % len(_COLOURS)]


def _axes(x_title: str, y_title: str) -> Any:
    axes = Figure(figsize=(5.6, 3.5), layout="constrained").subplots()
    axes.set(xlabel=x_title, ylabel=y_title, axisbelow=True)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="#e8e8e8")
    return axes


def _svg(axes: Any) -> str:
    text = io.StringIO()
    with mpl.rc_context({"svg.hashsalt": "scope_mpi"}):
        no_metadata = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        axes.figure.savefig(text, format="svg", metadata=no_metadata)
    return re.sub(r' xmlns(:\w+)?="[^"]*"', "", "<svg" + text.getvalue().partition("<svg")[2])


def _curve(run: Run, against: str) -> tuple[list[float], list[float]]:
    """With a break between two solves. With no gap, the objective above its least stands in."""
    xs: list[float] = []
    ys: list[float] = []
    for _, group in itertools.groupby(run.rounds, lambda each: each.solve):
        rounds = list(group)
        least = min(each.objective for each in rounds)
        gaps = [each.objective - least if math.isnan(each.gap) else each.gap for each in rounds]
        xs += [*(getattr(each, against) for each in rounds), math.nan]
        ys += [*(gap if gap > 0 else math.nan for gap in gaps), math.nan]
    return xs, ys


def gaps(runs: list[Run], against: str) -> str:
    """`against` is `seconds` or `number`."""
    axes = _axes("seconds" if against == "seconds" else "rounds", "gap")
    for number, run in enumerate(runs):
        style = ".-" if len(run.rounds) <= _MOST_BARS else "-"
        axes.plot(*_curve(run, against), style, color=colour(number))
    if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_yscale("log")
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=against == "number", steps=[1, 2, 5, 10]))
    return _svg(axes)


def split(run: Run) -> str:
    """A long run's bars are means over several rounds."""
    step = -(-len(run.rounds) // _MOST_BARS)
    groups = [run.rounds[start : start + step] for start in range(0, len(run.rounds), step)]
    parts = np.array([np.mean([each.parts for each in group], axis=0) for group in groups]).T
    places = step * np.arange(len(groups)) + run.rounds[0].number
    axes, floor = _axes("round (0 holds the set-up)", "seconds"), np.zeros(len(groups))
    for (name, shade), heights in zip(_PART_COLOURS.items(), parts, strict=True):
        axes.bar(places, heights, 0.85 * step, floor, color=shade, label=name)
        floor = floor + heights
    axes.set_ylim(0, 1.05 * floor.max() or 1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return _svg(axes)


def validation(run: Run) -> str:
    """Against the penalty that has more values, with a line for each value of the other."""
    values = {key: sorted({row[key] for row in run.penalties}) for key in ("l2", "l1")}
    key, other = sorted(values, key=lambda key: -len(values[key]))
    axes = _axes(key, "held-out loss")
    for number, value in enumerate(values[other]):
        points = sorted((r[key], r["held_out_loss"]) for r in run.penalties if r[other] == value)
        label = f"{other} {value:g}" if 1 < len(values[other]) <= len(_COLOURS) else None
        axes.plot(*zip(*points, strict=True), ".-", color=colour(number), label=label)
    kept = run.penalties[run.kept]
    axes.plot(kept[key], kept["held_out_loss"], "ko", ms=11, fillstyle="none", label="kept")
    if positive := [value for value in values[key] if value > 0]:
        has_zero = len(positive) < len(values[key])
        axes.set_xscale("symlog", linthresh=positive[0]) if has_zero else axes.set_xscale("log")
    axes.legend(frameon=False)
    return _svg(axes)
