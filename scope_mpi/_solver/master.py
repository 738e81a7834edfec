"""The Master's loop: the paper's Algorithm 1, with a choice of step and a stopping test.

`policy.choose` names the step for each round, and `steps/` has the steps.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

from scope_mpi._base.errors import InputError
from scope_mpi._objective.vector import Vector
from scope_mpi._solver import policy
from scope_mpi._solver.certificate.correction import with_corrected_gap
from scope_mpi._solver.certificate.stopping import Reason, Stopping
from scope_mpi._solver.history import History, Round
from scope_mpi._solver.problem import Iterate, Start
from scope_mpi._solver.steps import dual
from scope_mpi._solver.steps.catalogue import STEPS
from scope_mpi._solver.steps.protocol import Context, Step, Turn

_GOAL_WITHOUT_TOL = 1e-10  # what the policy aims at, where the user wants every round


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
        current = _with_proof(context, current, may_end)
        reason, gap = stopping.check(t, current.point, current.at, stepper.rounds_without_gain())
        if reason and not current.at.afresh:  # cached margins drift: the last word comes from w
            current = context.problem.exact(current, context.penalty)
            reason, gap = stopping.check(
                t, current.point, current.at, stepper.rounds_without_gain()
            )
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
    certificate, at = context.certificate, current.at
    if context.decrement:
        return context.decrement.tested(current)
    if at.lower_bound is None and certificate.awaits_balance(
        current.point, at, context.tol, may_end
    ):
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
        return own if self._history.in_step + 1 >= own else own + self._history.count

    def begin(self, start: Start) -> Iterate:
        """If it has begun before, the loss has changed: the step stays, and the history is void."""
        active = self._context.penalty.count_active(start.point)
        self._history = replace(self._history, rounds=(), active=active)
        return (self._step or self._chosen()).begin(start)

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        self._record(current)
        step = self._step
        if self._history.count and self._chosen() is not step:
            assert self._step
            current = self._step.begin(Start.after(current))
        assert self._step
        return self._step.advance(current, replace(turn, history=self._history))

    def close(self) -> None:
        if self._step:
            self._step.close()

    def _chosen(self) -> Step:
        context = self._context
        name = policy.choose(context.traits, self._history, context.steps)
        if self._step is None or name != self.name:
            self.close()
            self._step = None  # so that two steps' memory is never held at once
            self._step, self.name = STEPS[name](context), name
        return self._step

    def _record(self, current: Iterate) -> None:
        context, point, at = self._context, current.point, current.at
        last = Round(
            self.name, at.objective, context.certificate.distance(point, at), current.is_stuck
        )
        self._history = history = replace(
            self._history,
            rounds=(*self._history.rounds, last),
            active=context.penalty.count_active(point),
            near_rows=None,
            awaits_decrement=bool(context.decrement and context.decrement.is_measured),
        )
        if policy.wants_near_rows(context.traits, history, context.steps):
            self._history = replace(history, near_rows=dual.count_near(context.problem))
