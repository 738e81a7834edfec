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
from scope_mpi._data.layout import Layout
from scope_mpi._data.loading import Dataset
from scope_mpi._model import metrics, store
from scope_mpi._model.fitted import Fitted
from scope_mpi._options import spelling
from scope_mpi._options.settings import Settings
from scope_mpi._run import path
from scope_mpi._run.checkpoint import Checkpoint
from scope_mpi._run.path import Outcome, Solve
from scope_mpi._run.progress import LOG_VERSION, Progress, RoundTimer
from scope_mpi._run.shortfall import explain_scale, explain_separation, explain_shortfall
from scope_mpi._solver.problem import Point
from scope_mpi._solver.solver import Solver
from scope_mpi._solver.stopping import Reason


@dataclasses.dataclass(frozen=True)
class Trained(Message):
    model: Fitted
    shortfall: str | None
    """Why the run fell short of what was asked, if it did."""


def check_selection(settings: Settings, has_validation: bool) -> None:
    if has_validation and settings.cv:
        raise InputError(f"give {spelling.of('validation')} or {spelling.of('cv')}, not both")


@np.errstate(all="ignore")  # a trial step may overflow; the solver looks at the result
def fit(
    team: Team,
    data: Dataset,
    settings: Settings,
    progress: Progress,
    validation: Dataset | None = None,
    init: Fitted | None = None,
    out: str | None = None,
    checkpoint: Checkpoint | None = None,
) -> Trained:
    if checkpoint:
        checkpoint.check_data(data)
    timer = RoundTimer(team)
    progress.solve_began, solver = timer.began, Solver(team, data, settings)
    blank = _blank(solver, data.layout, settings)
    if validation:  # so that a bad label there is found before the training
        zeros = dataclasses.replace(blank, coef=np.zeros((len(blank.intercept), data.layout.width)))
        metrics.mean_loss(team, validation, zeros, solver.class_factors)
    start = _starting_point(init, solver, data.layout) if init else None
    _announce(
        progress,
        solver,
        data.layout,
        settings,
        team,
        bool(checkpoint and checkpoint.is_resumed),
    )
    solves = path.plan(solver, settings.cv)
    runner = path.PathRunner(solver, checkpoint or path.Journal(), progress, timer)
    by_penalty, models = [], []
    for own, penalty in zip(runner.run(solves, start), solver.penalties, strict=True):
        model = _assemble(dataclasses.replace(blank, l1=penalty.l1, l2=penalty.l2), own)
        if validation:
            loss = metrics.mean_loss(team, validation, model, solver.class_factors)
            model = dataclasses.replace(model, held_out_loss=loss)
        progress.note_penalty(_row(model), model.rounds)
        by_penalty.append(own)
        models.append(model)
    kept = _choose(models, progress)
    fitted = dataclasses.replace(models[kept], path=models if len(models) > 1 else ())
    reason = _worst_reason(by_penalty[kept])
    cause = _cause(solver, by_penalty[kept], fitted, reason)
    shortfall = explain_shortfall(reason, fitted, settings, cause)
    _warn_of(
        [pair for own in by_penalty for pair in own],
        progress,
        settings,
        None if shortfall else cause,
    )
    costs = progress.seconds() | gauge.peaks(team)
    if out is not None:
        store.save(fitted, out)
    if checkpoint:
        (checkpoint.save if shortfall else checkpoint.remove)()
    progress.emit(
        "end",
        status=fitted.status,
        reason=reason.value,
        rounds=fitted.rounds,
        objective=fitted.objective,
        gap=fitted.gap,
        **costs,
    )
    return Trained(fitted, shortfall)


def _blank(solver: Solver, layout: Layout, settings: Settings) -> Fitted:
    outputs = sum(task.outputs for task in solver.tasks(None))
    return Fitted(
        coef=np.zeros((outputs, 0)),
        intercept=np.zeros(outputs),
        classes=solver.classes,
        loss=settings.loss_function,
        encoding=layout.encoding,
        status="",
        rounds=0,
        objective=math.nan,
        normalize_rows=settings.normalize_rows,
        standardize=settings.standardize,
        has_offsets=layout.has_offsets,
    )


def _starting_point(init: Fitted, solver: Solver, layout: Layout) -> Point:
    theirs, ours = (None if c is None else c.tolist() for c in (init.classes, solver.classes))
    if theirs != ours:
        raise InputError(
            f"the {spelling.of('init')} model has the classes {theirs or []!s:.200}, "
            f"but this run has {ours or []!s:.200}"
        )
    if not (init.encoding.schema and layout.encoding.schema):
        return Point(init.coef, init.intercept)
    places = {name: j for j, name in enumerate(init.encoding.names(init.width))}
    order = [places.get(name, -1) for name in layout.encoding.names(layout.width)]
    return Point(np.pad(init.coef, ((0, 0), (0, 1)))[:, order], init.intercept)


def _announce(
    progress: Progress,
    solver: Solver,
    layout: Layout,
    settings: Settings,
    team: Team,
    resumed: bool,
) -> None:
    penalties = {
        key: list(dict.fromkeys(getattr(p, key) for p in solver.penalties)) for key in ("l1", "l2")
    }
    progress.is_path = len(solver.penalties) > 1
    progress.emit(
        "start",
        format_version=LOG_VERSION,
        version=VERSION,
        settings=dataclasses.asdict(settings) | penalties,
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
    )


def _cause(
    solver: Solver, results: list[tuple[Solve, Outcome]], model: Fitted, reason: Reason
) -> str | None:
    """What the columns have to do with the way that the model's worst solve ended."""
    solve, point = next((s, o.point) for s, o in results if o.point and o.reason is reason)
    penalty = solver.penalties[solve.position]
    if len(separated := solver.separated(solve.task, penalty)):
        return explain_separation(model, separated)
    if solver.settings.tol and reason in (Reason.NO_PROGRESS, Reason.MAX_ROUNDS):
        found = solver.unscaled_column(solve.task, penalty, point)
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


def _assemble(blank: Fitted, results: list[tuple[Solve, Outcome]]) -> Fitted:
    """One penalty's model. Where each class stands against the rest, their figures are added up."""
    parts = [found for _, found in results if found.point]
    points = [found.point for found in parts if found.point]
    gaps = [found.gap for found in parts if found.gap is not None]
    held_weight = sum(found.held_out_weight for solve, found in results if solve.output == 0)
    held_loss = sum(found.held_out_loss for solve, found in results if solve.task.fold is not None)
    return dataclasses.replace(
        blank,
        coef=points[0].coef if len(points) == 1 else np.vstack([point.coef for point in points]),
        intercept=np.concatenate([point.intercept for point in points]),
        status=_worst_reason(results).status,
        rounds=max(found.rounds for found in parts),
        objective=sum(found.objective for found in parts),
        gap=sum(gaps) if gaps else None,
        held_out_loss=held_loss / held_weight if held_weight > 0 else None,
    )


def _row(model: Fitted) -> dict[str, Any]:
    keys = "l1", "l2", "status", "objective", "gap", "held_out_loss"
    non_zeros = int(np.count_nonzero(model.coef != 0))
    return {key: getattr(model, key) for key in keys} | {"non_zeros": non_zeros}


def _choose(models: list[Fitted], progress: Progress) -> int:
    """The number of the model with the least held-out loss, or else of the last."""
    losses = [model.held_out_loss for model in models if model.held_out_loss is not None]
    kept = int(np.nan_to_num(losses, nan=np.inf).argmin()) if losses else len(models) - 1
    if losses or len(models) > 1:
        progress.emit("path", penalties=[_row(model) for model in models], kept=kept)
    for key in ("l1", "l2") if losses else ():
        best, tried = getattr(models[kept], key), {getattr(model, key) for model in models}
        if len(tried) > 1 and best and best in (min(tried), max(tried)):
            further = "smaller" if best == min(tried) else "larger"
            progress.warn(
                f"the best {key}, {best:g}, is at the edge of the path; try {further} ones"
            )
    return kept
