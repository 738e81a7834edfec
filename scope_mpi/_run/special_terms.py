"""A run whose model has smooth, random or absorbed terms."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from scope_mpi._base import sparse
from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Team
from scope_mpi._data.layout import Like
from scope_mpi._data.load.loader import Dataset
from scope_mpi._data.options import CLUSTERS
from scope_mpi._data.schema import RANDOM, Feature, Schema, listed
from scope_mpi._data.types import lookalikes
from scope_mpi._model.fitted import Curve, Errors, Facts, Fitted
from scope_mpi._objective import losses
from scope_mpi._objective.vector import Vector
from scope_mpi._options import consistency
from scope_mpi._options.settings import Settings
from scope_mpi._options.spelling import given
from scope_mpi._run import assembly, earlier, opening, profiles, shape, uncertainty
from scope_mpi._run.journal import Journal, Outcome
from scope_mpi._run.progress import Progress, RoundTimer, plural
from scope_mpi._run.shortfall import MOST_LISTED, explain_separation, explain_shortfall, named
from scope_mpi._solver import classes
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.inference import goodness
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.targets import Targets
from scope_mpi._solver.terms import estimates
from scope_mpi._solver.terms.estimates import Estimates
from scope_mpi._solver.terms.problem import TermProblem
from scope_mpi._solver.terms.solver import Round, TermSolver
from scope_mpi._solver.tuning import shapes


def _group_name(effect: Feature) -> str:
    """By its columns, as `Model.variances` has it."""
    sides = effect.sides or [effect]
    name = ":".join(x.name if x.part or x.steps else x.source for x in sides)
    return "random(residual)" if name == "residual" else name


class SpecialRun:
    def __init__(self, team: Team, data: Dataset, settings: Settings, progress: Progress) -> None:
        self._team, self._layout, self._settings = team, data.layout, settings
        self._progress, layout, loss = progress, data.layout, settings.loss_function
        assert layout.encoding.schema is not None
        self._schema: Schema = layout.encoding.schema
        self._effects = [feature for feature in self._schema.features if feature.effect]
        self._random = [feature for feature in self._effects if feature.effect == RANDOM]
        is_learnt = bool(self._random) or any(
            x.is_special and not x.effect for x in self._schema.features
        )
        consistency.check_special_terms(
            settings, is_learnt, bool(self._random), layout.outputs != 1
        )
        losses.check_exposure(layout.encoding.has_exposure, loss)
        self._examples = examples = team.create(Examples, data.shares)
        self.targets = targets = Targets(team, examples, layout, settings, None)
        if targets.classes is not None and len(targets.classes) > 2:
            raise InputError(
                f"smooth, random and absorbed terms are for two classes, and there are "
                f"{len(targets.classes):,}. If the labels are amounts, "
                f"say {given('loss', 'squared')}"
            )
        targets.hand_out(team, examples, loss)
        if settings.standard_errors == "cluster":
            uncertainty.check_clusters(team, examples, layout.keys)
        self._problem = TermProblem(
            team, examples, targets.tasks(settings, None)[0], layout, settings
        )
        self._check_groups()
        for warning in [*targets.warnings, *lookalikes.among_levels(self._schema), *self._blanks()]:
            progress.warn(warning)
        columns = Like("the training data", layout.encoding, layout.width)
        self.blank = assembly.blank(settings, targets, columns, layout)

    def _check_groups(self) -> None:
        problem = self._problem
        for effect, feature in zip(problem.parts.random, self._random, strict=True):
            is_single = problem.counts[problem.parts.of_effect(effect)].max() <= 1
            has_copies = problem.rows > problem.counts.sum() / len(self._effects)
            if problem.has_dispersion and is_single and not (feature.multipliers or has_copies):
                raise InputError(
                    f"each level of {feature.name!r} has only one row, so its random effect can't "
                    "be told from the residual"
                )

    def _blanks(self) -> Iterator[str]:
        for feature in (x for x in self._effects if not x.sides and x.values[0] == ""):
            yield (
                f"the rows whose {feature.source!r} is missing are taken for one more level; "
                f"{given('missing', 'skip')} leaves them out"
            )

    def _start(self, solver: TermSolver, journal: Journal, init: Fitted | None) -> int:
        """Returns the rounds that an earlier run has made."""
        layout, found = self._layout, journal.resumed.get(0)
        if found and found.point:
            solver.start_from(np.append(found.point.intercept, found.point.coef), found.notes)
            return found.rounds
        if init:
            classes.check_same(init.classes, self.targets.classes, "init")
            kept, point = earlier.starting_point(
                init, layout.encoding, layout.width, self._progress
            )
            kept = np.arange(point.width) if kept is None else kept
            solver.start_from(
                np.append(point.intercept, sparse.widened(kept, point.coef, layout.width)), {}
            )
        return 0

    def fit(
        self, journal: Journal, timer: RoundTimer, init: Fitted | None
    ) -> tuple[Fitted, Reason, str | None]:
        """The model, why its run ended, and why that falls short, if it does."""
        problem, progress, settings = self._problem, self._progress, self._settings
        plain = problem.plain
        opening.announce(
            progress, self._team, self._layout, settings, self.targets, [(plain.l1, plain.l2)]
        )
        if settings.open_shape:
            problem.set_point(problem.constant())
            journal.scale = journal.scale or shapes.best(
                self._team, problem.workers, problem.task.loss
            )
            problem.set_shape(journal.scale)
        solver = TermSolver(problem, settings)
        progress.countdown.expect("training", 1)
        progress.title = "rounds"

        def report(now: Round) -> None:
            coef = problem.coordinates.for_model(solver.point)
            state = now.number, now.objective, now.gap, Vector(coef[None, 1:], coef[:1])
            journal.record(
                {0: Outcome(None, *state, solver.notes, settings.tol, settings.max_rounds)}
            )
            shown = {
                "round": now.number,
                "step": now.step,
                "objective": now.objective,
                "gap": now.gap,
            }
            place = {"l1": plain.l1, "l2": plain.l2, "fold": None, "class": None}
            progress.countdown.note_round(now.number, None, 0.0)
            progress.emit("round", **shown, **place, **timer.lap())

        last, reason = solver.solve(self._start(solver, journal, init), report)
        if settings.open_shape:
            last, reason = self._with_shape(solver, journal, (last, reason), report)
        progress.countdown.expect("finding the standard errors")
        model = replace(
            self.blank, status=reason.status, rounds=last.number, l1=plain.l1, l2=plain.l2
        )
        model = replace(model, objective=last.objective, gap=last.gap, loss=problem.task.loss)
        found = (
            Estimates(solver)
            if reason in (Reason.CONVERGED, Reason.SEPARATED) or not settings.tol
            else None
        )
        if found:
            model = self._described(replace(model, whole_width=self._layout.width), solver, found)
        coef = np.nan_to_num(estimates.coefficients(solver))
        model = replace(model, coef=coef[None, 1:], intercept=coef[:1], whole_width=None)
        model = replace(model, profile=profiles.of_examples(self._team, self._examples, model))
        if len(solver.strengths) and not solver.is_learning:
            progress.choice = ", at the variances and smoothness that it has learnt"
        if not problem.effects.is_exact:
            progress.why_no_gap = "the effects were solved by iteration, which gives no gap"
        cause = explain_separation(model, solver.separating) if len(solver.separating) else None
        if solver.is_learning:
            cause = "the penalties had not settled; they never do if the terms separate the rows"
        return model, reason, explain_shortfall(reason, model, settings, cause)

    def _with_shape(
        self,
        solver: TermSolver,
        journal: Journal,
        ended: tuple[Round, Reason],
        report: Callable[[Round], None],
    ) -> tuple[Round, Reason]:
        """It estimates the loss's shape and solves again, in turn, until the two agree."""
        problem = self._problem
        for turns in itertools.count():
            if ended[1] not in shape.ENDINGS:
                break
            loss, learnt = (
                problem.task.loss,
                Estimates(solver).learnt if len(solver.strengths) else 0,
            )
            found = shapes.best(self._team, problem.workers, loss, learnt)
            tol = self._settings.tol ** (0.5 if learnt else 1)  # the strengths are no more exact
            if shapes.is_settled(loss.kernel_parameter, found, tol, turns):
                break
            journal.scale = found
            solver.set_shape(found)
            ended = solver.solve(ended[0].number, report)
        for note in shapes.notes(problem.task.loss):
            self._progress.warn(note)
        return ended

    def _dropped(self, model: Fitted) -> Iterator[str]:
        problem = self._problem
        dependent = problem.is_dependent & ~(problem.is_explained | problem.is_smooth)
        if len(columns := np.flatnonzero(problem.is_explained[1:])):
            names = named(model, columns, MOST_LISTED)
            yield f"explained by the absorbed effects, and so left out: {names}"
        if len(columns := np.flatnonzero(dependent[1:])):
            others = " and the absorbed effects" * bool(problem.parts.absorbed)
            yield (
                f"constant, or explained by earlier terms{others}, and so left out: "
                f"{named(model, columns, MOST_LISTED)}"
            )
        if curves := [x.name for x in problem.curves if problem.is_dependent[x.columns].any()]:
            yield f"the rows can't tell the overall slope of {listed(curves)} from the other terms"

    def _figures(self, solver: TermSolver, found: Estimates) -> dict[str, float]:
        problem, task = self._problem, self._problem.task
        given = task.loss, task.has_intercept, found.parameters + bool(self._settings.open_shape)
        figures = goodness.figures(self._team, problem.workers, *given)
        figures["left_out"] = int((problem.is_dependent & ~problem.is_smooth)[1:].sum())
        if problem.parts.absorbed:
            figures["singletons"] = problem.pruning.singletons
            figures["separated"] = problem.pruning.separated
        if problem.parts.absorbed and "r2" in figures and not self._random:
            within = found.within_squares()
            figures["within_r2"] = 1 - 2 * solver.at.loss / within if within > 0 else np.nan
        return figures

    def _described(self, model: Fitted, solver: TermSolver, found: Estimates) -> Fitted:
        """With its facts and its standard errors."""
        problem, settings, notes = self._problem, self._settings, list(self._dropped(model))
        if solver.runaway_rows and not len(solver.separating):
            notes.append(
                "the absorbed effects together separate "
                f"{plural(solver.runaway_rows, 'more row')}, which the model fits exactly"
            )
        kind = settings.standard_errors or ("robust" if settings.class_weight else "model")
        roles = [role for role in CLUSTERS if role in self._layout.keys]
        covariance = found.covariance(kind, roles, self._layout.rows)
        curves = [
            Curve(x.name, freedom, covariance.square[x.columns, x.columns])
            for x, freedom in zip(problem.curves, found.curve_freedoms, strict=True)
        ]
        learnt = {x.name: own for x, own in zip(self._random, found.variances, strict=True)}
        variances = {
            _group_name(x): learnt[x.name] for x, _ in self._schema.in_order() if x.effect == RANDOM
        }
        variances |= {"residual": found.dispersion} if problem.has_dispersion else {}
        facts = Facts(self._figures(solver, found), variances, curves, notes)
        errors = None if problem.plain.l1 else self._errors(model, kind, found, covariance)
        for note in [*notes, *(errors.notes if errors else ())]:
            self._progress.warn(note)
        return replace(model, facts=facts, errors=errors)

    def _errors(
        self, model: Fitted, kind: str, found: Estimates, covariance: estimates.Covariance
    ) -> Errors:
        problem, errors = self._problem, np.full(1 + self._layout.width, np.nan)
        is_plain = problem.used & ~problem.is_smooth
        known = np.flatnonzero(covariance.is_known & is_plain)
        errors[known] = np.sqrt(covariance.square.diagonal()[known])
        is_held, dispersion = (
            covariance.is_held,
            found.dispersion if problem.has_dispersion else None,
        )
        lacking = is_plain & ~(covariance.is_known | is_held)
        known_facts = Errors(
            kind, errors[None, 1:], errors[:1], dispersion, covariance.clusters, []
        )
        told = uncertainty.explained(
            replace(model, errors=known_facts),
            found.freedom,
            (np.flatnonzero(lacking[1:]), bool(lacking[0])),
            np.flatnonzero(is_held[1:]),
            not (problem.are_counts or self._settings.weights_are),
        )
        if self._random and problem.has_dispersion:
            return replace(
                told, freedom=None, own_freedoms=found.degrees()[: 1 + model.plain_width]
            )
        return told
