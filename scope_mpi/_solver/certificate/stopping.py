"""When a solve ends, and why."""

import enum
import math

from scope_mpi._objective.vector import Vector
from scope_mpi._solver.certificate.gap import Certificate
from scope_mpi._solver.problem import Evaluation
from scope_mpi._solver.rounding import NOISE, WITHIN_ROUNDING

_IMPROVED = 0.9  # of the best gap so far: a gap wanders by less than this at the optimum
_FORECAST_SLACK = 10  # on tol; a false alarm costs less than a round that must be checked again
FLAT_ROUNDS = 3
"""With no gap to go by, a solve seems done once so many rounds together gain less than tol."""
_UNMEASURED = 2  # times tol: a small gradient alone ends no solve that has an optimum
_LAST_DIGITS = 16  # times the resolution, which a corrected gap includes


class Reason(enum.Enum):
    """The log and the checkpoint hold the values. The worst comes first."""

    DIVERGED = "diverged"
    SEPARATED = "separated"
    NO_PROGRESS = "no-progress"
    MAX_ROUNDS = "max-rounds"
    ROUNDING = "rounding"
    CONVERGED = "converged"

    @property
    def status(self) -> str:
        """A model's `status`, which has only three values."""
        return (self if self in (Reason.CONVERGED, Reason.DIVERGED) else Reason.MAX_ROUNDS).value


class Stopping:
    def __init__(
        self,
        certificate: Certificate,
        tol: float,
        max_rounds: int,
        notes: dict[str, float],
        has_optimum: bool,
    ) -> None:
        self._certificate, self._tol, self._max_rounds = certificate, tol, max_rounds
        self._distances: list[float] = []  # the quantity that is compared with tol, by round
        self.notes = {key: x for key, x in notes.items() if key == "first_objective"}
        self._best_objective = self._best_distance = math.inf
        self._improved_at, self._has_optimum = 0, has_optimum
        self._objectives: dict[int, float] = {}

    def may_end(self, rounds: int) -> bool:
        """Whether the coming evaluation is likely to be the last."""
        if rounds >= self._max_rounds or len(self._distances) < 2:
            return rounds >= self._max_rounds
        before, last = self._distances[-2:]
        return last * last <= _FORECAST_SLACK * self._tol * before

    def check(
        self, rounds: int, point: Vector, at: Evaluation, patience: int
    ) -> tuple[Reason | None, float | None]:
        """Why to stop, or None to go on; and the gap. If it is asked twice, the later stands."""
        if not math.isfinite(at.objective):
            return Reason.DIVERGED, None
        gap = self._certificate.gap(point, at)
        distance = self._distance(point, at, gap)
        self._distances.append(distance)
        if at.separating is not None:
            return Reason.SEPARATED, gap
        if self._tol and (distance <= self._tol or self._is_exact(point, at, gap)):
            return Reason.CONVERGED if self._has_optimum else Reason.SEPARATED, gap
        self._objectives[rounds] = at.objective
        gain = self._objectives.get(rounds - FLAT_ROUNDS, math.inf) - at.objective
        if self._tol and not self._has_optimum and abs(gain) <= self._tol * at.objective:
            return Reason.SEPARATED, gap
        if self._tol and self._awaits_proof(rounds, point, at, patience):
            return Reason.NO_PROGRESS, gap
        has_moved = abs(at.objective - self._best_objective) > NOISE * at.objective
        if has_moved or distance < _IMPROVED * self._best_distance:
            self._best_objective, self._improved_at = at.objective, rounds
            self._best_distance = min(distance, self._best_distance)
        if rounds >= self._max_rounds:
            return Reason.MAX_ROUNDS, gap
        if self._tol and rounds - self._improved_at >= patience:
            is_rounding = self._best_distance <= WITHIN_ROUNDING
            return Reason.ROUNDING if is_rounding else Reason.NO_PROGRESS, gap
        return None, gap

    def _awaits_proof(self, rounds: int, point: Vector, at: Evaluation, patience: int) -> bool:
        """Whether the rounds are done, but free columns have long kept the gap from showing it."""
        gain = self._objectives.get(rounds - patience, math.inf) - at.objective
        if not (len(self._certificate.penalty.free) and gain <= self._tol * at.objective):
            return False
        is_unproved = min(self._distances[-patience:]) >= 1
        return is_unproved and self._certificate.own_gap(point, at) <= self._tol * at.objective

    def _is_exact(self, point: Vector, at: Evaluation, gap: float | None) -> bool:
        """Whether the rows are fitted to their last digits, so that no share of P can be proved."""
        left = at.objective if gap is None else gap
        problem = self._certificate.problem
        if left > self._tol**2 * problem.label_square:
            return False
        return left <= _LAST_DIGITS * problem.resolution(point)

    def _distance(self, point: Vector, at: Evaluation, gap: float | None) -> float:
        first_objective = self.notes.setdefault("first_objective", at.objective)
        if at.objective == 0:
            return 0.0
        if gap is not None:
            return gap / at.objective
        # Where the rows can be fitted exactly, the decrement stays as large as the objective.
        fallen = math.sqrt(at.objective / max(first_objective, at.objective))
        if self._has_optimum and not self._certificate.problem.task.loss.corners:
            fallen = math.sqrt(fallen)  # Newton's steps can go twice as far
        if at.decrement is not None:
            return min(at.decrement / at.objective, fallen)
        correlation = self._certificate.correlation(point, at)
        return min(max(correlation, _UNMEASURED * self._tol * self._has_optimum), fallen)
