"""From rows on the Workers to a model. Every launcher comes through here."""

import dataclasses
import math
from typing import Any

import numpy as np

from scope_mpi import _kernels
from scope_mpi._base.errors import InputError
from scope_mpi._base.message import Message
from scope_mpi._base.version import VERSION
from scope_mpi._comm import gauge, launch
from scope_mpi._comm.team import Team
from scope_mpi._data.layout import Layout, Like
from scope_mpi._data.loading import Dataset
from scope_mpi._model import metrics, store
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective import losses
from scope_mpi._options import spelling
from scope_mpi._options.kinds import AUTO
from scope_mpi._options.settings import Settings
from scope_mpi._run import earlier, findings, path, selection, uncertainty
from scope_mpi._run.checkpoint import Checkpoint
from scope_mpi._run.path import Outcome, Solve
from scope_mpi._run.progress import LOG_VERSION, Progress, RoundTimer
from scope_mpi._run.shortfall import explain_scale, explain_separation, explain_shortfall
from scope_mpi._solver import classes
from scope_mpi._solver.shape import Prior
from scope_mpi._solver.solver import Solver
from scope_mpi._solver.stopping import Reason


@dataclasses.dataclass(frozen=True)
class Trained(Message):
    model: Fitted
    shortfall: str | None
    """Why the run fell short of what was asked, if it did."""


@dataclasses.dataclass(frozen=True)
class Given:
    """What a run has beside its rows and its settings."""

    validation: Dataset | None = None
    init: Fitted | None = None
    prior: Prior | None = None


def columns_of(layout: Layout, prior: Prior | None) -> Like:
    """Those that the model will have."""
    encoding, width = (
        (prior.encoding, prior.coef.shape[1]) if prior else (layout.encoding, layout.width)
    )
    return Like("the training data", encoding, width)


@np.errstate(all="ignore")  # a trial step may overflow; the solver looks at the result
def fit(
    team: Team,
    data: Dataset,
    settings: Settings,
    progress: Progress,
    given: Given | None = None,
    out: str | None = None,
    checkpoint: Checkpoint | None = None,
) -> Trained:
    """The settings have been `selection.completed`."""
    given = given or Given()
    if checkpoint:
        checkpoint.check_data(data, earlier.digest(given.prior) if given.prior else None)
    timer, journal = RoundTimer(team), checkpoint or path.Journal()
    progress.solve_began, solver = timer.began, Solver(team, data, settings, given.prior)
    columns = columns_of(data.layout, given.prior)
    blank = _blank(solver, columns, data.layout.has_offsets)
    if given.validation:  # so that a bad label there is found before the training
        _check_validation(team, given.validation, blank, columns.width, solver, progress)
    if settings.standard_errors:
        uncertainty.check(team, solver)
    start = None
    if given.init:
        classes.check_same(given.init.classes, solver.classes, "init")
        start = earlier.starting_point(given.init, columns.encoding, columns.width, progress)
    if settings.auto_ratio is not None:
        journal.span = journal.span or solver.span()
        solver.lay_path(journal.span.strengths(settings))
    _announce(progress, solver, data.layout, team, bool(checkpoint and checkpoint.is_resumed))
    runner = path.PathRunner(solver, journal, progress, timer, start)
    by_penalty, models = _run_path(team, runner, solver, blank, given.validation, progress)
    kept = selection.choose(models, settings)
    if len(models) > 1 or models[0].held_out_loss is not None:
        progress.emit("path", penalties=list(map(selection.row, models)), kept=kept)
    selection.warn_of_edge(models, kept, settings, progress)
    reason, penalty = _worst_reason(by_penalty[kept]), solver.penalties[kept]
    models[kept] = models[kept].widened(columns.width)
    if settings.standard_errors:
        models[kept] = _with_errors(solver, by_penalty[kept], models[kept], progress)
    fitted = dataclasses.replace(models[kept], path=models if len(models) > 1 else ())
    cause = _cause(solver, runner, by_penalty[kept], fitted, reason)
    shortfall = explain_shortfall(reason, fitted, settings, cause)
    results = [pair for own in by_penalty for pair in own]
    _warn_of(results, progress, settings, None if shortfall else cause)
    facts: dict[str, Any] = progress.seconds() | gauge.peaks(team)
    if progress.has_log:
        facts["coefficients"] = findings.coefficients(fitted)
        facts["held_out"] = findings.held_out(team, solver, penalty, fitted, given.validation)
    if out is not None:
        store.save(fitted, out)
    if checkpoint:
        (checkpoint.save if shortfall else checkpoint.remove)()
    ending = {key: getattr(fitted, key) for key in ("rounds", "objective", "gap")}
    progress.emit("end", status=fitted.status, reason=reason.value, **ending, **facts)
    return Trained(fitted, shortfall)


def _blank(solver: Solver, columns: Like, has_offsets: bool) -> Fitted:
    outputs, settings = sum(task.outputs for task in solver.tasks(None)), solver.settings
    return Fitted(
        coef=np.zeros((outputs, 0)),
        intercept=np.zeros(outputs),
        classes=solver.classes,
        loss=settings.loss_function,
        encoding=columns.encoding,
        status="",
        rounds=0,
        objective=math.nan,
        normalize_rows=settings.normalize_rows,
        standardize=settings.standardize,
        has_offsets=has_offsets,
    )


def _check_validation(
    team: Team, data: Dataset, blank: Fitted, width: int, solver: Solver, progress: Progress
) -> None:
    losses.check_exposure(data.layout.encoding.has_exposure, blank.loss)
    if blank.encoding.has_exposure and not data.layout.has_offsets:
        raise InputError("the training rows have an exposure, and the validation rows have none")
    if blank.has_offsets and not data.layout.has_offsets:
        progress.warn("the training rows have offsets, and the validation rows have none")
    zeros = dataclasses.replace(blank, coef=np.zeros((len(blank.intercept), width)))
    metrics.check_room(team, data, zeros)
    metrics.mean_loss(team, data, zeros, solver.class_factors)


def _run_path(
    team: Team,
    runner: path.PathRunner,
    solver: Solver,
    blank: Fitted,
    validation: Dataset | None,
    progress: Progress,
) -> tuple[list[list[tuple[Solve, Outcome]]], list[Fitted]]:
    """Each penalty's outcomes, and its model, which may be narrowed."""
    by_penalty, models, held_out = [], [], []
    for own, penalty in zip(runner.run(), solver.penalties, strict=False):
        model = _assemble(dataclasses.replace(blank, l1=penalty.l1, l2=penalty.l2), runner, own)
        if validation:
            held_out.append(metrics.mean_loss(team, validation, model, solver.class_factors))
            model = dataclasses.replace(model, held_out_loss=held_out[-1])
        progress.note_penalty(selection.row(model), model.rounds)
        by_penalty.append(own)
        models.append(model.narrowed() if progress.is_path else model)
        if held_out and runner.has_turned(held_out):
            break
    return by_penalty, models


def _with_errors(
    solver: Solver, results: list[tuple[Solve, Outcome]], model: Fitted, progress: Progress
) -> Fitted:
    (solve, outcome), reason = results[-1], _worst_reason(results)
    if reason not in (Reason.CONVERGED, Reason.ROUNDING, Reason.SEPARATED):
        progress.warn("there are no standard errors, as they hold only at the optimum")
        return model
    penalty = solver.penalties[solve.position]
    if not outcome.is_separated and solver.settings.method == "auto":
        model = uncertainty.polished(solver, penalty, model)
    progress.say("finding the standard errors")
    model = uncertainty.with_errors(solver, penalty, model, outcome.is_separated)
    for note in model.errors.notes if model.errors else ():
        progress.warn(note)
    return model


def _for_log(value: Any) -> Any:
    if isinstance(value, dict):
        return {"(others)" if key is None else key: x for key, x in value.items()}
    return f"{len(value):,} numbers" if isinstance(value, np.ndarray) else value


def _announce(
    progress: Progress, solver: Solver, layout: Layout, team: Team, resumed: bool
) -> None:
    settings = solver.settings
    if settings.has_default_penalty:
        progress.advice = f". l2 was left at its default; {spelling.given('l2', AUTO)} chooses it"
    penalties = {
        key: list(dict.fromkeys(getattr(p, key) for p in solver.penalties)) for key in ("l1", "l2")
    }
    progress.is_path = len(solver.penalties) > 1
    progress.emit(
        "start",
        format_version=LOG_VERSION,
        version=VERSION,
        settings={name: _for_log(x) for name, x in vars(settings).items()} | penalties,
        rows=layout.rows,
        columns=layout.width,
        stored_values=layout.rows * layout.width if layout.dense else layout.values,
        layout="dense" if layout.dense else "csr",
        dtype=layout.dtype,
        memory_mapped=layout.mapped,
        resumed=resumed,
        mpi=launch.library_in_use(),
        workers=team.ranks,
        threads=team.threads,
        kernel=_kernels.variant(),
        classes=None if solver.classes is None else solver.classes.tolist(),
    )
    for doubt in classes.doubts(solver.classes, layout):
        progress.warn(doubt)


def _cause(
    solver: Solver,
    runner: path.PathRunner,
    results: list[tuple[Solve, Outcome]],
    model: Fitted,
    reason: Reason,
) -> str | None:
    """What the columns have to do with the way that the model's worst solve ended."""
    solve, point = next((s, o.point) for s, o in results if o.point and o.reason is reason)
    penalty = solver.penalties[solve.position]
    if len(separated := solver.separated(solve.task, penalty)):
        return explain_separation(model, separated)
    if solver.settings.tol and reason in (Reason.NO_PROGRESS, Reason.MAX_ROUNDS):
        if (
            len(penalty.free)
            and reason is Reason.NO_PROGRESS
            and (model.gap or 0) >= model.objective
        ):
            return (
                "the free columns may together separate the rows, which leaves no optimum; give "
                f"them a small {spelling.of('penalty_factor')} in place of 0"
            )
        found = solver.unscaled_column(solve.task, penalty, runner.for_input(solve, point))
        if found:
            return explain_scale(model, *found)
        if solver.settings.method == "auto" and not solver.has_room:
            return "there was too little memory for the curvature block; use fewer ranks on a node"
    return None


def _warn_of(
    results: list[tuple[Solve, Outcome]], progress: Progress, settings: Settings, cause: str | None
) -> None:
    if any(found.is_separated and found.gap is None for _, found in results):
        progress.warn(
            "the classes are separable, so with no penalty there is no optimum and the size of the "
            f"coefficients is arbitrary; use {spelling.of('l2')}"
        )
    elif cause:
        progress.warn(cause)
    short = sum(found.reason is not Reason.CONVERGED for _, found in results)
    if short and settings.tol and len(results) > 1:
        progress.warn(f"{short} of the {len(results)} solves did not converge")


def _worst_reason(results: list[tuple[Solve, Outcome]]) -> Reason:
    """Among the solves that make one model."""
    reasons = {found.reason for _, found in results if found.point}
    return next(reason for reason in Reason if reason in reasons)


def _assemble(
    blank: Fitted, runner: path.PathRunner, results: list[tuple[Solve, Outcome]]
) -> Fitted:
    """One penalty's model. Where each class stands against the rest, their figures are added up."""
    parts = [found for _, found in results if found.point]
    points = [runner.for_input(solve, found.point) for solve, found in results if found.point]
    gaps = [found.gap for found in parts if found.gap is not None]
    sums = np.zeros((2, len(results)))  # by fold
    for solve, found in results:
        if (fold := solve.task.fold) is not None:
            sums[:, fold] = sums[0, fold] + found.held_out_loss, found.held_out_weight
    held_out_loss, held_out_error = selection.over_folds(*sums)
    return dataclasses.replace(
        blank,
        coef=points[0].coef if len(points) == 1 else np.vstack([point.coef for point in points]),
        intercept=np.concatenate([point.intercept for point in points]),
        status=_worst_reason(results).status,
        rounds=max(found.rounds for found in parts),
        objective=sum(found.objective for found in parts),
        gap=sum(gaps) if gaps else None,
        held_out_loss=held_out_loss,
        held_out_error=held_out_error,
    )
