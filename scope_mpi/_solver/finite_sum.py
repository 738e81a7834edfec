"""The paper's general form: SCOPE on a finite sum whose gradients the user supplies in Python."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._base.message import Message
from scope_mpi._comm.team import Served, Team, WorkerContext
from scope_mpi._options.settings import Settings
from scope_mpi._solver.passes.paper import row_order


@dataclass(frozen=True)
class Terms:
    """What the caller passes on each rank."""

    gradient: Callable[[np.ndarray, Any], Any]
    value: Callable[[np.ndarray, Any], float] | None
    examples: Sequence[Any] | None


@dataclass(frozen=True)
class MinimizeResult(Message):
    """How `minimize` ended. There is no certificate: `x` is at best near a stationary point."""

    x: np.ndarray
    status: str
    """`converged`, `max-rounds` or `diverged`."""
    rounds: int
    gradient_norm: float
    objective: float | None
    """None unless `value` was given."""


class SumWorker(Served):
    def __init__(self, context: WorkerContext, l2: float, step: float, proximal: float) -> None:
        self._context, self._terms = context, context.own
        self._examples = () if context.own.examples is None else context.own.examples
        self._l2, self._step, self._proximal = l2, step, proximal
        self._w = np.zeros(0)

    def count(self) -> int:
        return len(self._examples)

    def _gradient(self, x: np.ndarray, i: int) -> np.ndarray:
        seen = x.view()
        seen.flags.writeable = False
        found = np.array(self._terms.gradient(seen, self._examples[i]), np.float64)
        if found.shape != x.shape:
            raise InputError(f"the gradient has the shape {found.shape}, but x0 has {x.shape}")
        self._context.tick()
        return found

    def gradient_sum(self, w: np.ndarray) -> np.ndarray:
        """zₖ, and then the sum of the values."""
        self._w, total, value = w.copy(), np.zeros(w.shape), self._terms.value
        self._w.flags.writeable = False
        for i in range(self.count()):
            total += self._gradient(self._w, i)
        values = [value(self._w, self._examples[i]) for i in range(self.count()) if value]
        return np.append(total, np.sum(values))

    def local_update(
        self, z: np.ndarray, steps: int | None, average: bool, seed: int, round_number: int
    ) -> np.ndarray:
        """ũₖ − w."""
        w, change, total = self._w, np.zeros(z.shape), np.zeros(z.shape)
        steps = (steps or self.count()) if self.count() else 0
        for rows in row_order(seed, round_number, self._context.index, self.count(), steps):
            for i in rows.tolist():
                difference = self._gradient(w + change, i) - self._gradient(w, i)
                change -= self._step * (difference + z + (self._l2 + self._proximal) * change)
                if not np.isfinite(change).all():  # spare the user's function
                    return change
                total += change
        return total / max(steps, 1) if average else change


def solve(team: Team, w: np.ndarray, settings: Settings, has_value: bool) -> MinimizeResult:
    """Algorithm 1. It stops when ‖z‖ has fallen to `tol` times its first value."""
    l2 = settings.l2[0]
    workers = team.create(SumWorker, l2, settings.step, settings.proximal_for(l2))
    counts = team.gather(workers, SumWorker.count)
    if not any(counts):
        raise InputError("there are no examples")
    result, first_norm = None, math.nan
    for t in range(settings.max_rounds + 1):
        means = team.sum(workers, SumWorker.gradient_sum, w, out=np.empty(w.size + 1)) / sum(counts)
        z = means[:-1].reshape(w.shape) + l2 * w
        norm, objective = float(np.linalg.norm(z)), float(means[-1] + l2 / 2 * (w * w).sum())
        if not math.isfinite(norm + objective):
            break
        first_norm = norm if t == 0 else first_norm
        status = "max-rounds" if t == settings.max_rounds else "diverged"
        status = "converged" if settings.tol and norm <= settings.tol * first_norm else status
        result = MinimizeResult(w, status, t, norm, objective if has_value else None)
        if status != "diverged":
            break
        local = settings.inner_steps, settings.local_result == "average", settings.seed, t
        change = team.sum(workers, SumWorker.local_update, z, *local, out=np.empty(w.shape))
        w = w + change / np.count_nonzero(counts)
        if not np.isfinite(w).all():
            break
    if result is None:
        raise InputError("the gradient or the value is not finite at x0")
    return result
