"""`--method auto`: each round's direction is the local passes' or the curvature block's.

The local pass needs no block, and is far better on wide rows with few Workers. The block's rounds
do not depend on the scales, the correlations or the Workers. So the method starts with the one that
its sizes favour, and changes over when the progress so far makes the other the cheaper way to the
goal. Where L1 leaves sparse rows too many non-zeros for the block, conjugate gradients on a working
set take its place, for as long as they do well.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np

from scope_mpi._objective.penalty import Penalty
from scope_mpi._options.settings import Settings
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.curvature import head
from scope_mpi._solver.curvature.correction import Correction
from scope_mpi._solver.curvature.work import Work
from scope_mpi._solver.master import Iterate, Start
from scope_mpi._solver.methods.auto import preconditioner
from scope_mpi._solver.methods.auto.curved_rounds import CurvedRounds
from scope_mpi._solver.methods.auto.forecast import Forecast
from scope_mpi._solver.methods.auto.local_rounds import LocalRounds
from scope_mpi._solver.methods.auto.set_rounds import SetRounds
from scope_mpi._solver.problem import Point, Problem
from scope_mpi._solver.warm import FINE_PATH, Warm

_GOAL_WITHOUT_TOL = 1e-10
_LOCAL_ROUNDS = 12  # the guess before any has run: half as many if all goes well, else hundreds
_SLOWING = 1.3  # the local rounds' rate falls as they go on
_NEAR = 0.03  # a round that gains a smaller share of the objective hardly changes the curvature
_IF_CONSTANT, _IF_NEAR, _IF_FAR = (1, 2), (1, 4), (3, 6)  # a whole head's blocks, and rounds

# For a partial head. The rates are the `Forecast`'s.
_PARTIAL_RATE = 0.75
_SLOW, _SLOWER_A_DOUBLING = 0.15, 0.085  # a local rate that is poor on one Worker, and on more
_FIRST_WAIT, _TRIAL = 3, 8  # rounds of the local pass, and of the block, before they are judged
_SPANS = 2, 3, 4  # rounds: the local pass must look poor over each
_STALLED, _LONG_SPAN = 0.02, 24  # a local rate that leaves nothing to lose, over so many rounds
_CLEARLY = 2  # times as fast, for the local pass to be taken up again

_PENALTIES_A_BLOCK = 4  # on a path with L1, where the curvature changes

# For the working set.
_CROWDED = 0.75  # of the block's columns: more non-zeros leave too little room for those that join
_SET_ROUNDS = 10  # local rounds that cost as much as finishing on the set
_MOST_SET_ROUNDS = 30
_LEVEL_GAIN = 1e-10


class AutoMethod:
    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        deviations: np.ndarray | None,
        settings: Settings,
        certificate: Certificate,
        work: Work,
        warm: Warm,
    ) -> None:
        self._problem, self._penalty, self._deviations = problem, penalty, deviations
        self._settings, self._certificate = settings, certificate
        self.work, self._warm, self._may_use_sets = work, warm, work.suits_sets
        self._rounds: Any = None
        self._forecast = self._new_forecast()
        self._local_speed, self._wait = 0.0, _FIRST_WAIT
        self._since = self.curved_rounds = 0

    @functools.cached_property
    def block_seconds(self) -> float:
        stiffness = head.stiffness(self._problem, self._penalty)
        return self.work.plan(head.largest(stiffness, self.work.most_columns)).seconds

    def _new_forecast(self) -> Forecast:
        return Forecast(self._settings.tol or _GOAL_WITHOUT_TOL)

    def _use(self, is_curved: bool, point: Point) -> None:
        problem, penalty, settings = self._problem, self._penalty, self._settings
        self.close()
        self._since = self._forecast.rounds
        self._warm.was_curved = is_curved
        if is_curved and self._needs_sets(point):
            self._warm.block = None
            self._rounds = SetRounds(problem, penalty, settings.tol)
        elif is_curved:
            self._rounds = CurvedRounds(
                problem, penalty, settings.tol, self._certificate, self.work, self._warm
            )
        else:
            chosen = preconditioner.choose(problem, penalty, self._deviations)
            self._rounds = LocalRounds(problem, penalty, chosen, settings, self._certificate)

    def close(self) -> None:
        if self._rounds:
            self._rounds.close()
        self._rounds = None

    def begin(self, start: Start) -> Iterate:
        known = self._warm.take_last(start.point, self._penalty)
        if known and self._starts_curved(start.point):
            self._use(True, start.point)
            return self._noted(self._rounds.take_over(known))
        return self.begin_at(start.point, afresh=not known and self._problem.prepare(start.point))

    def begin_at(self, point: Point, afresh: bool) -> Iterate:
        """Without `afresh`, the Workers must have the point's exact margins already."""
        self._use(self._starts_curved(point), point)
        return self._noted(self._rounds.begin_at(point, afresh))

    def evaluated_again(self, current: Iterate) -> Iterate:
        """For when the loss has changed under it."""
        self._forecast, self._since = self._new_forecast(), 0
        return self._noted(self._rounds.evaluated_again(current))

    def update(self, current: Iterate, round_number: int, may_end: bool) -> Iterate:
        current = self._changed_over(current)
        if isinstance(self._rounds, SetRounds):
            return self._noted(self._rounds.update(current), may_end)
        is_curved = isinstance(self._rounds, CurvedRounds)
        self.curved_rounds += is_curved
        known = self._forecast if is_curved else round_number
        return self._noted(self._rounds.update(current, known, may_end), may_end)

    def _changed_over(self, current: Iterate) -> Iterate:
        """The same point, for the kind of rounds that should go on from it."""
        point, rounds = current.point, self._rounds
        if isinstance(rounds, LocalRounds):
            if not self._should_take_block(point):
                return current
            self._local_speed = self._local_rate() / self.work.local_round
            self._use(True, point)
            return self._rounds.take_over(current)
        if isinstance(rounds, SetRounds):
            if not self._should_leave_sets():
                return current
            self._may_use_sets = False
            self._use(bool(self.work.most_columns), point)
        elif self._needs_sets(point):
            self._use(True, point)
            return self._rounds.take_over(current)
        elif self._should_leave_block(point):
            self._use(False, point)
        else:
            return current
        return self._rounds.begin_at(point, True)

    def _noted(self, current: Iterate, may_end: bool = False) -> Iterate:
        """It also gets its gap proved, where that waits only for the free columns."""
        point, at, certificate = current.point, current.at, self._certificate
        if not certificate.has_gap:
            distance = certificate.correlation(point, at)
        else:
            distance = certificate.own_gap(point, at) / (at.objective or 1)
        self._forecast.add(at.objective, distance)
        is_true = not self._problem.task.loss.needs_smoothing
        if not (is_true and certificate.awaits_balance(point, at, self._settings.tol, may_end)):
            return current
        at = at if at.afresh else self._problem.evaluate(point, self._penalty, afresh=True)
        proved = Correction(self._problem, certificate, point, at).gap(0.0)
        return replace(current, at=replace(at, proved_gap=proved))

    def _newton_seconds(self, last_gain: float) -> float:
        blocks, rounds = _IF_NEAR if last_gain < _NEAR else _IF_FAR
        sharing = 1 if self._penalty.is_smooth else min(self._warm.solves, _PENALTIES_A_BLOCK)
        if self._problem.task.loss.has_constant_curvature:
            (blocks, rounds), sharing = _IF_CONSTANT, self._warm.solves
        return blocks * self.block_seconds / sharing + rounds * self.work.curved_round

    def _starts_curved(self, point: Point) -> bool:
        warm, work = self._warm, self.work
        if work.is_whole:
            by_local_passes = _LOCAL_ROUNDS * work.local_round
            return bool(warm.block) or self._newton_seconds(math.inf) <= by_local_passes
        is_near = warm.was_curved or warm.solves >= FINE_PATH
        has_way = self._may_use_sets or not self._outgrows_head(point)
        return is_near and work.has_plain_kinks and has_way

    def _needs_sets(self, point: Point) -> bool:
        most = _CROWDED * self.work.most_columns
        return self._may_use_sets and int(np.count_nonzero(point.coef)) >= most

    def _outgrows_head(self, point: Point) -> bool:
        """Whether so many are off their kinks that the block's rounds are dear, and no better."""
        if self._penalty.is_smooth:
            return False
        return int(self._penalty.is_loose(point.coef).any(axis=0).sum()) >= self.work.most_columns

    def _should_take_block(self, point: Point) -> bool:
        forecast, work = self._forecast, self.work
        remaining = forecast.remaining()
        if self._needs_sets(point):
            return forecast.rounds >= _FIRST_WAIT and (remaining or 0) > _SET_ROUNDS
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
        return self._local_rate() < slow and seconds > by_block

    def _local_rate(self) -> float:
        """On text, a round now and then gains little, and the next ones make up for it."""
        return max(self._forecast.rate(span) or 0 for span in _SPANS)

    def _should_leave_sets(self) -> bool:
        """They can't correct a gap, nor damp a step."""
        forecast, rounds = self._forecast, self._forecast.rounds - self._since
        if self._rounds.is_stuck or rounds >= _MOST_SET_ROUNDS:
            return bool(forecast.left)
        is_level = rounds >= _FIRST_WAIT and forecast.last_gain < _LEVEL_GAIN
        return is_level and bool(forecast.left) and forecast.steady_rate(_FIRST_WAIT) < _SLOW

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
