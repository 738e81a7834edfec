"""When a run ends, and with what status."""

import math

from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.problem import Evaluation, Point

_PATIENCE = 12  # rounds in which neither the objective nor the gap improves
_HINGE_PATIENCE = 200  # its best point and bound improve only now and then


class Stopping:
    def __init__(
        self, certificate: Certificate, tol: float, max_rounds: int, notes: dict[str, float]
    ) -> None:
        self._certificate, self._tol, self._max_rounds = certificate, tol, max_rounds
        self.gap: float | None = None
        self._distances: list[float] = []  # the quantity that is compared with tol, by round
        self.notes = {key: x for key, x in notes.items() if key == "first_objective"}
        self._best_objective = self._best_distance = math.inf
        self._improved_at = 0

    def may_end(self, rounds: int) -> bool:
        """Whether the coming evaluation is likely to be the last."""
        if rounds >= self._max_rounds or len(self._distances) < 2:
            return rounds >= self._max_rounds
        before, last = self._distances[-2:]
        return last * last <= 10 * self._tol * before

    def status(self, rounds: int, point: Point, at: Evaluation) -> str | None:
        """None to go on. It may be asked twice in a round; the later answer stands."""
        if not math.isfinite(at.objective):
            return "diverged"
        first_objective = self.notes.setdefault("first_objective", at.objective)
        self.gap = self._certificate.gap(point, at)
        if at.objective == 0:
            distance = 0.0
        elif self.gap is not None:
            distance = self.gap / at.objective
        else:  # where the rows can be fitted exactly, the correlation never falls
            fallen = math.sqrt(at.objective / max(first_objective, at.objective))
            distance = min(self._certificate.correlation(at), fallen)
        self._distances.append(distance)
        if self._tol and distance <= self._tol:
            return "converged"
        has_moved = abs(at.objective - self._best_objective) > 1e-13 * at.objective
        if has_moved or distance < 0.9 * self._best_distance:
            self._best_objective, self._improved_at = at.objective, rounds
            self._best_distance = min(distance, self._best_distance)
        patience = _PATIENCE if at.lower_bound is None else _HINGE_PATIENCE
        is_stuck = self._tol and rounds - self._improved_at >= patience
        return "max-rounds" if is_stuck or rounds >= self._max_rounds else None
