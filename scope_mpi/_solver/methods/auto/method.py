"""`--method auto`: each round's direction is the local passes' or the curvature block's.

The local pass needs no block, and is far better on wide rows with few Workers. The block's rounds
do not depend on the scales, the correlations or the Workers. So the method starts with the one that
its sizes favour, and changes over when the progress so far makes the other the cheaper way to the
goal.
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
_LOCAL_ROUNDS = 12  # the guess before any has run: half as many if all goes well, else hundreds
_SLOWING = 1.3  # the local rounds' rate falls as they go on
_NEAR = 0.03  # a round that gains a smaller share of the objective hardly changes the curvature
_IF_CONSTANT, _IF_NEAR, _IF_FAR = (1, 2), (1, 4), (3, 6)  # a whole head's blocks, and rounds

# For a partial head. The rates are the `Forecast`'s.
_PARTIAL_RATE = 0.75
_SLOW, _SLOWER_A_DOUBLING = 0.15, 0.085  # a local rate that is poor on one Worker, and on more
_FIRST_WAIT, _TRIAL = 3, 8  # rounds of the local pass, and of the block, before they are judged
_STALLED, _LONG_SPAN = 0.02, 24  # a local rate that leaves nothing to lose, over so many rounds
_CLEARLY = 2  # times as fast, for the local pass to be taken up again


class AutoMethod:
    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        deviations: np.ndarray | None,
        settings: Settings,
        certificate: Certificate,
        work: Work,
    ) -> None:
        self._problem, self._penalty, self._deviations = problem, penalty, deviations
        self._settings, self._certificate = settings, certificate
        self.work = work
        self._rounds: Any = None
        self._forecast = self._new_forecast()
        self._local_speed, self._wait = 0.0, _FIRST_WAIT
        self._since = self.curved_rounds = 0

    @functools.cached_property
    def block_seconds(self) -> float:
        stiffness = head.stiffness(self._problem, self._deviations is not None)
        return self.work.plan(head.largest(stiffness, self.work.most_columns)).seconds

    def _new_forecast(self) -> Forecast:
        return Forecast(self._settings.tol or _GOAL_WITHOUT_TOL)

    def _use(self, is_curved: bool) -> None:
        problem, penalty, settings = self._problem, self._penalty, self._settings
        self.close()
        self._since = self._forecast.rounds
        if is_curved:
            self._rounds = CurvedRounds(
                problem, penalty, settings.tol, self._certificate, self.work
            )
        else:
            chosen = preconditioner.choose(problem, penalty, self._deviations)
            self._rounds = LocalRounds(problem, penalty, chosen, settings, self._certificate)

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
        self._forecast, self._since = self._new_forecast(), 0
        return self._noted(self._rounds.evaluated_again(current))

    def update(self, current: Iterate, round_number: int, may_end: bool) -> Iterate:
        is_curved = isinstance(self._rounds, CurvedRounds)
        if is_curved and self._should_leave_block(current.point):
            self._use(is_curved := False)
            current = self._rounds.begin_at(current.point, True)
        elif not is_curved and self._should_take_block(current.point):
            self._local_speed = (self._forecast.rate() or 0) / self.work.local_round
            self._use(is_curved := True)
            current = self._rounds.take_over(current)
        self.curved_rounds += is_curved
        known = self._forecast if is_curved else round_number
        return self._noted(self._rounds.update(current, known, may_end))

    def _noted(self, current: Iterate) -> Iterate:
        at, certificate = current.at, self._certificate
        if not certificate.has_gap:
            distance = certificate.correlation(at)
        else:
            distance = certificate.own_gap(current.point, at) / (at.objective or 1)
        self._forecast.add(at.objective, distance)
        return current

    def _newton_seconds(self, last_gain: float) -> float:
        blocks, rounds = _IF_NEAR if last_gain < _NEAR else _IF_FAR
        if self._problem.task.loss.has_constant_curvature:
            blocks, rounds = _IF_CONSTANT
        return blocks * self.block_seconds + rounds * self.work.curved_round

    def _starts_curved(self) -> bool:
        by_local_passes = _LOCAL_ROUNDS * self.work.local_round
        return self.work.is_whole and self._newton_seconds(math.inf) <= by_local_passes

    def _outgrows_head(self, point: Point) -> bool:
        """Whether L1 has so many non-zeros that the block's rounds are dear, and seldom better."""
        if self._penalty.is_smooth:
            return False
        return int(point.coef.any(axis=0).sum()) >= self.work.most_columns

    def _should_take_block(self, point: Point) -> bool:
        forecast, work = self._forecast, self.work
        remaining = forecast.remaining()
        if not (remaining and work.most_columns):
            return False
        seconds = _SLOWING * remaining * work.local_round
        if work.is_whole:
            return seconds > self._newton_seconds(forecast.last_gain)
        if forecast.rounds - self._since < self._wait:
            return False
        if self._outgrows_head(point):
            has_lasted = forecast.rounds - self._since > _LONG_SPAN
            return has_lasted and forecast.steady_rate(_LONG_SPAN) < _STALLED
        # With few Workers the local pass is far better than a diagonal, unless the head hinders it.
        slow = min(_SLOW + _SLOWER_A_DOUBLING * math.log2(self._problem.team.size), _PARTIAL_RATE)
        by_block = self.block_seconds + forecast.left / _PARTIAL_RATE * work.curved_round
        return forecast.left < slow * remaining and seconds > by_block

    def _should_leave_block(self, point: Point) -> bool:
        """Each return doubles the time that both then get."""
        forecast, work, trial = self._forecast, self.work, max(self._wait, _TRIAL)
        if work.is_whole or forecast.rounds - self._since < trial or not forecast.left:
            return False
        if self._outgrows_head(point):
            stays = forecast.steady_rate(_TRIAL) >= _SLOW
        else:
            rate = forecast.rate(_TRIAL // 2) or 0
            stays = rate >= _SLOW or _CLEARLY * rate / work.curved_round >= self._local_speed
        if stays:
            return False
        self._wait = 2 * trial
        return True
