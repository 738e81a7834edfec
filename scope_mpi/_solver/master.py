"""The Master's loop: the paper's Algorithm 1, with a choice of step and a stopping test.

`policy.choose` names the step for each round, and `steps/` has the steps.
"""

import itertools
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

from scope_mpi._base.errors import InputError
from scope_mpi._objective.vector import Vector
from scope_mpi._solver import policy
from scope_mpi._solver.certificate.correction import with_corrected_gap
from scope_mpi._solver.certificate.stopping import Reason, Stopping
from scope_mpi._solver.history import History, Round
from scope_mpi._solver.problem import Iterate, Start
from scope_mpi._solver.steps.batch import BatchStep
from scope_mpi._solver.steps.dual import DualStep, count_near
from scope_mpi._solver.steps.interior.step import InteriorStep
from scope_mpi._solver.steps.local import local_step
from scope_mpi._solver.steps.multipliers import MultipliersStep
from scope_mpi._solver.steps.newton.step import NewtonStep
from scope_mpi._solver.steps.newton_cg import NewtonCgStep
from scope_mpi._solver.steps.paper import PaperStep
from scope_mpi._solver.steps.protocol import Context, Step, Turn
from scope_mpi._solver.steps.sampled import SampledStep
from scope_mpi._solver.steps.working_set import WorkingSetStep

STEPS: dict[str, Callable[[Context], Step]] = {
    "paper": PaperStep,
    "local": local_step,
    "newton": NewtonStep,
    "newton_cg": NewtonCgStep,
    "working_set": WorkingSetStep,
    "batch": BatchStep,
    "sampled": SampledStep,
    "interior": InteriorStep,
    "multipliers": MultipliersStep,
    "dual": DualStep,
}
"""By the names that the log and `--steps` use."""

_GOAL_WITHOUT_TOL = 1e-10  # what the policy aims at, where the user wants every round
_REMEMBERED = 500  # rounds, so that the policy's own time does not grow with a long run


@dataclass(frozen=True)
class Solution:
    point: Vector
    reason: Reason | None
    """Why the solve has stopped; None while it goes on."""
    rounds: int
    step: str
    """The one that made the last round, or that will make the first."""
    objective: float
    gap: float | None
    notes: dict[str, float]


def solve(
    context: Context, stopping: Stopping, start: Start, report: Callable[[Solution], None]
) -> tuple[Solution, Iterate]:
    """Returns the last point whose objective was finite, and the last iterate."""
    solution, stepper, may_end = None, Stepper(context), False
    current = stepper.begin(start)  # z = (1/n) Σ zₖ
    for t in itertools.count(start.rounds):
        current, patience = _with_proof(context, current, may_end), stepper.rounds_without_gain()
        reason, gap = stopping.check(t, current.point, current.at, patience)
        if reason and not current.at.afresh:  # cached margins drift: the last word comes from w
            current = stepper.exact(current)
            reason, gap = stopping.check(t, current.point, current.at, patience)
        if reason is Reason.DIVERGED:
            break
        notes, objective = current.notes | stopping.notes, current.at.objective
        solution = Solution(current.point, reason, t, stepper.name, objective, gap, notes)
        report(solution)
        if reason:
            break
        may_end = stopping.may_end(t + 1)
        current = stepper.advance(current, Turn(t, may_end))
    stepper.close()
    if solution is None:
        raise InputError("the objective overflows at the start; rescale the labels or offsets")
    return replace(solution, reason=reason), current


def _with_proof(context: Context, current: Iterate, may_end: bool) -> Iterate:
    """With what the stopping test needs where some columns, or all, have no penalty."""
    if context.decrement:
        return context.decrement.tested(current)
    certificate, point, at = context.certificate, current.point, current.at
    if at.lower_bound is None and certificate.awaits_balance(point, at, context.tol, may_end):
        return with_corrected_gap(certificate, current)
    return current


class Stepper(Step):
    """A step that has each of its rounds made by the step that the policy chooses."""

    def __init__(self, context: Context) -> None:
        self._context, self.name = context, ""
        self._step: Step | None = None
        self._history = History(
            goal=context.tol or _GOAL_WITHOUT_TOL,
            has_block=context.warm.block is not None,
            has_batch_failed=context.warm.has_batch_failed,
        )

    def rounds_without_gain(self) -> int:
        """How many may pass. A step that has only just begun is not blamed for the one before."""
        assert self._step
        own = self._step.patience
        return own if self._history.in_step + 1 >= own else sys.maxsize

    def begin(self, start: Start) -> Iterate:
        """If it has begun before, the loss has changed: the step stays, and the history is void."""
        active = self._context.penalty.count_active(start.point)
        self._history = replace(self._history, rounds=(), active=active)
        return (self._step or self._switched_to(self._choice())).begin(start)

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        self._record(current)
        assert self._step
        if self._history.count and (name := self._choice()) != self.name:
            current = self._switched_to(name).begin(Start.after(current))
        return self._step.advance(current, replace(turn, history=self._history))

    def exact(self, current: Iterate) -> Iterate:
        assert self._step
        context = self._context
        return self._step.exact(current) or context.problem.exact(current, context.penalty)

    def close(self) -> None:
        if self._step:
            self._step.close()

    def _choice(self) -> str:
        return policy.choose(self._context.traits, self._history, self._context.steps)

    def _switched_to(self, name: str) -> Step:
        self.close()
        self._step = None  # so that two steps' memory is never held at once
        self._step, self.name = STEPS[name](self._context), name
        return self._step

    def _record(self, current: Iterate) -> None:
        context, point, at = self._context, current.point, current.at
        distance = context.certificate.distance(point, at)
        last = Round(self.name, at.objective, distance, current.is_stuck)
        self._history = history = replace(
            self._history,
            rounds=(*self._history.rounds[-_REMEMBERED:], last),
            active=context.penalty.count_active(point),
            near_rows=None,
            awaits_decrement=bool(context.decrement and context.decrement.is_measured),
        )
        if policy.wants_near_rows(context.traits, history, context.steps):
            self._history = replace(history, near_rows=count_near(context.problem))
