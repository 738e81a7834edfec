"""From rows on the Workers to a model. Every launcher comes through here."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from scope_mpi import _kernels
from scope_mpi._base import outputs, storage
from scope_mpi._base.errors import InputError
from scope_mpi._base.message import Message
from scope_mpi._base.version import VERSION
from scope_mpi._comm import gauge, launch
from scope_mpi._comm.team import Team
from scope_mpi._data.layout import Layout, Like
from scope_mpi._data.load.loader import Dataset
from scope_mpi._data.types import lookalikes
from scope_mpi._model import metrics, store, usability
from scope_mpi._model.fitted import Fitted
from scope_mpi._options import spelling
from scope_mpi._options.settings import CHOSEN, Settings
from scope_mpi._run import assembly, earlier, findings, path, selection, uncertainty
from scope_mpi._run.assembly import Results
from scope_mpi._run.candidates import Candidates, Kept
from scope_mpi._run.checkpoint import Checkpoint
from scope_mpi._run.journal import Journal
from scope_mpi._run.precision import Rounding
from scope_mpi._run.progress import LOG_VERSION, Progress, RoundTimer
from scope_mpi._run.shortfall import explain_scale, explain_separation, explain_shortfall
from scope_mpi._solver import classes
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.shape import Prior
from scope_mpi._solver.solver import Solver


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
    rounding = Rounding(team, data)
    timer, journal, validation = RoundTimer(team), checkpoint or Journal(), given.validation
    progress.solve_began = timer.began
    solver = Solver(team, data, settings, given.prior, validation is not None)
    columns = columns_of(data.layout, given.prior)
    for warning in solver.targets.warnings + lookalikes.among_levels(columns.encoding.schema):
        progress.warn(warning)
    blank = assembly.blank(solver, columns, data.layout.has_offsets)
    if validation:  # so that a bad label there is found before the training
        _check_validation(team, validation, blank, columns.width, solver)
    if settings.standard_errors:
        uncertainty.check(team, solver)
    start = None
    if given.init:
        classes.check_same(given.init.classes, solver.targets.model_classes, "init")
        classes.check_same(given.init.outputs, solver.targets.outputs, "init", "outputs")
        start = earlier.starting_point(given.init, columns.encoding, columns.width, progress)
    if name := settings.open_scale:
        journal.scale = journal.scale or solver.choose_scale(name)
        solver.set_scale(name, journal.scale)
        blank = dataclasses.replace(blank, loss=solver.settings.loss_function)
    if settings.searches:
        journal.span = journal.span or solver.span()
        solver.lay_path(journal.span.strengths(settings))
    _announce(progress, solver, data.layout, team, bool(checkpoint and checkpoint.is_resumed))
    runner = path.PathRunner(solver, journal, progress, timer, start)
    candidates = Candidates(
        solver,
        runner,
        progress,
        partial(assembly.assemble, blank, solver, prior=given.prior),
        partial(_validation_loss, team, validation, solver) if validation else None,
    )
    kept = candidates.by_default(journal) if settings.chooses_l2 else candidates.along_path()
    fitted, reason, shortfall = _finished(solver, kept, progress)
    places = given.prior.places if given.prior else None
    fitted = dataclasses.replace(fitted, needs_float64=rounding.matters_to(fitted, places))
    facts: dict[str, Any] = progress.seconds() | gauge.peaks(team)
    if progress.has_log:
        penalty = solver.penalties[kept.results[0][0].position]
        facts["coefficients"] = findings.coefficients(fitted)
        facts["held_out"] = findings.held_out(team, solver, penalty, fitted, validation)
    if out is not None:
        _write(fitted, out, progress)
    if checkpoint:
        (checkpoint.try_to_save if shortfall else checkpoint.remove)()
    ending = {key: getattr(fitted, key) for key in ("rounds", "objective", "gap")}
    progress.emit("end", status=fitted.status, reason=reason.value, **ending, **facts)
    return Trained(fitted, shortfall)


def _finished(solver: Solver, kept: Kept, progress: Progress) -> tuple[Fitted, Reason, str | None]:
    """The whole model, why its run ended, and why that falls short, if it does."""
    settings, model = solver.settings, kept.model.widened_if_small()
    reason = assembly.worst_reason(kept.results)
    if settings.standard_errors:
        model = _with_errors(solver, kept.results, model.widened(), progress)
    cause = _cause(solver, kept.results, model, reason)
    shortfall = explain_shortfall(reason, model, settings, cause)
    if cause and not shortfall:
        progress.warn(cause)
    if kept.doubts and not shortfall:
        reason, shortfall = Reason.MAX_ROUNDS, selection.explain_doubts(kept.doubts, settings)
        model = dataclasses.replace(model, status=reason.status)
    if len(kept.path) > 1:
        members = [*kept.path[: kept.place], model, *kept.path[kept.place + 1 :]]
        model = dataclasses.replace(model, path=members)
    return model, reason, shortfall


def _write(model: Fitted, out: str, progress: Progress) -> None:
    if (
        model.status == Reason.DIVERGED.status
        and storage.of(out).kind(out)
        and outputs.opening(out)
    ):
        progress.warn(f"{out} is left as it was, since this run has diverged")
    else:
        store.save(model, out)
        progress.say(f"wrote {out}")


def _validation_loss(team: Team, data: Dataset, solver: Solver, model: Fitted) -> float:
    factors = solver.targets.class_factors
    if factors is not None and len(factors) < len(model.coef):
        factors = np.ones(len(model.coef))
        factors[solver.targets.present] = solver.targets.class_factors
    return metrics.mean_loss(team, data, model, factors)


def _check_validation(team: Team, data: Dataset, blank: Fitted, width: int, solver: Solver) -> None:
    if role := usability.lack(
        blank, data.layout.has_own_offsets, data.layout.encoding.has_exposure
    ):
        raise InputError(
            f"the training rows have an {role}, and the validation rows have none. "
            f"If it is {int(role == 'exposure')} for all of them, give them that"
        )
    zeros = dataclasses.replace(blank, columns=np.zeros(0, np.int32), whole_width=width)
    metrics.check_room(team, data, zeros)
    _validation_loss(team, data, solver, zeros)


def _with_errors(solver: Solver, results: Results, model: Fitted, progress: Progress) -> Fitted:
    (solve, outcome), reason = results[-1], assembly.worst_reason(results)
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
    penalties = {
        key: list(dict.fromkeys(getattr(p, key) for p in solver.penalties)) for key in ("l1", "l2")
    }
    if settings.chooses_l2:
        penalties["l2"] = [CHOSEN]
    progress.is_path = len(solver.penalties) > 1
    progress.emit(
        "start",
        format_version=LOG_VERSION,
        version=VERSION,
        settings={name: _for_log(x) for name, x in vars(settings).items()}
        | {"loss": settings.loss_function.name, **penalties}
        | {"loss": settings.loss_function.name},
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
        classes=None if solver.targets.classes is None else solver.targets.classes.tolist(),
        outputs=None if solver.targets.outputs is None else solver.targets.outputs.tolist(),
    )


def _cause(
    solver: Solver,
    results: Results,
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
        found = solver.unscaled_column(solve.task, penalty, point)
        if found:
            return explain_scale(model, *found)
    return None
