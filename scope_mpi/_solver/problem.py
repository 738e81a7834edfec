"""The Master's view of one task: the sums that describe it, and its full gradient."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._errors import InputError
from scope_mpi._kernels import kernels
from scope_mpi._solver.columns import Columns
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.worker import Task, Worker, gradient_parts, gradient_reply

_LARGEST_RMS = 1e30


@dataclass
class Point:
    """The paper's w."""

    coef: np.ndarray
    intercept: np.ndarray

    def copy(self) -> "Point":
        return Point(self.coef.copy(), self.intercept.copy())


@dataclass(frozen=True)
class Moments:
    """Weighted means over all rows, for each column."""

    mean: np.ndarray
    square: np.ndarray

    @functools.cached_property
    def variance(self) -> np.ndarray:
        """Floored where the subtraction has lost all its digits."""
        return np.maximum(self.square - self.mean * self.mean, 1e-14 * self.square)


@dataclass(frozen=True)
class Evaluation:
    """The objective and its gradient at one point. All sums are divided by the total weight."""

    objective: float
    loss: float
    gradient: np.ndarray
    """The paper's z, with the l2 term. The next evaluation overwrites it."""
    intercept_gradient: np.ndarray
    slope_rms: np.ndarray
    flows: np.ndarray
    """Σ s·slope, for each group of rows and each output; see `Fit.add_gradient`."""
    afresh: bool
    """Whether the margins were computed from the point itself, not taken from cache."""


class Problem:
    def __init__(self, team: Team, examples: Handle, task: Task, columns: Columns) -> None:
        self.team, self.task, self.columns, self.width = team, task, columns, columns.width
        self.workers = team.create(Worker, examples, task)
        totals = team.sum(self.workers, Worker.totals, out=np.empty(4))
        self.total_weight, self.busy_workers = float(totals[0]), int(totals[1])
        if not 0 < self.total_weight < math.inf:
            raise InputError(f"the weights add up to {self.total_weight}")
        self._mean_target, self._mean_offset = totals[2:] / self.total_weight
        self._reply = gradient_reply(task.outputs, self.width)

    @functools.cached_property
    def moments(self) -> Moments:
        counts, team = self.columns.counts, self.team
        values = {None} if counts is None else set(team.gather(self.workers, Worker.constant))
        if counts is not None and len(values) == 1 and (value := values.pop()):
            sums = np.outer([value, value * value], counts)
        elif counts is None:
            sums = team.sum(self.workers, Worker.moments, out=np.empty((2, self.width)))
        else:
            sums = team.sum(self.workers, Worker.moments, out=np.empty((self.width, 2))).T.copy()
        sums /= self.total_weight
        if not sums[1].max(initial=0) <= _LARGEST_RMS**2:
            raise InputError(
                f"a column's values are beyond the limit of {_LARGEST_RMS:g}; rescale it"
            )
        return Moments(*sums)

    def zero(self) -> Point:
        return Point(np.zeros((self.task.outputs, self.width)), np.zeros(self.task.outputs))

    def best_constant(self) -> np.ndarray:
        """The intercept of a model with no coefficients, or one close to it."""
        mean = self._mean_target
        if self.task.loss == "logistic":
            mean = 2 * math.atanh(min(max(mean, 1e-15 - 1), 1 - 1e-15))  # the log-odds
        return np.array([mean - self._mean_offset])

    def typical_curvature(self) -> float:
        """The loss's second derivative at that constant model."""
        if self.task.loss == "logistic":
            return max(1 - self._mean_target**2, 1e-8) / 4 if self.task.has_intercept else 0.25
        return 1.0

    def start_at(self, point: Point) -> bool:
        """Give the Workers the point's margins, if that takes no pass over the rows."""
        if point.coef.any():
            return False
        self.team.post(self.workers, Worker.start_from_zero, point.intercept)
        return True

    def evaluate(self, point: Point, penalty: Penalty, afresh: bool) -> Evaluation:
        """`afresh` sends the point, and has the margins computed from it, not taken from cache."""
        model = (point.coef, point.intercept) if afresh else (None, None)
        reply = self.team.sum(self.workers, Worker.gradient, *model, out=self._reply)
        return self.evaluation(reply, point, penalty, afresh)

    def evaluation(
        self, reply: np.ndarray, point: Point, penalty: Penalty, afresh: bool
    ) -> Evaluation:
        """From the sum of the Workers' gradient replies, which it changes in place."""
        gradient, loss, squares, flows = gradient_parts(reply, self.task.outputs, self.width)
        scale = 1 / self.total_weight
        kernels().combine(gradient, scale, gradient, penalty.l2, penalty.weigh(point.coef))
        return Evaluation(
            objective=float(loss[0] * scale + penalty.value(point.coef)),
            loss=float(loss[0] * scale),
            gradient=gradient,
            intercept_gradient=flows.sum(axis=0) * scale * self.task.has_intercept,
            slope_rms=np.sqrt(squares * scale),
            flows=flows * scale,
            afresh=afresh,
        )

    def is_separated(self) -> bool:
        """Whether the current margins put every row on its own side."""
        return self.team.sum(self.workers, Worker.count_mistakes, out=np.empty(1))[0] == 0
