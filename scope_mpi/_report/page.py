"""The HTML around the plots. It has no script, and loads nothing."""

import itertools
import math
from collections.abc import Iterable, Iterator
from html import escape
from typing import Any

from scope_mpi._report import plots
from scope_mpi._report.logs import Run

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>scope_mpi report</title><style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff; margin: 0 auto;
       max-width: 1120px; padding: 8px 20px 40px }
h2 { margin-top: 1.8em; overflow-wrap: anywhere }
.plots { display: grid; gap: 20px;
         grid-template-columns: repeat(auto-fill, minmax(min(420px, 100%), 1fr)) }
figure { margin: 12px 0 } figcaption { font-weight: 600 } svg { width: 100%; height: auto }
.table { overflow-x: auto } table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: 3px 22px 3px 0; border-bottom: 1px solid #e4e4e4 }
i { display: inline-block; width: .8em; height: .8em; border-radius: 50%; margin-right: .4em }
</style></head><body><h1>scope_mpi report</h1>
"""
_MOST_SPANS = 8  # of rounds, that are listed for one step
_NO_GAP = "With no penalty there is no certified gap, so the objective above its least is drawn."


class _Markup(str):
    """Text that is HTML already."""


def _shown(value: Any) -> str:
    if isinstance(value, _Markup):
        return value
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "–" if math.isnan(value) else f"{value:.10g}"
    return "–" if value is None else f"{value:,}" if isinstance(value, int) else escape(str(value))


def _table(header: list[Any], rows: Iterable[list[Any]]) -> str:
    lines = (
        "<tr>" + "".join(f"<{tag}>{_shown(cell)}</{tag}>" for cell in cells) + "</tr>\n"
        for tag, cells in [("th", header), *(("td", row) for row in rows)]
    )
    return f'<div class="table"><table>{"".join(lines)}</table></div>'


def _figures(plotted: dict[str, str]) -> str:
    figures = (f"<figure><figcaption>{t}</figcaption>{svg}</figure>" for t, svg in plotted.items())
    return f'<div class="plots">{"".join(figures)}</div>'


def _brief(value: Any, digits: int = 3) -> Any:
    return float(f"{value:.{digits}g}") if isinstance(value, float) else value


def _summary(run: Run) -> list[Any]:
    last = run.rounds[-1] if run.rounds else None
    state = (vars(last) if last else {}) | run.end
    status = run.end.get("status", "still running, or killed")
    rounds, seconds = (last.number, last.seconds) if last else (0, None)
    return [status, rounds, _brief(seconds), state.get("objective"), _brief(state.get("gap"))]


def _dotted(colour: str, text: str) -> _Markup:
    return _Markup(f'<i style="background: {colour}"></i>{escape(text)}')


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
        name = _dotted(plots.coefficient_colour(number), each.name) if has_path else each.name
        rows.append([name, _brief(each.value, 4), _brief(each.error, 4)][:count])
    table = _table(["Column", "Coefficient", "Standard error"][:count], rows)
    shown = {"Largest coefficients, on the input's scale": table}
    return _figures(shown | ({"Coefficient path": plots.coefficient_path(run)} if has_path else {}))


def _steps(run: Run) -> Iterator[list[Any]]:
    """In the order of their first use."""
    for step in dict.fromkeys(each.step for each in run.rounds if each.step):
        own = [each for each in run.rounds if each.step == step]
        runs = itertools.groupby(enumerate(own), lambda pair: pair[1].number - pair[0])
        numbers = [[each.number for _, each in group] for _, group in runs]
        spans = [f"{x[0]}–{x[-1]}" if len(x) > 1 else str(x[0]) for x in numbers]
        which = ", ".join(spans[:_MOST_SPANS]) + ", …" * (len(spans) > _MOST_SPANS)
        yield [step, len(own), which, _brief(sum(sum(each.parts) for each in own))]


def _details(run: Run) -> Iterator[str]:
    yield _figures(plotted) if (plotted := _plots(run)) else "<p>No round has ended yet.</p>"
    if steps := list(_steps(run)):
        yield _table(["Step", "Rounds", "Which", "Seconds"], steps)
    if run.coefficients:
        yield _coefficients(run)
    if run.penalties:
        briefly = "gap", "held_out_error"
        rows = (
            [
                *(_brief(x) if key in briefly else x for key, x in row.items()),
                "kept" * (k == run.kept),
            ]
            for k, row in enumerate(run.penalties)
        )
        titles = ["l1", "l2", "Objective", "Gap", "Non-zeros", "Held-out loss", "±", ""]
        yield _table(titles, rows)


def _settings(runs: list[Run]) -> Iterator[list[Any]]:
    found = [run.start | run.start.get("settings", {}) for run in runs]
    for key in dict.fromkeys(key for each in found for key in each):
        values = [each.get(key) for each in found]
        if key not in ("event", "settings", "format_version") and values != [None] * len(runs):
            yield [key, *values]


def render(runs: list[Run]) -> str:
    names = [_dotted(plots.colour(number), run.name) for number, run in enumerate(runs)]
    rows = ([name, *_summary(run)] for name, run in zip(names, runs, strict=True))
    parts = [_HEAD, _table(["Log", "Status", "Rounds", "Seconds", "Objective", "Gap"], rows)]
    if any(run.rounds for run in runs):
        titles = {"seconds": "Gap against time", "number": "Gap against rounds"}
        parts.append(_figures({title: plots.gaps(runs, key) for key, title in titles.items()}))
    if any(math.isnan(each.gap) for run in runs for each in run.rounds):
        parts.append(f"<p>{_NO_GAP}</p>")
    for name, run in zip(names, runs, strict=True):
        parts += [f"<h2>{name}</h2>", *_details(run)]
    parts += ["<h2>Settings</h2>", _table(["", *names], _settings(runs)), "</body></html>\n"]
    return "\n".join(parts)
