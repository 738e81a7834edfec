"""The loop for a model with smooth, random or absorbed terms.

Each round takes one step of Newton's method. While the strengths are being learnt, a round whose
step was short enough to trust updates them too. Once they are settled, the rounds go on until the
model is certified for them.

Laplace's tilt is linear, and would drive a column that separates the rows to infinity. So it waits
for a step that proves that there is an optimum, or until such columns are found and held still.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scope_mpi._options.settings import Settings
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.terms import marginal, newton
from scope_mpi._solver.terms.coordinates import independent
from scope_mpi._solver.terms.learning import Learning
from scope_mpi._solver.terms.problem import TermProblem
from scope_mpi._solver.terms.worker import TermWorker

# A gap that is small against the objective may still leave a rare level's coefficient well off.
_TIGHTER = 1e-5
_SAFE = 1.0  # change of a margin. Each loss has |loss‴| ≤ loss″, so a step with no more must gain
_RUNAWAY = 0.02  # change of a margin, by steps that gain nothing, as on the way to infinity
_BOUNDED = 0.9  # change of a margin. A step with less gives a point of the dual
_UNFELT = 1e-6  # change of a margin, and so of a curvature, that the standard errors may ignore
_SUFFICIENT, _MOST_HALVINGS = 1e-4, 60
_TRUSTED, _SETTLED = 1.0, 1e-4  # a step's promise, in log-likelihood
_USABLE = 0.1  # change of a margin, for which the step after an update may keep the Gram matrix
_LOOSE = 1e-8  # as `newton.TIGHT`, for the rounds between the first and the last


@dataclass(frozen=True)
class Round:
    number: int
    step: str
    objective: float
    """With the mean loss, as is the gap."""
    gap: float | None


@dataclass(frozen=True)
class _Step:
    change: np.ndarray
    promised: float
    """What it would gain, were the objective linear."""
    reach: float
    """The most that it changes a margin."""


class TermSolver:
    def __init__(self, problem: TermProblem, settings: Settings) -> None:
        self.problem, self._settings, loss = problem, settings, problem.task.loss
        self._is_quadratic, self._is_near_labels = loss.has_constant_curvature, loss.takes_exposure
        self.point = problem.constant()
        problem.set_point(self.point)
        curvature = "near labels" if self._is_near_labels else "observed"
        self.system, self.strengths, least = problem.first_system(curvature)
        self._share = float(np.clip(1e-4 * least, newton.TIGHT, _LOOSE))
        self.is_learning, self._dispersion = len(self.strengths) > 0, 1.0
        self._learning = Learning(self.strengths, settings.tol)
        self._drift = self._lag = 0.0
        """How far the margins have moved since the Gram matrix was made: at most, and typically."""
        self._has_learnt = False
        """Since the system was made."""
        self._is_waiting = problem.is_laplace
        self.is_separating, self._is_held = np.zeros((2, problem.parts.block), bool)
        """Whether the intercept, and each column, is among those that leave no optimum."""
        self.runaway_rows = 0
        """The rows whose scores are on their way to infinity."""
        self._jump(self.point)

    @property
    def separating(self) -> np.ndarray:
        return np.flatnonzero(self.is_separating[1:])

    @property
    def notes(self) -> dict[str, float]:
        """What a run needs after a pause, beside the point."""
        found = {f"strength {k}": x for k, x in enumerate(self.strengths.values.tolist())}
        found |= {f"tilt {k}": x for k, x in enumerate(self.problem.tilt.tolist()) if x}
        found |= {f"separating {k}": 1.0 for k in np.flatnonzero(self.is_separating)}
        found |= {f"held {k}": 1.0 for k in np.flatnonzero(self._is_held)}
        flags = {"is_learning": self.is_learning, "is_waiting": self._is_waiting}
        return found | {name: float(flag) for name, flag in flags.items()}

    def start_from(self, coef: np.ndarray, notes: dict[str, float]) -> None:
        """`coef` has the intercept, and then the model's columns."""
        problem, block = self.problem, self.problem.parts.block
        point = problem.coordinates.from_model(coef)
        point[1:block] *= problem.used[1:]
        point[0] *= problem.task.has_intercept
        point[block:] *= problem.pruning.is_kept
        values = enumerate(self.strengths.values.tolist())
        self.strengths.set(np.array([notes.get(f"strength {k}", x) for k, x in values]))
        problem.tilt = np.array([notes.get(f"tilt {k}", 0.0) for k in range(block)])
        self.is_learning = bool(notes.get("is_learning", self.is_learning))
        self._is_waiting = bool(notes.get("is_waiting", self._is_waiting))
        self.is_separating, self._is_held = np.array(
            [[f"{name} {k}" in notes for k in range(block)] for name in ("separating", "held")]
        )
        problem.used = problem.used & ~self._is_held
        self._is_near_labels, self._drift, self._has_learnt = False, np.inf, True
        self._jump(point)

    def set_shape(self, shape: float) -> None:
        """The loss's. The strengths must then be learnt again, from where they are."""
        self.problem.set_shape(shape)
        self.is_learning = len(self.strengths) > 0
        self._learning = Learning(self.strengths, self._settings.tol)
        self._drift, self._has_learnt = np.inf, True
        self._jump(self.point)

    def _jump(self, point: np.ndarray) -> None:
        """To this point, or the nearest one within the bounds."""
        block, self._kinks = self.problem.parts.block, self.problem.kinks(not self.is_learning)
        inside = np.clip(point[:block], self._kinks.lower, self._kinks.upper)
        self.point = np.append(inside, point[block:])
        if (inside != point[:block]).any():
            self._drift, self._is_near_labels = np.inf, False
        self.problem.set_point(self.point)
        self.at = self.problem.sums(self._is_near_labels)

    def _penalised(self, point: np.ndarray) -> tuple[float, np.ndarray]:
        """All penalties' value, and the gradient of their smooth part."""
        problem, block = self.problem, point[: self.problem.parts.block]
        own = (problem.penalty + self.strengths.penalty()) @ block
        gradient = np.append(own, self.strengths.ridge() * point[len(block) :])
        return float(gradient @ point / 2 + problem.plain.thresholds @ np.abs(block)), gradient

    @property
    def objective(self) -> float:
        """With the summed loss."""
        return self.at.loss + self._penalised(self.point)[0]

    def _refresh(self) -> None:
        if is_stale := not self._is_quadratic and self._drift > _USABLE * self._has_learnt:
            self._drift = self._lag = 0.0
        if is_stale or self._has_learnt:
            gram = self.problem.gram("observed") if is_stale else self.system.gram
            del self.system  # so that two are never held at once
            self.system = self.problem.system(gram, self.strengths, self._share)
        self._has_learnt = False

    def _enough(self) -> float:
        """The gap at which the solve ends. None below the labels' rounding can be shown."""
        problem, tol = self.problem, self._settings.tol
        return _TIGHTER * tol * self.objective + problem.weight * problem.least_dispersion * (
            tol > 0
        )

    def _step(self) -> _Step:
        problem, block = self.problem, self.problem.parts.block
        gradient = self.at.gradient + self._penalised(self.point)[1]
        gradient[:block] += problem.tilt
        kinks = self._kinks.for_steps(self.point[:block], np.ones(block))
        has_kinks = kinks.thresholds.any() or np.isfinite([kinks.lower, kinks.upper]).any()
        share = newton.TIGHT if self._is_quadratic and not self.is_learning else _LOOSE
        penalty, accuracy = (
            problem.penalty + self.strengths.penalty(),
            (share, self._enough() / 100),
        )
        step = self.system.step(
            gradient, penalty, problem.used, kinks if has_kinks else None, accuracy
        )
        rises = kinks.thresholds @ self._kinks.rises(self.point[:block], step[:block])
        given = problem.coordinates.for_workers(step)
        reach = np.max(problem.team.gather(problem.workers, TermWorker.aim, given))
        return _Step(step, -float(gradient @ step + rises), float(reach))

    def _length(self, step: _Step) -> float:
        """A multiple of the step that gains, or 0."""
        problem, block = self.problem, self.problem.parts.block
        if self._is_quadratic or (step.reach <= _SAFE and not self._is_near_labels):
            return 1.0
        before, tilt = self.objective, float(problem.tilt @ step.change[:block])
        wanted = 0 if self._is_near_labels else _SUFFICIENT * step.promised
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            (loss,) = problem.team.sum(
                problem.workers, TermWorker.loss_along, length, out=np.empty(1)
            )
            after = loss + self._penalised(self.point + length * step.change)[0] + length * tilt
            if after <= before - length * wanted:
                return float(length)
            if length * step.reach <= _SAFE:
                return 0.0 if self._is_near_labels else float(length)
        return 0.0

    def _move(self, step: _Step, length: float) -> None:
        problem, kinks = self.problem, self._kinks
        before, self.point = self.point[: problem.parts.block], self.point + length * step.change
        block = self.point[: len(before)]
        for bound in (kinks.lower, kinks.upper):  # which only the sum's rounding has missed
            np.copyto(block, bound, where=length * step.change[: len(block)] == bound - before)
        problem.team.post(problem.workers, TermWorker.move, length)
        self._drift += np.inf if self._is_near_labels else length * step.reach
        self._lag += length * (max(step.promised, 0) / self.system.gram.weight) ** 0.5
        self.at, self._is_near_labels = problem.sums(), False

    def _learn(self) -> None:
        problem, system = self.problem, self.system
        lesson = marginal.learn(problem, system, self.strengths, self.point, self.at)
        self._dispersion = lesson.dispersion
        if not self._learning.is_settled(lesson):
            problem.tilt, self._has_learnt = self._learning.follow(lesson, problem.tilt), True
        elif (
            self._is_quadratic or self._lag**2 * system.gram.weight <= _SETTLED * lesson.dispersion
        ):
            self.is_learning = False
            if any(curve.sign for curve in problem.curves):
                self._jump(self.point)

    def _gap(self, step: _Step) -> float:
        """The slopes that the step leads to are a point of the dual. This bounds its gap."""
        room = 1 if self._is_quadratic else 1 - step.reach
        is_known = self._is_quadratic or not (
            room < 1 - _BOUNDED or self._is_near_labels or self._drift
        )
        return max(step.promised, 0) / room if is_known else np.inf

    def _note_runaway(self, step: _Step) -> None:
        """The loss falls for ever. That is harmless if only absorbed effects must be infinite."""
        problem, block = self.problem, self.problem.parts.block
        given = problem.workers, TermWorker.count_moving, step.reach / 100
        self.runaway_rows = int(problem.team.sum(*given, out=np.empty(1))[0])
        gram, self._drift = problem.gram("even"), np.inf
        sizes = np.abs(step.change[:block]) * np.sqrt(gram.square.diagonal())
        moving = np.where(sizes > step.reach / 100, step.change[:block], 0)
        self.is_separating |= problem.coordinates.to_model @ moving != 0
        if self._is_waiting:
            self._hold(moving, step.promised)

    def _hold(self, moving: np.ndarray, promised: float) -> None:
        """As few coordinates as stop the runaway. `promised` is the curvature along `moving`."""
        problem = self.problem
        free = np.flatnonzero(problem.is_free(self.point))
        order = free[np.argsort(moving[free] != 0, kind="stable")]
        hessian = self.system.left + problem.penalty + self.strengths.penalty()
        least = max(promised, self._enough()) / np.where(moving, moving, np.inf)[order] ** 2
        self._is_held[order] = ~independent(hessian[np.ix_(order, order)], 100 * least)[0]
        problem.used = problem.used & ~self._is_held

    @property
    def _ending(self) -> Reason:
        return Reason.SEPARATED if len(self.separating) else Reason.CONVERGED

    def solve(self, rounds: int, report: Callable[[Round], None]) -> tuple[Round, Reason]:
        """`rounds` have been made by an earlier run."""
        problem, weight, idle_reach = self.problem, self.problem.weight, np.inf
        for number in itertools.count(rounds):
            try:
                self._refresh()
                step, was_near_labels = self._step(), self._is_near_labels
            except np.linalg.LinAlgError:
                return Round(number, "", self.objective / weight, None), Reason.NO_PROGRESS
            gap, name = self._gap(step), "strengths" if self.is_learning else "effects"
            is_proved = problem.effects.is_exact and gap < np.inf and not self._is_held.any()
            now = Round(number, name, self.objective / weight, gap / weight if is_proved else None)
            if not np.isfinite([now.objective, step.promised]).all():
                return now, Reason.DIVERGED
            report(now)
            self._is_waiting &= was_near_labels or step.reach >= _BOUNDED
            is_learning = self.is_learning and not self._is_waiting
            is_last = not (is_learning or was_near_labels or problem.effects.has_failed)
            is_last &= self._is_quadratic or not self._drift
            if is_last and step.promised <= self._enough() and self._settings.tol:
                if self._is_quadratic or step.reach < _RUNAWAY:
                    self._move(step, 1.0)
                    return Round(number, name, self.objective / weight, now.gap), self._ending
                if step.reach > idle_reach / 4:  # near an optimum it would have shrunk far more
                    self._note_runaway(step)
                    if not self._is_waiting:
                        return now, self._ending
                    self._is_waiting, idle_reach = False, np.inf
                    continue
                idle_reach = step.reach
            if number >= self._settings.max_rounds:
                return now, Reason.MAX_ROUNDS
            if not ((length := self._length(step)) or was_near_labels):
                return now, Reason.NO_PROGRESS
            self._move(step, length)
            is_short = step.reach <= _SAFE or step.promised <= _TRUSTED * self._dispersion
            is_short &= self._lag <= self._learning.trusted_lag
            if is_learning and (self._is_quadratic or (is_short and not was_near_labels)):
                self._learn()
        raise AssertionError

    def last_system(self) -> newton.System:
        """At the solution, with the expected curvatures."""
        likelihood = self.problem.task.loss.likelihood
        is_stale = not self._is_quadratic and (
            self._drift > _UNFELT or bool(likelihood and likelihood.information)
        )
        if is_stale or self._has_learnt or not self.system.is_tight:
            gram = self.problem.gram("expected") if is_stale else self.system.gram
            self.system = self.problem.system(gram, self.strengths, newton.TIGHT)
        return self.system
