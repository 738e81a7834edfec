"""From rows on the Workers to a model. Every launcher comes through here."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from scope_mpi._base import blas, outputs, storage
from scope_mpi._base.errors import InputError
from scope_mpi._base.message import Message
from scope_mpi._comm import gauge
from scope_mpi._comm.team import Team
from scope_mpi._data.layout import Layout, Like
from scope_mpi._data.load.loader import Dataset
from scope_mpi._data.schema import ABSORBED, Schema
from scope_mpi._data.types import lookalikes
from scope_mpi._model import store
from scope_mpi._model.fitted import Fitted
from scope_mpi._options import consistency, spelling
from scope_mpi._options.settings import Settings
from scope_mpi._run import (
    assembly,
    earlier,
    findings,
    opening,
    path,
    profiles,
    selection,
    shape,
    survival,
    uncertainty,
)
from scope_mpi._run.assembly import Results
from scope_mpi._run.candidates import Candidates, Kept
from scope_mpi._run.checkpoint import Checkpoint
from scope_mpi._run.journal import Journal
from scope_mpi._run.precision import Rounding
from scope_mpi._run.progress import Progress, RoundTimer
from scope_mpi._run.shortfall import explain_scale, explain_separation, explain_shortfall
from scope_mpi._solver import classes
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.shape import Prior
from scope_mpi._solver.solver import Solver
from scope_mpi._solver.survival.solver import CoxSolver
from scope_mpi._solver.tuning import shapes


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


@dataclasses.dataclass(frozen=True)
class _Ended:
    model: Fitted
    reason: Reason
    shortfall: str | None
    held_out: Callable[[], dict[str, Any] | None]
    """For the log. It may take another solve."""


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
    given, schema = given or Given(), data.layout.encoding.schema
    if checkpoint:
        checkpoint.check_data(data, earlier.digest(given.prior) if given.prior else None)
    rounding, timer = Rounding(team, data), RoundTimer(team)
    progress.solve_began, progress.is_resumed = (
        timer.began,
        bool(checkpoint and checkpoint.is_resumed),
    )
    run = _with_special_terms if schema and schema.has_special_terms else _with_plain_terms
    settings = _for_formula(settings, schema)
    ended = run(team, data, settings, progress, given, checkpoint or Journal(), timer)
    reason, shortfall = ended.reason, ended.shortfall
    if name := settings.open_shape:
        progress.choice += f". Estimated {name} = {ended.model.loss.kernel_parameter:.6g}"
    places = given.prior.places if given.prior else None
    fitted = dataclasses.replace(
        ended.model, needs_float64=rounding.matters_to(ended.model, places)
    )
    facts: dict[str, Any] = progress.seconds() | gauge.peaks(team)
    if progress.has_log:
        facts |= {"coefficients": findings.coefficients(fitted), "held_out": ended.held_out()}
    if out is not None:
        _write(fitted, out, progress)
    if checkpoint:
        (checkpoint.try_to_save if shortfall else checkpoint.remove)()
    ending = {key: getattr(fitted, key) for key in ("rounds", "objective", "gap")}
    progress.emit("end", status=fitted.status, reason=reason.value, **ending, **facts)
    return Trained(fitted, shortfall)


def _for_formula(settings: Settings, schema: Schema | None) -> Settings:
    if schema and schema.lacks_intercept:
        return dataclasses.replace(settings, fit_intercept=False)
    if not (schema and schema.formula) or settings.fit_intercept:
        return settings
    if any(feature.effect == ABSORBED for feature in schema.features):
        raise InputError("absorbed effects stand in for the intercept, so it can't be left out")
    if schema.base_names:
        raise InputError(
            "this formula's base levels are there for an intercept; to fit none, add - 1 to it"
        )
    return settings


def _with_special_terms(
    team: Team,
    data: Dataset,
    settings: Settings,
    progress: Progress,
    given: Given,
    journal: Journal,
    timer: RoundTimer,
) -> _Ended:
    from scope_mpi._run.special_terms import SpecialRun  # SciPy is slow to import

    run, validation = SpecialRun(team, data, settings, progress), given.validation
    if validation:
        opening.check_validation(team, validation, run.blank, data.layout.width, run.targets)
    with blas.on_threads(1):  # SciPy has brought one of its own
        model, reason, shortfall = run.fit(journal, timer, given.init)
    if validation:
        loss = opening.validation_loss(team, validation, run.targets, model)
        model = dataclasses.replace(model, held_out_loss=loss)
        progress.say(f"the loss on the validation rows is {loss:.6g}")
    return _Ended(model, reason, shortfall, partial(findings.validated, team, model, validation))


def _with_plain_terms(
    team: Team,
    data: Dataset,
    settings: Settings,
    progress: Progress,
    given: Given,
    journal: Journal,
    timer: RoundTimer,
) -> _Ended:
    consistency.check_plain_terms(settings)
    validation, layout = given.validation, data.layout
    progress.countdown.expect("preparing the rows")
    kind = CoxSolver if settings.loss_function.has_risk_sets else Solver
    solver = kind(team, data, settings, given.prior, validation is not None)
    columns, targets = columns_of(layout, given.prior), solver.targets
    for warning in targets.warnings + lookalikes.among_levels(columns.encoding.schema):
        progress.warn(warning)
    blank = assembly.blank(settings, targets, columns, layout)
    if validation:
        opening.check_validation(team, validation, blank, columns.width, targets)
    if settings.standard_errors:
        uncertainty.check(team, solver, layout.keys)
    start = None
    if given.init:
        classes.check_same(given.init.classes, targets.model_classes, "init")
        classes.check_same(given.init.outputs, targets.outputs, "init", "outputs")
        start = earlier.starting_point(given.init, columns.encoding, columns.width, progress)
    if name := settings.open_scale or settings.open_shape:
        choose = solver.choose_shape if settings.open_shape else solver.choose_scale
        journal.scale = journal.scale or choose(name)
        solver.set_scale(name, journal.scale)
        blank = dataclasses.replace(blank, loss=solver.settings.loss_function)
    if settings.searches:
        journal.span = journal.span or solver.span()
        solver.lay_path(journal.span.strengths(settings))
    progress.is_path = len(solver.penalties) > 1
    tried = None if settings.chooses_l2 else [(x.l1, x.l2) for x in solver.penalties]
    opening.announce(progress, team, layout, solver.settings, targets, tried)
    candidates = Candidates(
        solver,
        path.PathRunner(solver, journal, progress, timer, start),
        progress,
        partial(assembly.assemble, blank, solver, prior=given.prior),
        partial(opening.validation_loss, team, validation, targets) if validation else None,
    )
    kept = candidates.by_default(journal) if settings.chooses_l2 else candidates.along_path()
    progress.countdown.expect("finishing the model")
    if name := settings.open_shape:
        kept = shape.settled(solver, name, kept, given.prior)
        for note in shapes.notes(kept.model.loss):
            progress.warn(note)
    model, reason, shortfall = _finished(solver, kept, progress, layout, bool(name))
    profile = profiles.of_solver(team, solver, model)
    members = [dataclasses.replace(member, profile=profile) for member in model.path]
    model = dataclasses.replace(model, profile=profile, path=members)
    penalty = solver.penalties[kept.results[0][0].position]
    held_out = partial(findings.held_out, team, solver, penalty, model, validation)
    return _Ended(model, reason, shortfall, held_out)


def _finished(
    solver: Solver, kept: Kept, progress: Progress, layout: Layout, has_shape: bool
) -> tuple[Fitted, Reason, str | None]:
    """The whole model, why its run ended, and why that falls short, if it does."""
    settings, model, rank = solver.settings, kept.model.widened_if_small(), None
    reason, schema = assembly.worst_reason(kept.results), layout.encoding.schema
    if settings.standard_errors:
        model, rank = _with_errors(solver, kept.results, model.widened(), progress, layout)
    if isinstance(solver, CoxSolver):
        model = survival.described(solver, model)
        for note in model.facts.notes if model.facts else ():
            progress.warn(note)
    elif (model.errors or (schema and schema.formula)) and reason is not Reason.DIVERGED:
        model = uncertainty.with_facts(solver, model, rank, has_shape)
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


def _with_errors(
    solver: Solver, results: Results, model: Fitted, progress: Progress, layout: Layout
) -> tuple[Fitted, int | None]:
    """As `uncertainty.with_errors`."""
    (solve, outcome), reason = results[-1], assembly.worst_reason(results)
    if reason not in (Reason.CONVERGED, Reason.ROUNDING, Reason.SEPARATED):
        progress.warn("there are no standard errors, as they hold only at the optimum")
        return model, None
    penalty = solver.penalties[solve.position]
    if not outcome.is_separated and solver.settings.method == "auto":
        model = uncertainty.polished(solver, penalty, model)
    progress.say("finding the standard errors")
    progress.countdown.expect("finding the standard errors")
    if isinstance(solver, CoxSolver):
        model, rank = uncertainty.with_cox_errors(solver, penalty, model, layout.keys), None
    else:
        given = solver, penalty, model, outcome.is_separated, layout.keys
        model, rank = uncertainty.with_errors(*given)
    for note in model.errors.notes if model.errors else ():
        progress.warn(note)
    return model, rank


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
