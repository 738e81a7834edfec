"""From the solves' outcomes to models."""

import math
from dataclasses import replace

import numpy as np

from scope_mpi._base import sparse
from scope_mpi._data.layout import Layout, Like
from scope_mpi._model.fitted import Chosen, Fitted
from scope_mpi._objective.vector import Vector
from scope_mpi._options.settings import Settings
from scope_mpi._run import selection
from scope_mpi._run.journal import Choice, Outcome, Solve
from scope_mpi._run.points import Stored
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.shape import Prior
from scope_mpi._solver.solver import Solver
from scope_mpi._solver.targets import Targets

Results = list[tuple[Solve, Outcome]]
"""Of one penalty. Only the solves on all rows have their points."""


def blank(settings: Settings, targets: Targets, columns: Like, layout: Layout) -> Fitted:
    """A model with no coefficients yet."""
    classes = targets.model_classes
    outputs = len(classes) if classes is not None and len(classes) > 2 else 1
    outputs = outputs if targets.outputs is None else len(targets.outputs)
    return Fitted(
        coef=np.zeros((outputs, 0)),
        intercept=np.zeros(outputs),
        classes=classes,
        outputs=targets.outputs,
        loss=settings.loss_function,
        encoding=columns.encoding,
        status="",
        rounds=0,
        objective=math.nan,
        normalize_rows=settings.normalize_rows,
        standardize=settings.standardize,
        has_offsets=layout.has_offsets,
        has_entries=settings.loss_function.has_risk_sets and "entry" in layout.keys,
        has_strata=settings.loss_function.has_risk_sets and "strata" in layout.keys,
    )


def worst_reason(results: Results) -> Reason:
    """Among the solves that make one model."""
    reasons = {found.reason for _, found in results if found.point}
    return next(reason for reason in Reason if reason in reasons)


def _with_absent_classes(point: Vector, solver: Solver, prior: Prior) -> Vector:
    """Classes that the rows lack keep the prior's coefficients and intercepts."""
    coef, intercept, present = prior.coef.copy(), prior.intercept.copy(), solver.targets.present
    is_softmax = solver.settings.loss_function.multiclass is not None
    coef[present] = point.coef
    intercept[present] = point.intercept + is_softmax * prior.intercept[present].mean()
    return Vector(coef, intercept)


def _for_input(solver: Solver, points: list[Vector]) -> Stored:
    """All outputs together, in the input's columns."""
    whole = points[0]
    if len(points) > 1:
        whole = Vector(
            np.vstack([x.coef for x in points]), np.hstack([x.intercept for x in points])
        )
    columns, whole = solver.columns.narrowed(whole, 0)
    is_softmax = points[0].outputs > 1  # which leaves the intercepts' mean free
    return columns, whole.with_intercept(whole.intercept - is_softmax * whole.intercept.mean())


def assemble(empty: Fitted, solver: Solver, results: Results, prior: Prior | None) -> Fitted:
    """One penalty's model, which may be narrowed.

    Where each class stands against the rest, their figures are added up.
    """
    parts = [found for _, found in results if found.point]
    columns, whole = _for_input(solver, [found.point for found in parts if found.point])
    if prior and len(whole.coef) < len(prior.coef):
        coef = sparse.widened(columns, whole.coef, solver.columns.input_width)
        columns, whole = None, _with_absent_classes(Vector(coef, whole.intercept), solver, prior)
    gaps = [found.gap for found in parts if found.gap is not None]
    sums = np.zeros((2, len(results)))  # by fold
    for solve, found in results:
        if (fold := solve.task.fold) is not None:
            sums[:, fold] = sums[0, fold] + found.held_out_loss, found.held_out_weight
    held_out_loss, held_out_error = selection.over_folds(*sums)
    penalty = solver.penalties[results[0][0].position]
    return replace(
        empty,
        coef=whole.coef,
        intercept=whole.intercept,
        columns=columns,
        whole_width=None if columns is None else solver.columns.input_width,
        l1=penalty.l1,
        l2=penalty.l2,
        status=worst_reason(results).status,
        rounds=max(found.rounds for found in parts),
        objective=sum(found.objective for found in parts),
        gap=sum(gaps) if gaps else None,
        held_out_loss=held_out_loss,
        held_out_error=held_out_error,
    )


def with_choice(model: Fitted, solver: Solver, choice: Choice) -> Fitted:
    """If the chosen penalty was not itself tried, it gets the held-out loss of the nearest."""
    positions, losses, _ = zip(*choice.curve, strict=True)
    curve = np.c_[[solver.penalties[k].l2 for k in positions], losses]
    factors = solver.penalties[0].l2_factors
    factors = np.zeros(0) if factors is None else factors
    own = np.flatnonzero(factors != 1)
    chosen = Chosen(choice.how, curve, solver.columns.numbers(own), factors[own])
    if solver.effort.deals_own_folds or model.held_out_loss is None:
        _, loss, error = min(choice.curve, key=lambda row: abs(row[0] - choice.position))
        model = replace(model, held_out_loss=loss, held_out_error=error)
    return replace(model, chosen=chosen)
