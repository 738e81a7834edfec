"""The Master's side of a gradient that stays with the ranks. It sees only a few numbers."""

from typing import Any

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.spread import HeldVector
from scope_mpi._solver.passes.spread.gradient import RankGradient, Ridge
from scope_mpi._solver.passes.worker import gradient_parts, gradient_size
from scope_mpi._solver.problem import Evaluation, Problem


class HeldGradient:
    """For spread columns, and an l2 penalty alone."""

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        kind: type[RankGradient],
        workers: Handle,
        *given: Any,
    ) -> None:
        """Each rank gets a `kind`, which is `given` its last arguments."""
        assert problem.columns.spread
        self._problem, self._penalty, self._outputs = problem, penalty, problem.task.outputs
        self._spread, self._team = problem.columns.spread, problem.team
        self._off_centre = problem.statistics.off_centre
        self._means = problem.statistics.means_of(self._off_centre)
        ridge = Ridge(penalty.l2, penalty.l2_factors, penalty.prior, self._off_centre)
        self._ranks = self._team.create(kind, self._spread.ranks, workers.for_rank(), ridge, *given)

    def close(self) -> None:
        self._team.drop(self._ranks)

    def _evaluate(
        self, point: Vector, afresh: bool, wanted: np.ndarray, has_slack: bool = False
    ) -> tuple[Evaluation, np.ndarray]:
        """As `Problem.evaluate` or `evaluate_at_slopes`; and the point's `wanted` columns."""
        team, outputs, total = self._team, self._outputs, self._problem.total_weight
        gradient, held = self._spread.new(outputs), self._spread.hold(point).held
        keys, size = (gradient.key, held.key), gradient_size(outputs, 0)
        intercept, tail = point.intercept if afresh else None, np.empty(size + has_slack)
        team.sum(self._ranks, RankGradient.add_gradient, *keys, intercept, out=tail)
        self._spread.add_up(gradient)
        named, split = np.concatenate([self._off_centre, wanted]), len(self._off_centre)
        found = np.empty(2 + 2 * outputs * len(named))
        team.sum(self._ranks, RankGradient.finish_gradient, *keys, total, named, out=found)
        (norm, square), (z, coef) = found[:2].tolist(), found[2:].reshape(2, outputs, -1)

        _, loss, squares, flows = gradient_parts(tail[:size] / total, outputs, 0)
        z_intercept = flows.sum(axis=0) * self._problem.task.has_intercept
        if split:
            centred = z[:, :split] - z_intercept[:, None] * self._means
            norm += float((centred**2 / self._penalty.l2_factors_of(self._off_centre)).sum())
        at = Evaluation(
            objective=float(loss[0] + self._penalty.l2 / 2 * square),
            loss=float(loss[0]),
            gradient=HeldVector(gradient, z_intercept),
            slope_rms=np.sqrt(squares),
            flows=flows,
            afresh=afresh,
            slack=max(float(tail[size]), 0.0) / total if has_slack else 0.0,
            squared_norm=norm,
        )
        return at, coef[:, split:]
