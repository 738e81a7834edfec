"""`--method auto`: each round's direction is the local passes' or the curvature block's.

The local pass needs no block, and is far better on wide rows with few Workers. The block's rounds do
not depend on the scales, the correlations or the Workers. So the method starts with the one that its
sizes favour, and changes over when the progress so far makes the other the cheaper way to the goal.
"""

import functools
import math
from typing import Any

import numpy as np

from scope_mpi._objective.penalty import Penalty
from scope_mpi._options.settings import Settings
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.curvature import head
from scope_mpi._solver.curvature.work import Work
from scope_mpi._solver.master import Iterate, Start
from scope_mpi._solver.methods.auto import preconditioner
from scope_mpi._solver.methods.auto.curved_rounds import CurvedRounds
from scope_mpi._solver.methods.auto.forecast import Forecast
from scope_mpi._solver.methods.auto.local_rounds import LocalRounds
from scope_mpi._solver.problem import Point, Problem

_GOAL_WITHOUT_TOL = 1e-10
_LOCAL_ROUNDS = 8  # what they take where they do well: the guess before any has run
_TRIFLE = 0.02  # seconds: a block that costs no more is not worth a gamble on the local pass
_NEAR = 0.02  # a round that gains a smaller share of the objective hardly changes the curvature
# The blocks and the rounds that the curved rounds take to the goal.
_IF_CONSTANT, _IF_NEAR, _IF_FAR, _IF_PARTIAL = (1, 2), (1.5, 4), (3, 7), (2, 24)
_TRIAL = 8  # rounds that a partial head gets, before the rates are compared
_CLEARLY = 2  # times as fast, for the local pass to be taken up again


class AutoMethod:
    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        deviations: np.ndarray | None,
        settings: Settings,
        certificate: Certificate,
    ) -> None:
        self._problem, self._penalty, self._deviations = problem, penalty, deviations
        self._settings, self._certificate = settings, certificate
        self.work = Work(problem, not penalty.is_smooth)
        self._rounds: Any = None
        self._forecast = self._new_forecast()
        self._local_speed, self._trial = 0.0, _TRIAL
        self.curved_rounds = 0

    @functools.cached_property
    def block_seconds(self) -> float:
        stiffness = head.stiffness(self._problem, self._deviations is not None)
        return self.work.plan(head.largest(stiffness, self.work.most_columns)).seconds

    def _new_forecast(self) -> Forecast:
        return Forecast(self._settings.tol or _GOAL_WITHOUT_TOL)

    def _use(self, is_curved: bool) -> None:
        problem, penalty, settings = self._problem, self._penalty, self._settings
        self.close()
        if is_curved:
            self._rounds = CurvedRounds(
                problem, penalty, settings.tol, self._certificate, self.work
            )
        else:
            chosen = preconditioner.choose(problem, penalty, self._deviations)
            self._rounds = LocalRounds(problem, penalty, chosen, settings, self._certificate)
        self._forecast = self._new_forecast()

    def close(self) -> None:
        if self._rounds:
            self._rounds.close()
        self._rounds = None

    def begin(self, start: Start) -> Iterate:
        return self.begin_at(start.point, afresh=self._problem.prepare(start.point))

    def begin_at(self, point: Point, afresh: bool) -> Iterate:
        """Without `afresh`, the Workers must have the point's exact margins already."""
        self._use(self._starts_curved())
        return self._noted(self._rounds.begin_at(point, afresh))

    def evaluated_again(self, current: Iterate) -> Iterate:
        """For when the loss has changed under it."""
        self._forecast = self._new_forecast()
        return self._noted(self._rounds.evaluated_again(current))

    def update(self, current: Iterate, round_number: int, may_end: bool) -> Iterate:
        is_curved = isinstance(self._rounds, CurvedRounds)
        if is_curved and self._should_leave_block():
            self._use(is_curved := False)
            current = self._noted(self._rounds.begin_at(current.point, True))
        elif not is_curved and self._should_take_block():
            self._local_speed = (self._forecast.rate or 0) / self.work.local_round
            self._use(is_curved := True)
            current = self._noted(self._rounds.take_over(current))
        self.curved_rounds += is_curved
        known = self._forecast if is_curved else round_number
        return self._noted(self._rounds.update(current, known, may_end))

    def _noted(self, current: Iterate) -> Iterate:
        at, gap = current.at, self._certificate.gap(current.point, current.at)
        if gap is None:
            distance = self._certificate.correlation(at)
        else:
            distance = gap / at.objective if at.objective else 0.0
        self._forecast.add(at.objective, distance)
        return current

    def _curved_seconds(self, last_gain: float) -> float:
        blocks, rounds = _IF_NEAR if last_gain < _NEAR else _IF_FAR
        if not self.work.is_whole:
            blocks, rounds = _IF_PARTIAL
        elif self._problem.task.loss.has_constant_curvature:
            blocks, rounds = _IF_CONSTANT
        return blocks * self.block_seconds + rounds * self.work.curved_round

    def _starts_curved(self) -> bool:
        if not self.work.is_whole:
            return False
        by_local_passes = _LOCAL_ROUNDS * self.work.local_round
        return self._curved_seconds(math.inf) <= by_local_passes or self.block_seconds < _TRIFLE

    def _should_take_block(self) -> bool:
        forecast = self._forecast
        if not (remaining := forecast.remaining) or not self.work.most_columns:
            return False
        if self._trial > _TRIAL and forecast.rounds < self._trial:
            return False
        return remaining * self.work.local_round > self._curved_seconds(forecast.last_gain)

    def _should_leave_block(self) -> bool:
        forecast, work = self._forecast, self.work
        if work.is_whole or forecast.rounds < self._trial or not forecast.remaining:
            return False
        if _CLEARLY * (forecast.rate or 0) / work.curved_round >= self._local_speed:
            return False
        self._trial *= 2
        return True
