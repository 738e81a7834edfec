"""What a Cox model gains once it has its coefficients: a baseline, facts and standard errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scope_mpi._data.options import CLUSTERS
from scope_mpi._model.fitted import Baseline, Errors, Facts, Fitted
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._run.shortfall import MOST_LISTED, named
from scope_mpi._solver.survival.likelihood import PartialLikelihood, Visit
from scope_mpi._solver.survival.solver import CoxSolver


def _visit(solver: CoxSolver, model: Fitted) -> tuple[PartialLikelihood, Visit]:
    likelihood = solver.newton(solver.tasks(None)[0]).likelihood
    point = solver.columns.inward(Vector(model.coef, model.intercept), model.columns)
    return likelihood, likelihood.visit(point.coef[0])


def _baseline(likelihood: PartialLikelihood, at: Visit, model: Fitted) -> Baseline:
    slots = likelihood.sets.slots
    is_kept = likelihood.sets.weights > 0
    logs = likelihood.sets.log_hazards(at.hazards)[is_kept]
    logs -= likelihood.centre(at.coef) + model.intercept[0]
    starts = np.append(0, np.cumsum(is_kept))[slots.starts]
    words = None if slots.strata is None else [x.decode(errors="replace") for x in slots.strata]
    return Baseline(words, starts, slots.times[is_kept], logs)


def described(solver: CoxSolver, model: Fitted) -> Fitted:
    """With its baseline and its facts."""
    (likelihood, at), newton = _visit(solver, model), solver.newton(solver.tasks(None)[0])
    sets, notes = likelihood.sets, []
    figures = {"rows": likelihood.rows, "events": int(sets.counts.sum())}
    figures |= {} if sets.slots.strata is None else {"strata": len(sets.slots.strata)}
    facts = {"log_likelihood": -(at.hazards.loss + sets.least_loss)}
    if not (model.l1 or model.l2):
        used = int(newton.is_used.sum())
        facts |= {"aic": 2 * (used - facts["log_likelihood"]), "parameters": used}
    if len(lost := newton.dependent):
        names = named(model, np.sort(solver.columns.numbers(lost)), MOST_LISTED)
        notes.append(f"explained by earlier columns or by the strata, and so left out: {names}")
        figures["left_out"] = len(lost)
    known = Facts(figures | facts, {}, notes=notes)
    return replace(model, facts=known, baseline=_baseline(likelihood, at, model))


def with_errors(
    solver: CoxSolver, penalty: Penalty, model: Fitted, keys: Sequence[str]
) -> tuple[Fitted, np.ndarray]:
    """And the input's columns that are at a bound. The model is not narrowed."""
    from scope_mpi._solver.survival import errors  # SciPy is slow to import

    (likelihood, at), task = _visit(solver, model), solver.tasks(None)[0]
    kind, sandwich = str(solver.settings.standard_errors), None
    if kind != "model":
        sandwich = errors.Sandwich(likelihood, solver.examples, [x for x in CLUSTERS if x in keys])
    is_held = ~penalty.kinks(len(at.coef)).is_active(at.coef)
    is_moved, are_counts = solver.newton(task).is_used & ~is_held, solver.settings.weights_are
    variances = errors.variances(
        likelihood, penalty, at, is_moved, sandwich, are_counts == "counts"
    )
    found, own = np.full(model.coef.shape, np.nan), solver.columns.numbers(np.arange(len(at.coef)))
    found[0, own] = np.sqrt(variances)
    found[0, solver.separated(task, penalty)] = np.nan
    known = Errors(
        kind, found, np.full(1, np.nan), None, sandwich.clusters if sandwich else None, []
    )
    return replace(model, errors=known), np.sort(own[is_held])
