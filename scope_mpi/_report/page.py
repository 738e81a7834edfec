"""The tables around the report's plots."""

import itertools
import math
from collections.abc import Iterator
from html import escape
from typing import Any

from scope_mpi._base import markup
from scope_mpi._base.markup import brief
from scope_mpi._model.pages.axes import colour
from scope_mpi._report import plots
from scope_mpi._report.logs import Run

_MOST_SPANS = 8  # of rounds, that are listed for one step
_NO_GAP = "With no penalty there is no certified gap, so the objective above its least is drawn."


def _summary(run: Run) -> list[Any]:
    last = run.rounds[-1] if run.rounds else None
    state = (vars(last) if last else {}) | run.end
    status = run.end.get("status", "still running, or killed")
    rounds, seconds = (last.number, last.seconds) if last else (0, None)
    return [status, rounds, brief(seconds), state.get("objective"), brief(state.get("gap"))]


def _plots(run: Run) -> dict[str, str]:
    plotted = {"Where each round's time went": plots.split(run)} if run.rounds else {}
    if sum(not math.isnan(row["held_out_loss"]) for row in run.penalties) > 1:
        plotted["Validation curve"] = plots.validation(run)
    if run.calibration:
        plotted[f"Calibration, on {escape(run.held_out_rows)}"] = plots.calibration(run)
    if run.roc:
        plotted[f"ROC curve, on {escape(run.held_out_rows)}"] = plots.roc(run)
    return plotted


def _coefficients(run: Run) -> str:
    """The table is the key to the path's colours."""
    has_path = len(run.penalties) > 1 and all(each.path for each in run.coefficients)
    count = 2 + any(not math.isnan(each.error) for each in run.coefficients)
    rows = []
    for number, each in enumerate(run.coefficients):
        name = markup.dotted(plots.coefficient_colour(number), each.name) if has_path else each.name
        rows.append([name, brief(each.value, 4), brief(each.error, 4)][:count])
    table = markup.table(["Column", "Coefficient", "Standard error"][:count], rows)
    shown = {"Largest coefficients, on the input's scale": table}
    return markup.figures(
        shown | ({"Coefficient path": plots.coefficient_path(run)} if has_path else {})
    )


def _steps(run: Run) -> Iterator[list[Any]]:
    """In the order of their first use."""
    for step in dict.fromkeys(each.step for each in run.rounds if each.step):
        own = [each for each in run.rounds if each.step == step]
        runs = itertools.groupby(enumerate(own), lambda pair: pair[1].number - pair[0])
        numbers = [[each.number for _, each in group] for _, group in runs]
        spans = [f"{x[0]}–{x[-1]}" if len(x) > 1 else str(x[0]) for x in numbers]
        which = ", ".join(spans[:_MOST_SPANS]) + ", …" * (len(spans) > _MOST_SPANS)
        yield [step, len(own), which, brief(sum(sum(each.parts) for each in own))]


def _details(run: Run) -> Iterator[str]:
    yield markup.figures(plotted) if (plotted := _plots(run)) else "<p>No round has ended yet.</p>"
    if steps := list(_steps(run)):
        yield markup.table(["Step", "Rounds", "Which", "Seconds"], steps)
    if run.coefficients:
        yield _coefficients(run)
    if run.penalties:
        briefly = "gap", "held_out_error"
        rows = (
            [
                *(brief(x) if key in briefly else x for key, x in row.items()),
                "kept" * (k == run.kept),
            ]
            for k, row in enumerate(run.penalties)
        )
        titles = ["l1", "l2", "Objective", "Gap", "Non-zeros", "Held-out loss", "±", ""]
        yield markup.table(titles, rows)


def _settings(runs: list[Run]) -> Iterator[list[Any]]:
    found = [run.start | run.start.get("settings", {}) for run in runs]
    for key in dict.fromkeys(key for each in found for key in each):
        values = [each.get(key) for each in found]
        if key not in ("event", "settings", "format_version") and values != [None] * len(runs):
            yield [key, *values]


def parts_of(runs: list[Run]) -> list[str]:
    names = [markup.dotted(colour(number), run.name) for number, run in enumerate(runs)]
    rows = ([name, *_summary(run)] for name, run in zip(names, runs, strict=True))
    parts = [markup.table(["Log", "Status", "Rounds", "Seconds", "Objective", "Gap"], rows)]
    if any(run.rounds for run in runs):
        titles = {"seconds": "Gap against time", "number": "Gap against rounds"}
        parts.append(
            markup.figures({title: plots.gaps(runs, key) for key, title in titles.items()})
        )
    if any(math.isnan(each.gap) for run in runs for each in run.rounds):
        parts.append(f"<p>{_NO_GAP}</p>")
    for name, run in zip(names, runs, strict=True):
        parts += [f"<h2>{name}</h2>", *_details(run)]
    parts += ["<h2>Settings</h2>", markup.table(["", *names], _settings(runs))]
    return parts
