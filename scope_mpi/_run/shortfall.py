"""What a person is told of a run that ended short of its tolerance."""

import numpy as np

from scope_mpi._model.fitted import Fitted
from scope_mpi._options import spelling
from scope_mpi._options.settings import Settings
from scope_mpi._solver.certificate.stopping import Reason

_MOST_NAMED = 5
MOST_LISTED = 20
"""Columns, in a note below a summary."""


def named(model: Fitted, columns: np.ndarray, most: int = _MOST_NAMED) -> str:
    names = model.encoding.called(model.width, columns[:most].tolist())
    more = len(columns) - len(names)
    return ", ".join(names) + f" and {more:,} more" * bool(more)


def explain_separation(model: Fitted, columns: np.ndarray) -> str:
    """`columns` are the input's."""
    cure = (
        f"a {spelling.of('penalty_factor')} above 0" if model.l1 or model.l2 else spelling.of("l2")
    )
    return (
        f"with no penalty there is no optimum, as some columns separate the rows: "
        f"{named(model, columns)}. The size of those coefficients is arbitrary; "
        f"use {cure}, or merge any rare levels"
    )


def explain_scale(model: Fitted, column: int, size: float) -> str:
    other = "" if model.standardize else f", or use {spelling.of('standardize')}"
    return (
        f"Most of the gradient is in {named(model, np.array([column]))}, "
        f"whose values are about {size:.1e}; centre and rescale it{other}"
    )


def explain_shortfall(
    reason: Reason, model: Fitted, settings: Settings, cause: str | None
) -> str | None:
    """None if the run did what was asked. `cause` is what the columns have to do with it."""
    is_paper, step = settings.method == "paper", spelling.of("step")
    if reason is Reason.DIVERGED:
        cure = f"; try a smaller {step} or a larger {spelling.of('proximal')}" * is_paper
        return f"training diverged after round {model.rounds}{cure}"
    if reason is Reason.CONVERGED or not settings.tol:
        return None
    if reason is Reason.SEPARATED:
        return f"not converged, but separated after {model.rounds} rounds: {cause}"
    reached = "" if model.gap is None else f" at {model.gap / model.objective:.1e} of the objective"
    because = f". {cause[0].upper()}{cause[1:]}" if cause else ""
    if reason is Reason.MAX_ROUNDS:
        more = "; with a larger one, it goes on from the checkpoint" * bool(settings.checkpoint)
        limit = spelling.given("max_rounds", settings.max_rounds)
        return f"not converged: {limit} ended the run{reached}{more}{because}"
    ended = f"not converged: progress ended{reached}, after {model.rounds} rounds"
    if reason is Reason.ROUNDING:
        tol = spelling.given("tol", settings.tol)
        return f"{ended}. {tol} is below what rounding allows on this data"
    cure = because or f"; try a larger {step if is_paper else spelling.of('l2')}"
    return f"{ended}. The steps make no progress on the objective or on its gap{cure}"
