"""The Master's view of one task: the sums that describe it, and its full gradient."""

import dataclasses
import functools
import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._errors import InputError
from scope_mpi._kernels import kernels
from scope_mpi._losses import BY_NAME
from scope_mpi._solver.columns import Columns
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.worker import Task, Worker, gradient_parts, gradient_size

_LARGEST_RMS = 1e18  # its square must fit a float32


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
    slack: float = 0.0
    """What the rows add to the gap, where the slopes are not those of the loss itself."""
    lower_bound: float | None = None
    """A bound on P* that was proved elsewhere, and replaces this point's own."""


class Problem:
    def __init__(self, team: Team, examples: Handle, task: Task, columns: Columns) -> None:
        self.team, self.task, self.columns, self.width = team, task, columns, columns.width
        self.workers = team.create(Worker, examples, task)
        totals = team.sum(self.workers, Worker.totals, out=np.empty(4 + task.outputs))
        self.total_weight = float(totals[0])
        if not 0 < self.total_weight < math.inf:
            raise InputError(f"the weights add up to {self.total_weight}")
        self._means, self._class_shares = np.split(totals[1:] / self.total_weight, [3])
        self._check_bounded()
        self.reply = np.zeros(gradient_size(task.outputs, self.width))

    def _check_bounded(self) -> None:
        task, mean = self.task, self._means[0]
        lacks_class = not self._class_shares.all() if task.outputs > 1 else abs(mean) == 1
        if task.fold is not None and BY_NAME[task.loss].has_classes and lacks_class:
            raise InputError(
                f"all rows of a class are in fold {task.fold}; it is too rare for --cv"
            )
        if task.loss == "poisson" and task.has_intercept and mean == 0:
            raise InputError("every count is 0, so the Poisson intercept has no optimum")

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

    def deviations(self) -> np.ndarray:
        """Each column's standard deviation, or 1 if it is constant."""
        moments = self.moments
        variances = moments.variance.copy()
        lossy = np.flatnonzero(variances < 1e-6 * moments.square)  # these need a second pass
        for start in range(0, len(lossy), 8):
            some = lossy[start : start + 8]
            sums = self.team.sum(
                self.workers, Worker.deviations, some, moments.mean[some], out=np.empty(len(some))
            )
            variances[some] = sums / self.total_weight
        return np.sqrt(np.where(variances > 1e-24 * moments.square, variances, 1))

    def best_constant(self) -> np.ndarray:
        """The intercept of a model with no coefficients, or one close to it."""
        if self.task.outputs > 1:
            return np.log(self._class_shares) - np.log(self._class_shares).mean()
        return np.array([BY_NAME[self.task.loss].constant(*self._means)])

    def typical_curvature(self) -> float:
        """About the loss's second derivative at that constant model."""
        if self.task.outputs > 1:
            return 1 / self.task.outputs
        is_centred = self.task.has_intercept or self.task.positive is None
        return BY_NAME[self.task.loss].curvature(self._means[0] if is_centred else 0.0)

    @functools.cached_property
    def curvatures(self) -> np.ndarray:
        """About the Hessian's diagonal there."""
        moments = self.moments
        return self.typical_curvature() * (
            moments.variance if self.task.has_intercept else moments.square
        )

    def begin(self, point: Point, penalty: Penalty) -> Evaluation:
        """Evaluate a starting point. The margins of one with no coefficients take no pass."""
        afresh = bool(point.coef.any())
        if not afresh:
            self.team.post(self.workers, Worker.start_from_zero, point.intercept)
        return dataclasses.replace(self.evaluate(point, penalty, afresh), afresh=True)

    def evaluate(self, point: Point, penalty: Penalty, afresh: bool) -> Evaluation:
        """`afresh` sends the point, and has the margins computed from it, not taken from cache."""
        model = (point.coef, point.intercept) if afresh else (None, None)
        reply = self.team.sum(self.workers, Worker.gradient, *model, out=self.reply)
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

    def judge(self, point: Point) -> tuple[bool, float, float]:
        """Whether the point gets every row right, and the held-out fold's Σ s·loss and Σ s."""
        sums = self.team.sum(
            self.workers, Worker.judge, point.coef, point.intercept, out=np.empty(3)
        )
        return bool(sums[0] == 0), float(sums[1]), float(sums[2])
