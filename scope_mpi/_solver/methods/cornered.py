"""`--method auto` for a loss with corners: the usual rounds, until interior ones promise more."""

from typing import Any

from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.master import Iterate, Method, Start
from scope_mpi._solver.methods.auto.method import AutoMethod
from scope_mpi._solver.methods.interior.method import InteriorMethod
from scope_mpi._solver.methods.multipliers import MultiplierMethod
from scope_mpi._solver.problem import Problem

_NEWTON_ROUNDS = 12  # where the loss is smooth, they end sooner unless the corners hold them up
# A true corner takes hundreds of rounds otherwise, unless it is well conditioned and `tol` loose.
_CHEAP = 8  # rounds: with a block that costs no more, interior ones start at once
_MOST_SHARP_ROUNDS = 40


class CorneredMethod:
    """The head must have every column."""

    def __init__(
        self,
        problem: Problem,
        penalty: Penalty,
        tol: float,
        certificate: Certificate,
        auto: AutoMethod,
    ) -> None:
        self._given, self._auto = (problem, penalty, tol, certificate, auto.work), auto
        self._is_sharp = problem.task.loss.needs_smoothing
        self._first: Method[Any] = (
            MultiplierMethod(problem, auto, tol, certificate) if self._is_sharp else auto
        )
        self._interior: InteriorMethod | None = None

    def close(self) -> None:
        (self._interior or self._first).close()

    def begin(self, start: Start) -> Iterate:
        return self._first.begin(start)

    def update(self, current: Iterate, round_number: int, may_end: bool) -> Iterate:
        if self._interior is None and self._is_time(round_number):
            self._first.close()
            self._interior = InteriorMethod(*self._given, current)
        if self._interior:
            return self._interior.update(current)
        return self._first.update(current, round_number, may_end)

    def _is_time(self, round_number: int) -> bool:
        auto = self._auto
        if not self._is_sharp:
            return auto.curved_rounds >= _NEWTON_ROUNDS
        cost = auto.block_seconds / auto.work.local_round
        return cost <= _CHEAP or round_number >= min(cost, _MOST_SHARP_ROUNDS)
