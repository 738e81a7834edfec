"""The functions that a formula may apply to a number, one after the other."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._data.features.base import Graph
from scope_mpi._data.rows import Batch
from scope_mpi._data.schema import Steps


@dataclass(frozen=True)
class _Function:
    of_values: Callable[..., Any]
    in_graph: Callable[..., str]
    needs: str


def _clipped(graph: Graph, values: str, low: float, high: float) -> str:
    """ONNX does not say what its Clip makes of NaN."""
    values = graph.apply("Where", graph.apply("Less", values, low), low, values)
    return graph.apply("Where", graph.apply("Greater", values, high), high, values)


_FUNCTIONS = {
    "log": _Function(np.log, lambda graph, x: graph.apply("Log", x), "above 0"),
    "log1p": _Function(
        np.log1p, lambda graph, x: graph.apply("Log", graph.apply("Add", x, 1.0)), "above -1"
    ),
    "sqrt": _Function(np.sqrt, lambda graph, x: graph.apply("Sqrt", x), "of at least 0"),
    "clip": _Function(np.clip, _clipped, ""),
    "power": _Function(
        np.power, lambda graph, x, k: graph.apply("Pow", x, float(k)), "that does not overflow"
    ),
}


def applied(steps: Steps | None, values: Any) -> Any:
    """To one number or an array. A missing one stays NaN, and a bad one is not finite."""
    with np.errstate(all="ignore"):
        for name, *numbers in steps or ():
            values = _FUNCTIONS[name].of_values(
                np.where(np.isinf(values), np.nan, values), *numbers
            )
    return values


def why_bad(steps: Steps, value: float, column: str) -> str:
    found = value
    for step in steps:
        if not np.isfinite(after := applied([step], found)):
            break
        found = after
    inner = f", which gives {found:g}" * bool(found != value)
    return (
        f"{column!r} is {value:g}{inner}, and {step[0]} needs a value {_FUNCTIONS[step[0]].needs}"
    )


def checked(steps: Steps | None, values: np.ndarray, batch: Batch, column: str) -> np.ndarray:
    """It refuses the rows that a function can't take."""
    if not steps:
        return values
    found = applied(steps, values)
    bad = ~np.isfinite(found) & ~np.isnan(values) & batch.kept
    batch.refuse(bad, lambda i: why_bad(steps, float(values[i]), column))
    return np.where(np.isfinite(found) | np.isnan(values), found, 0)


def exported(steps: Sequence[Sequence[Any]] | None, graph: Graph, values: str) -> str:
    for name, *numbers in steps or ():
        values = _FUNCTIONS[name].in_graph(graph, values, *numbers)
    return values
