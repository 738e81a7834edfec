"""What the experiments' figures and tables share."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from benchmarks.paper.arena import GAP, Trace

_FOLDER = Path(__file__).parents[2] / "docs" / "paper"
_TITLES = {"round": "rounds", "requests": "collectives", "bytes": "MB"}


def panels(rows: int, columns: int, height: float = 3.0) -> Any:
    figure = Figure(figsize=(3.6 * columns + 0.8, height * rows), layout="constrained")
    return figure.subplots(rows, columns, squeeze=False)


def draw_gaps(axes: Any, trace: Trace, against: str, label: str, **style: Any) -> None:
    """A request is two collectives: a broadcast and a reduction."""
    factor = {"requests": 2, "bytes": 1e-6}.get(against, 1)
    xs = [factor * point.get(against, number) for number, point in enumerate(trace)]
    axes.semilogy(xs, [max(point["gap"], GAP / 10) for point in trace], label=label, **style)
    axes.set(xlabel=_TITLES.get(against, against), ylim=(GAP, 3))
    if axes.get_subplotspec().is_first_col():
        axes.set_ylabel("P − P*")


def save(axes: Any, name: str) -> None:
    """With the legend of these axes."""
    handles, labels = axes.get_legend_handles_labels()
    legend = {"loc": "outside upper center", "ncols": 6, "frameon": False}
    axes.figure.legend(handles, labels, **legend)
    _FOLDER.mkdir(exist_ok=True)
    axes.figure.savefig(_FOLDER / f"{name}.png", dpi=80, metadata={"Software": None})


def cost(trace: Trace) -> str:
    """Rounds, collectives and MB to reach the gap; or else the gap that was reached."""
    last = trace[-1]
    if last["gap"] >= GAP:
        return f"({min(point['gap'] for point in trace):.0e})"
    return f"{len(trace) - 1} / {2 * last['requests']:.0f} / {last['bytes'] / 1e6:.3g}"
