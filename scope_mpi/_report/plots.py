"""The page's plots, as SVG. No user's text goes into one: the page names the colours."""

import itertools
import math
from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from scope_mpi._model.pages.axes import COLOURS, against_diagonal, colour, new, svg
from scope_mpi._report.logs import Run

_PART_COLOURS = {
    "compute": "#4477aa",
    "wait": "#ccbb44",
    "communication": "#ee6677",
    "Master": "#bbbbbb",
}
_MOST_BARS = 150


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
    axes = new("seconds" if against == "seconds" else "rounds", "gap")
    for number, run in enumerate(runs):
        style = ".-" if len(run.rounds) <= _MOST_BARS else "-"
        axes.plot(*_curve(run, against), style, color=colour(number))
    if any(np.isfinite(line.get_ydata()).any() for line in axes.lines):
        axes.set_yscale("log")
    axes.set_xlim(left=0)
    axes.xaxis.set_major_locator(MaxNLocator(7, integer=against == "number", steps=[1, 2, 5, 10]))
    return svg(axes)


def split(run: Run) -> str:
    """A long run's bars are means over several rounds."""
    step = -(-len(run.rounds) // _MOST_BARS)
    groups = [run.rounds[start : start + step] for start in range(0, len(run.rounds), step)]
    parts = np.array([np.mean([each.parts for each in group], axis=0) for group in groups]).T
    places = step * np.arange(len(groups)) + run.rounds[0].number
    axes, floor = new("round (0 holds the set-up)", "seconds"), np.zeros(len(groups))
    for (name, shade), heights in zip(_PART_COLOURS.items(), parts, strict=True):
        axes.bar(places, heights, 0.85 * step, floor, color=shade, label=name)
        floor = floor + heights
    axes.set_ylim(0, 1.05 * floor.max() or 1)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return svg(axes)


def _main_penalty(run: Run) -> tuple[str, str | None]:
    """The one that has more values; and the other, unless the two change together."""
    counts = {key: len({row[key] for row in run.penalties}) for key in ("l1", "l2")}
    key, other = sorted(counts, key=lambda key: -counts[key])
    return key, None if counts[key] == len(run.penalties) else other


def _by_strength(axes: Any, run: Run, key: str) -> None:
    strengths = [row[key] for row in run.penalties]
    if positive := [value for value in strengths if value > 0]:
        has_zero = len(positive) < len(strengths)
        axes.set_xscale("symlog", linthresh=min(positive)) if has_zero else axes.set_xscale("log")


def validation(run: Run) -> str:
    """Against the main penalty, with a line for each value of the other."""
    (key, other), lines = _main_penalty(run), defaultdict(list)
    axes = new(key, "held-out loss")
    for row in sorted(run.penalties, key=lambda row: row[key]):
        lines[row[other] if other else 0].append(
            (row[key], row["held_out_loss"], row["held_out_error"])
        )
    for number, (value, points) in enumerate(sorted(lines.items())):
        strengths, losses, errors = np.array(points).T
        label = f"{other} {value:g}" if 1 < len(lines) <= len(COLOURS) else None
        axes.plot(strengths, losses, ".-", color=colour(number), label=label)
        band = losses - errors, losses + errors
        axes.fill_between(strengths, *band, color=colour(number), alpha=0.15, linewidth=0)
    kept = run.penalties[run.kept]
    axes.plot(kept[key], kept["held_out_loss"], "ko", ms=11, fillstyle="none", label="kept")
    _by_strength(axes, run, key)
    axes.legend(frameon=False)
    return svg(axes)


def coefficient_colour(number: int) -> str:
    return colour(number) if number < len(COLOURS) else "#bbbbbb"


def coefficient_path(run: Run) -> str:
    """Of the largest coefficients. The other penalty stays at its kept value."""
    (key, other), kept = _main_penalty(run), run.penalties[run.kept]
    axes = new(key, "coefficient")
    for number, each in reversed(list(enumerate(run.coefficients))):
        pairs = zip(run.penalties, each.path, strict=False)
        points = sorted((row[key], x) for row, x in pairs if not other or row[other] == kept[other])
        axes.plot(*zip(*points, strict=True), color=coefficient_colour(number))
    axes.axvline(kept[key], color="#555555", linestyle=":", label="kept")
    _by_strength(axes, run, key)
    axes.legend(frameon=False)
    return svg(axes)


def calibration(run: Run) -> str:
    return against_diagonal([run.calibration], "o-", "mean prediction, by tenths", "observed")


def roc(run: Run) -> str:
    return against_diagonal([run.roc], "-", "false positive rate", "true positive rate")
