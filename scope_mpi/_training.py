"""From rows on the Workers to a model. Every launcher comes through here."""

import dataclasses
import math

import numpy as np

from scope_mpi import __version__, _kernels, _memory, _path
from scope_mpi._checkpoint import Checkpoint
from scope_mpi._comm import launch
from scope_mpi._comm.team import Team
from scope_mpi._data.layout import Layout
from scope_mpi._data.loading import Dataset
from scope_mpi._errors import InputError
from scope_mpi._model import metrics, store
from scope_mpi._model.fitted import Fitted
from scope_mpi._path import Leg, Outcome
from scope_mpi._progress import LOG_VERSION, Progress, RoundTimer
from scope_mpi._settings import Settings
from scope_mpi._solver.problem import Point
from scope_mpi._solver.study import Study

_WORST_FIRST = ("diverged", "max-rounds", "converged")


def check_selection(settings: Settings, has_validation: bool) -> None:
    if has_validation and settings.cv:
        raise InputError("give --validation or --cv, not both")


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
) -> Fitted:
    if checkpoint:
        checkpoint.check_data(data)
    timer = RoundTimer(team)
    progress.solve_began, study = timer.began, Study(team, data, settings)
    blank = _blank(study, data.layout, settings)
    if validation:  # so that a bad label there is found before the training
        zeros = dataclasses.replace(blank, coef=np.zeros((len(blank.intercept), data.layout.width)))
        metrics.mean_loss(team, validation, zeros, study.class_factors)
    start = _starting_point(init, study, data.layout) if init else None
    _announce(
        progress,
        study,
        data.layout,
        settings,
        team.size,
        bool(checkpoint and checkpoint.is_resumed),
    )
    route = _path.legs(study, settings.cv)
    walker = _path.Walker(study, checkpoint or _path.Journal(), progress, timer)
    results = list(zip(route, walker.walk(route, start), strict=True))
    _warn_of(results, progress, settings)
    models = [
        _assemble(
            dataclasses.replace(blank, l1=penalty.l1, l2=penalty.l2),
            [pair for pair in results if pair[0].position == position],
        )
        for position, penalty in enumerate(study.penalties)
    ]
    if validation:
        losses = [metrics.mean_loss(team, validation, m, study.class_factors) for m in models]
        models = [
            dataclasses.replace(m, held_out_loss=x) for m, x in zip(models, losses, strict=True)
        ]
    fitted = _choose(models, progress)
    costs = progress.seconds() | _memory.peaks(team)
    if out is not None:
        store.save(fitted, out)
    if checkpoint:
        (checkpoint.save if shortfall(fitted, settings) else checkpoint.remove)()
    progress.emit(
        "end",
        status=fitted.status,
        rounds=fitted.rounds,
        objective=fitted.objective,
        gap=fitted.gap,
        **costs,
    )
    return fitted


def _blank(study: Study, layout: Layout, settings: Settings) -> Fitted:
    outputs = sum(task.outputs for task in study.tasks(None))
    return Fitted(
        coef=np.zeros((outputs, 0)),
        intercept=np.zeros(outputs),
        classes=study.classes,
        loss=settings.loss,
        encoding=layout.encoding,
        status="",
        rounds=0,
        objective=math.nan,
        huber_delta=float(settings.huber_delta or 1) if settings.loss == "huber" else None,
        normalize_rows=bool(settings.normalize_rows),
        standardize=bool(settings.standardize),
        has_offsets=layout.has_offsets,
    )


def _starting_point(init: Fitted, study: Study, layout: Layout) -> Point:
    theirs, ours = (None if c is None else c.tolist() for c in (init.classes, study.classes))
    if theirs != ours:
        raise InputError(
            f"the --init model has the classes {theirs or []!s:.200}, "
            f"but this run has {ours or []!s:.200}"
        )
    if not (init.encoding.schema and layout.encoding.schema):
        return Point(init.coef, init.intercept)
    places = {name: j for j, name in enumerate(init.encoding.names(init.width))}
    order = [places.get(name, -1) for name in layout.encoding.names(layout.width)]
    return Point(np.pad(init.coef, ((0, 0), (0, 1)))[:, order], init.intercept)


def _announce(
    progress: Progress,
    study: Study,
    layout: Layout,
    settings: Settings,
    workers: int,
    resumed: bool,
) -> None:
    penalties = {
        key: list(dict.fromkeys(getattr(p, key) for p in study.penalties)) for key in ("l1", "l2")
    }
    progress.emit(
        "start",
        format_version=LOG_VERSION,
        version=__version__,
        settings=dataclasses.asdict(settings) | penalties,
        rows=layout.rows,
        columns=layout.width,
        stored_values=layout.rows * layout.width if layout.dense else layout.values,
        layout="dense" if layout.dense else "csr",
        dtype=layout.dtype,
        memory_mapped=layout.mapped,
        resumed=resumed,
        mpi=launch.library_in_use(),
        workers=workers,
        kernel=_kernels.variant(),
    )


def _warn_of(results: list[tuple[Leg, Outcome]], progress: Progress, settings: Settings) -> None:
    if any(found.is_separated and found.gap is None for _, found in results):
        progress.warn(
            "the classes are separable, so with no penalty there is no optimum and the size of the "
            "coefficients is arbitrary; use --l2"
        )
    short = sum(found.status != "converged" for _, found in results)
    if short and settings.tol and len(results) > 1:
        progress.warn(f"{short} of the {len(results)} solves did not converge")


def _assemble(blank: Fitted, results: list[tuple[Leg, Outcome]]) -> Fitted:
    """One penalty's model. Where each class stands against the rest, their figures are added up."""
    parts = [found for _, found in results if found.point]
    points = [found.point for found in parts if found.point]
    gaps = [found.gap for found in parts if found.gap is not None]
    held_weight = sum(found.held_out_weight for leg, found in results if leg.output == 0)
    held_loss = sum(found.held_out_loss for leg, found in results if leg.task.fold is not None)
    return dataclasses.replace(
        blank,
        coef=points[0].coef if len(points) == 1 else np.vstack([point.coef for point in points]),
        intercept=np.concatenate([point.intercept for point in points]),
        status=min((found.status for found in parts), key=_WORST_FIRST.index),
        rounds=max(found.rounds for found in parts),
        objective=sum(found.objective for found in parts),
        gap=sum(gaps) if gaps else None,
        held_out_loss=held_loss / held_weight if held_weight > 0 else None,
    )


def _choose(models: list[Fitted], progress: Progress) -> Fitted:
    """The model with the least held-out loss, or else the last."""
    losses = [model.held_out_loss for model in models if model.held_out_loss is not None]
    kept = int(np.nan_to_num(losses, nan=np.inf).argmin()) if losses else len(models) - 1
    if losses or len(models) > 1:
        keys = "l1", "l2", "status", "objective", "gap", "held_out_loss"
        rows = [
            {key: getattr(m, key) for key in keys} | {"non_zeros": int(np.count_nonzero(m.coef))}
            for m in models
        ]
        progress.emit("path", penalties=rows, kept=kept)
    for key in ("l1", "l2") if losses else ():
        best, tried = getattr(models[kept], key), {getattr(model, key) for model in models}
        if len(tried) > 1 and best and best in (min(tried), max(tried)):
            further = "smaller" if best == min(tried) else "larger"
            progress.warn(
                f"the best {key}, {best:g}, is at the edge of the path; try {further} ones"
            )
    return dataclasses.replace(models[kept], path=models if len(models) > 1 else ())


def shortfall(model: Fitted, settings: Settings) -> str | None:
    """Why the run fell short of what was asked, if it did."""
    if model.status == "diverged":
        cure = "; try a smaller --step or a larger --proximal" if settings.method == "paper" else ""
        return f"training diverged after round {model.rounds}, whose model is kept{cure}"
    if model.status == "converged" or not settings.tol:
        return None
    reached = "" if model.gap is None else f" at {model.gap / model.objective:.1e} of the objective"
    more = "; with a larger one, it goes on from the checkpoint" * bool(settings.checkpoint)
    if model.rounds < settings.max_rounds:
        return (
            f"not converged: progress ended{reached}, after {model.rounds} rounds. --tol "
            f"{settings.tol:g} is below what rounding allows on this data"
        )
    return f"not converged: --max-rounds {settings.max_rounds} ended the run{reached}{more}"
