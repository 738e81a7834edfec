"""The Master's side of a local round whose vectors the ranks hold. It sees only a few numbers."""

from dataclasses import replace

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.spread import HeldVector
from scope_mpi._solver.passes.local.preconditioner import Preconditioner
from scope_mpi._solver.passes.spread.rounds import RankRounds
from scope_mpi._solver.problem import Evaluation, Iterate, Problem, Start
from scope_mpi._solver.subproblem.held_gradient import HeldGradient
from scope_mpi._solver.subproblem.search import Probe
from scope_mpi._solver.subproblem.subspace import Plane


class HeldRounds(HeldGradient):
    """`workers` are `SpreadWorker`s."""

    def __init__(
        self, problem: Problem, penalty: Penalty, workers: Handle, preconditioner: Preconditioner
    ) -> None:
        assert problem.columns.spread
        self._direction = problem.columns.spread.new(outputs := problem.task.outputs, "float32")
        super().__init__(problem, penalty, RankRounds, workers, self._direction.key)
        self._searched, self._shift = preconditioner.searched, preconditioner.shift
        self._shifted = preconditioner.shifted
        self._on_heavy = np.zeros((outputs, 0))  # the last evaluated point's coefficients there
        self._intercept, self._previous_intercept = np.zeros((2, outputs))  # of the two vectors

    def begin(self, start: Start) -> Iterate:
        """As `Problem.begin`."""
        point = self._spread.hold(start.point)
        is_exact = bool(start.at and start.at.afresh) if start.has_margins else True
        at = self.evaluate(point, not start.has_margins and self._problem.prepare(start.point))
        return Iterate(point, replace(at, afresh=is_exact))

    def evaluate(self, point: Vector, afresh: bool) -> Evaluation:
        at, self._on_heavy = self._evaluate(point, afresh, self._searched.heavy)
        return at

    def propose(self, current: Iterate, round_number: int, length: float) -> tuple[Plane, Probe]:
        """The local passes' direction, and a probe at this multiple of it."""
        team, spread, heavy = self._team, self._spread, self._searched.heavy
        gradient, named = spread.hold(current.at.gradient), np.concatenate([heavy, self._shifted])
        found = np.empty((self._outputs, len(named) + 1))
        given = gradient.held.key, gradient.intercept, round_number, named
        team.sum(self._ranks, RankRounds.propose, *given, out=found)
        spread.add_up(self._direction)
        on_heavy, on_shifted = found[:, : len(heavy)], found[:, len(heavy) : -1]
        self._intercept = found[:, -1] + on_heavy @ self._searched.centres
        if self._shift is not None:
            self._intercept -= on_shifted @ self._shift[self._shifted]

        plane = Plane(current, on_heavy, self._searched, self._problem.total_weight)
        position, reply = plane.along(length), np.empty(5 + plane.reply_size)
        arguments = spread.hold(current.point).held.key, heavy, self._intercept, position
        team.sum(self._ranks, RankRounds.take_direction, *arguments, out=reply)
        prior = self._penalty.prior
        plane.add_l2(
            self._penalty,
            reply[:5].tolist(),
            self._on_heavy - (0 if prior is None else prior[:, heavy]),
        )
        return plane, plane.probe(position, reply[5:])

    def move_to(self, plane: Plane, best: Probe) -> Vector:
        start, reached = self._spread.hold(plane.origin.point), self._spread.new(self._outputs)
        (along, back), (on_heavy, on_intercept) = best.position[:2], plane.own_moves(best.position)
        given = start.held.key, reached.key, best.position, self._searched.heavy, on_heavy
        self._team.post(self._ranks, RankRounds.move, *given)
        self._previous_intercept = along * self._intercept + back * self._previous_intercept
        return HeldVector(reached, start.intercept + self._previous_intercept + on_intercept)
