"""Giving the model that was kept its standard errors, and saying what they mean."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.memory import budget
from scope_mpi._data.options import CLUSTERS
from scope_mpi._data.schema import CATEGORY
from scope_mpi._model.fitted import Errors, Facts, Fitted
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._options.spelling import given, if_command, of
from scope_mpi._run import survival
from scope_mpi._run.shortfall import MOST_LISTED, named
from scope_mpi._solver.inference import goodness
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.solver import Solver
from scope_mpi._solver.survival.solver import CoxSolver

# A gap that is small against the objective may still leave a rare level's coefficient well off.
_TOL, _MOST_ROUNDS = 1e-11, 50
_SEPARATION_TOL = 1e-6
_FEW_CLUSTERS = 30


def check(team: Team, solver: Solver, keys: Sequence[str]) -> None:
    """Before the training."""
    if (classes := solver.targets.model_classes) is not None and len(classes) > 2:
        raise InputError(
            f"{of('standard_errors')} is for two classes, and there are {len(classes)}"
        )
    budget.check_covariance(team, solver.columns.width)
    if solver.settings.standard_errors == "cluster":
        check_clusters(team, solver.examples, keys)


def check_clusters(team: Team, examples: Handle, keys: Sequence[str]) -> None:
    """`keys` are the roles for which the rows have some."""
    for role in (role for role in CLUSTERS if role in keys):
        answers = team.gather(examples, Examples.count_groups, role, 2)
        if len(np.unique(np.concatenate([own for own, _ in answers]))) < 2:
            raise InputError(f"{of('cluster')} has only one value, and it needs many")


def polished(solver: Solver, penalty: Penalty, model: Fitted) -> Fitted:
    """Nearer to the optimum, if a few more rounds get there."""
    is_near = model.loss.has_risk_sets if model.gap is None else model.gap <= _TOL * model.objective
    if is_near:
        return model
    task, point = solver.tasks(None)[0], Vector(model.coef, model.intercept)
    found = solver.solve_aside(task, penalty, point, tol=_TOL, max_rounds=_MOST_ROUNDS)
    is_nearer = (
        found.objective <= model.objective if model.gap is None else (found.gap or 0) <= model.gap
    )
    if not is_nearer:
        return model
    point, rounds = solver.columns.outward(found.point), model.rounds + found.rounds
    reached = replace(model, coef=point.coef, intercept=point.intercept, rounds=rounds)
    return replace(reached, objective=found.objective, gap=found.gap)


def _lacking(model: Fitted, columns: np.ndarray, with_intercept: bool) -> str:
    names = [named(model, columns, MOST_LISTED)] * bool(len(columns))
    schema = model.encoding.schema
    has_all_levels = (
        schema and schema.of_kind(CATEGORY) and not (schema.base_names or schema.formula)
    )
    cure = if_command("; a category needs --base-levels") * bool(has_all_levels)
    return (
        "not identified by the rows, so with no standard error: "
        f"{', '.join(['the intercept'] * with_intercept + names)}. Such columns depend on others, "
        f"separate the rows, or belong to a single cluster or row{cure}"
    )


def _separating(solver: Solver, penalty: Penalty, model: Fitted) -> tuple[np.ndarray, bool]:
    """The columns that only a penalty keeps finite, and whether the intercept may be among them.

    If they separate all the rows, as many columns on few rows do, the penalty is there to be felt.
    """
    task, bare = solver.tasks(None)[0], replace(penalty, l2=0.0, prior=None)
    alone = solver.separated(task, bare)
    if len(alone) or penalty.is_absent or not task.loss.link.has_asymptote:
        return alone, False
    start = Vector(model.coef, model.intercept)
    found = solver.solve_aside(task, bare, start, tol=_SEPARATION_TOL, max_rounds=_MOST_ROUNDS)
    if task.loss.has_classes and solver.assess(task, found.point)[0]:
        return alone, False
    together = solver.separated(task, bare)
    return together, bool(len(together))


def explained(
    model: Fitted,
    freedom: float,
    lacking: tuple[np.ndarray, bool],
    held: np.ndarray,
    are_precisions: bool,
) -> Errors:
    """The model's errors, with their notes and the degrees of their t.

    `lacking` are the columns that have none, and whether the intercept has none. `held` are those
    at a bound. `are_precisions` says that the weights were taken so without being asked.
    """
    errors, notes = model.errors, []
    assert errors is not None
    if freedom <= 0 and np.isnan(errors.coef).all():
        notes.append("there are no more rows than coefficients, so there are no standard errors")
    elif len(lacking[0]) or lacking[1]:
        notes.append(_lacking(model, *lacking))
    if len(held):
        notes.append(
            f"at a bound, so with no standard error: {named(model, held, MOST_LISTED)}. "
            "The others' take those as fixed"
        )
    if model.l2:
        notes.append(
            f"under l2 = {model.l2:g}, a standard error is the spread of the penalised estimate "
            "and leaves out its bias, so z, p and the interval are not those of the true "
            f"coefficient. For those, use {given('l2', 0.0)}"
        )
    if errors.clusters is not None and errors.clusters < _FEW_CLUSTERS:
        notes.append(
            f"with only {errors.clusters} clusters, the standard errors tend to be too small"
        )
    if are_precisions:
        notes.append(
            "some weights are not whole, so they are taken for precisions, and not for counts of "
            f"rows; see {of('weights_are')}"
        )
    degrees = freedom if errors.dispersion is not None and freedom > 0 else None
    degrees = degrees if errors.clusters is None else errors.clusters - 1.0
    return replace(errors, notes=notes, freedom=degrees)


def with_cox_errors(
    solver: CoxSolver, penalty: Penalty, model: Fitted, keys: Sequence[str]
) -> Fitted:
    """As in R, p and the intervals are from the normal distribution, with clusters too."""
    model, held = survival.with_errors(solver, penalty, model, keys)
    assert model.errors
    dependent = solver.columns.numbers(solver.newton(solver.tasks(None)[0]).dependent)
    lacking = np.setdiff1d(
        np.flatnonzero(np.isnan(model.errors.coef[0])), np.append(held, dependent)
    )
    told = explained(model, np.inf, (lacking, False), held, False)
    return replace(model, errors=replace(told, freedom=None))


def with_errors(
    solver: Solver, penalty: Penalty, model: Fitted, is_separable: bool, keys: Sequence[str]
) -> tuple[Fitted, int]:
    """And how many coefficients the rows identify.

    `is_separable` says that the model has no optimum, as it gets every row right.
    """
    from scope_mpi._solver.inference.covariance import Covariance  # SciPy is slow to import

    task, settings, columns = solver.tasks(None)[0], solver.settings, solver.columns
    problem, kind = solver.problem(task), str(settings.standard_errors)
    point = columns.inward(Vector(model.coef, model.intercept))
    are_whole = all(problem.team.gather(solver.examples, Examples.has_whole_weights))
    are_counts, roles = settings.counts_weights(are_whole), [x for x in CLUSTERS if x in keys]
    covariance = Covariance(problem, penalty, point, kind, are_counts, roles)
    found = covariance.variances()
    covariance.close()
    errors, own = np.full(model.coef.shape, np.nan), columns.numbers(np.arange(columns.width))
    errors[0, own] = np.nan if is_separable else np.sqrt(found.coef)
    separating, is_with_intercept = _separating(solver, penalty, model)
    errors[0, separating] = np.nan
    intercept = np.sqrt([np.nan if is_separable or is_with_intercept else found.intercept])
    model = replace(
        model, errors=Errors(kind, errors, intercept, found.dispersion, found.clusters, [])
    )
    held = np.sort(own[found.is_held])
    columns_lacking = np.setdiff1d(np.flatnonzero(np.isnan(errors[0])), held)
    lacking = columns_lacking, task.has_intercept and bool(np.isnan(intercept[0]))
    are_precisions = not (are_counts or settings.weights_are)
    told = explained(model, found.freedom, lacking, held, are_precisions)
    return replace(model, errors=told), found.rank


def with_facts(solver: Solver, model: Fitted, rank: int | None, shapes: int) -> Fitted:
    """How well it fits. Its parameters, which `shapes` add to, count only with no penalty."""
    (task, *others), errors = solver.tasks(None), model.errors
    if others or task.outputs > 1 or not task.loss.likelihood:
        return model
    problem, point = solver.problem(task), Vector(model.coef, model.intercept)
    problem.set_margins(solver.columns.inward(point, model.columns))
    count = int(np.count_nonzero(model.coef)) + task.has_intercept if rank is None else rank
    given = task.loss, task.has_intercept, None if model.l1 or model.l2 else count + shapes
    figures = goodness.figures(problem.team, problem.workers, *given)
    variances = {"residual": errors.dispersion} if errors and errors.dispersion is not None else {}
    return replace(model, facts=Facts(figures, variances))
