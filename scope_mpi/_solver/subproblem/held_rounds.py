"""The Master's side of a local round whose vectors the ranks hold. It sees only a few numbers."""

from dataclasses import replace

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.spread import HeldVector
from scope_mpi._solver.passes.local.preconditioner import Preconditioner
from scope_mpi._solver.passes.spread.rounds import RankRounds
from scope_mpi._solver.passes.worker import Worker, gradient_parts, gradient_size
from scope_mpi._solver.problem import Evaluation, Iterate, Problem, Start
from scope_mpi._solver.subproblem.search import Probe
from scope_mpi._solver.subproblem.subspace import Plane


class HeldRounds:
    """For an l2 penalty alone. `workers` are `SpreadWorker`s."""

    def __init__(
        self, problem: Problem, penalty: Penalty, workers: Handle, preconditioner: Preconditioner
    ) -> None:
        spread, statistics, outputs = (
            problem.columns.spread,
            problem.statistics,
            problem.task.outputs,
        )
        assert spread
        self._problem, self._penalty, self._spread, self._team = (
            problem,
            penalty,
            spread,
            problem.team,
        )
        self._searched, self._outputs = preconditioner.searched, outputs
        self._off_centre, self._shift = statistics.off_centre, preconditioner.shift
        self._means = statistics.means_of(self._off_centre)
        self._shifted = preconditioner.shifted
        self._direction = spread.new(outputs, "float32")
        given = self._direction.key, penalty.l2, penalty.l2_factors, penalty.prior, self._off_centre
        self._ranks = self._team.create(RankRounds, spread.ranks, workers.for_rank(), *given)
        self._on_heavy = np.zeros((outputs, 0))  # the last evaluated point's coefficients there
        self._intercept, self._previous_intercept = np.zeros((2, outputs))  # of the two vectors

    def close(self) -> None:
        self._team.drop(self._ranks)

    def begin(self, start: Start) -> Iterate:
        """As `Problem.begin`."""
        point, has_margins = self._spread.hold(start.point), start.has_margins
        is_exact = start.at.afresh if start.at and has_margins else True
        if not has_margins and start.point.is_constant_model():
            self._team.post(self._problem.workers, Worker.start_from_zero, point.intercept)
            has_margins = True
        return Iterate(point, replace(self.evaluate(point, not has_margins), afresh=is_exact))

    def evaluate(self, point: Vector, afresh: bool) -> Evaluation:
        """As `Problem.evaluate`."""
        team, outputs, total = self._team, self._outputs, self._problem.total_weight
        gradient, held = self._spread.new(outputs), self._spread.hold(point).held
        keys, tail = (gradient.key, held.key), np.empty(gradient_size(outputs, 0))
        team.sum(
            self._ranks,
            RankRounds.add_gradient,
            *keys,
            point.intercept if afresh else None,
            out=tail,
        )
        self._spread.add_up(gradient)
        named, split = (
            np.concatenate([self._off_centre, self._searched.heavy]),
            len(self._off_centre),
        )
        found = np.empty(2 + 2 * outputs * len(named))
        team.sum(self._ranks, RankRounds.finish_gradient, *keys, total, named, out=found)
        z, coef = found[2:].reshape(2, outputs, -1)
        self._on_heavy = coef[:, split:]

        _, loss, squares, flows = gradient_parts(tail / total, outputs, 0)
        z_intercept = flows.sum(axis=0) * self._problem.task.has_intercept
        centred = z[:, :split] - z_intercept[:, None] * self._means
        norm = found[0] + (centred**2 / self._penalty.l2_factors_of(self._off_centre)).sum()
        return Evaluation(
            objective=float(loss[0] + self._penalty.l2 / 2 * found[1]),
            loss=float(loss[0]),
            gradient=HeldVector(gradient, z_intercept),
            slope_rms=np.sqrt(squares),
            flows=flows,
            afresh=afresh,
            squared_norm=float(norm),
        )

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
