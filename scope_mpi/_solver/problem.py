"""The Master's view of one task: the sums that describe it, and its full gradient."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.source import Encoding
from scope_mpi._kernels import kernels
from scope_mpi._objective.links import Means
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options import spelling
from scope_mpi._solver.columns import Columns
from scope_mpi._solver.worker import Task, Worker, gradient_parts, gradient_size

_EPSILON = float(np.finfo(np.float64).eps)
_LARGEST_RMS = 1e18  # its square must fit a float32

# Shares of a column's mean square, for a variance that is found by subtraction.
_ALL_DIGITS_LOST = 1e-14
_TOO_FEW_DIGITS = 1e-6  # for the objective to rest on, so a second pass finds the variance
_CONSTANT = 1e-24  # too little to standardise by
_ONLY_ROUNDING = 1e-28  # the values differ in their last few bits, as normalised rows' may
_COPIED_COLUMNS = 8  # at a time in that pass, which bounds its memory


@dataclass(frozen=True)
class Point:
    """The paper's w, or a change of it."""

    coef: np.ndarray
    intercept: np.ndarray


@dataclass(frozen=True)
class Moments:
    """Weighted means over all rows, for each column."""

    mean: np.ndarray
    square: np.ndarray

    def of(self, columns: np.ndarray) -> "Moments":
        return Moments(self.mean[columns], self.square[columns])

    @functools.cached_property
    def variance(self) -> np.ndarray:
        """Floored where the subtraction has lost all its digits."""
        return np.maximum(self.square - self.mean * self.mean, _ALL_DIGITS_LOST * self.square)


@dataclass(frozen=True)
class Titles:
    """What a message calls the classes and the columns."""

    classes: np.ndarray | None
    encoding: Encoding


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The objective and its gradient at one point. All sums are divided by the total weight."""

    objective: float
    loss: float
    gradient: np.ndarray
    """The paper's z, with the l2 term."""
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
    proved_gap: float | None = None
    """One from corrected slopes, which stands if it is below this point's own."""
    decrement: float | None = None
    """With no penalty: what Newton's step would gain, once that has been measured."""
    separating: np.ndarray | None = None
    """With no penalty: columns along which the loss has been found to fall for ever."""


class Problem:
    def __init__(
        self, team: Team, examples: Handle, task: Task, columns: Columns, titles: Titles
    ) -> None:
        self._titles = titles
        self.team, self.task, self.columns, self.width = team, task, columns, columns.width
        self.workers = team.create(Worker, examples, task)
        totals = team.sum(self.workers, Worker.totals, out=np.empty(5 + task.outputs))
        self.total_weight = float(totals[0])
        if not 0 < self.total_weight < math.inf:
            raise InputError(f"{self._where}the weights add up to {self.total_weight}")
        target, offset, exposure, square = totals[1:5] / self.total_weight
        self._means = Means(target, offset, exposure, totals[5:] / self.total_weight, square)
        self.label_square = float(square)
        """The targets' mean square."""
        self._check_bounded()
        self.reply_size = gradient_size(task.outputs, self.width)

    @property
    def _where(self) -> str:
        return "" if self.task.fold is None else f"once fold {self.task.fold} is held out, "

    def _check_bounded(self) -> None:
        task, classes = self.task, self._titles.classes
        if task.fold is not None and classes is not None and task.loss.lacks_class(self._means):
            number = task.positive if task.outputs == 1 else self._means.class_shares.argmin()
            is_all = task.outputs == 1 and self._means.target == 1
            label = classes[np.arange(len(classes)) != number][0] if is_all else classes[number]
            raise InputError(
                f"all rows of the class {label.item()!r} are in fold {task.fold}, so it is "
                f"too rare for {spelling.of('cv')}, or for rows to be held out. Drop those rows, "
                f"relabel them, or measure on other data with {spelling.of('validation')}"
            )
        if task.has_intercept and (why := task.loss.why_unbounded(self._means)):
            raise InputError(f"{self._where}{why}")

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
            encoding, largest = self._titles.encoding, sums[1].argmax(keepdims=True)
            name = encoding.called(self.columns.input_width, self.columns.numbers(largest).tolist())
            others = " or ".join(map(spelling.of, ("id", "ignore", "categorical")))
            raise InputError(
                f"the values of {name[0]} are beyond the limit of {_LARGEST_RMS:g}; rescale them"
                + f". If they are ids, name it in {others}" * bool(encoding.schema)
            )
        return Moments(*sums)

    def zero(self) -> Point:
        return Point(np.zeros((self.task.outputs, self.width)), np.zeros(self.task.outputs))

    @functools.cached_property
    def variances(self) -> np.ndarray:
        """Each column's, with all its digits; 0 if it is constant."""
        moments = self.moments
        variances = moments.variance.copy()
        lossy = np.flatnonzero(variances < _TOO_FEW_DIGITS * moments.square)
        for start in range(0, len(lossy), _COPIED_COLUMNS):
            some = lossy[start : start + _COPIED_COLUMNS]
            sums = np.empty((len(some), 2))
            self.team.sum(self.workers, Worker.deviations, some, moments.mean[some], out=sums)
            shift, square = sums.T / self.total_weight
            variances[some] = square - shift * shift
        return np.where(variances > _ONLY_ROUNDING * moments.square, variances, 0)

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """How many rows have each column. For dense rows that takes a pass."""
        if self.columns.counts is not None:
            return self.columns.counts
        return self.team.sum(self.workers, Worker.count_non_zeros, out=np.empty(self.width))

    def deviations(self) -> np.ndarray:
        """Each column's standard deviation, or 1 if it is as good as constant."""
        variances = self.variances
        return np.sqrt(np.where(variances > _CONSTANT * self.moments.square, variances, 1))

    @functools.cached_property
    def off_centre(self) -> np.ndarray:
        """The columns that are more like the intercept than not, if there is one."""
        moments = self.moments
        is_off = 2 * moments.mean * moments.mean > moments.square
        return np.flatnonzero(is_off & self.task.has_intercept)

    def resolution(self, point: Point) -> float:
        """About the loss that the rounding of the point's margins causes by itself."""
        squares = np.einsum("kj,kj,j", point.coef, point.coef, self.moments.square)
        squares += point.intercept @ point.intercept + self._means.offset**2
        return self.typical_curvature() * _EPSILON**2 * float(squares)

    def best_constant(self) -> np.ndarray:
        """The intercept of a model with no coefficients, or one close to it."""
        return self.task.loss.best_constant(self._means)

    def typical_curvature(self) -> float:
        """About the loss's second derivative at that constant model."""
        return self.task.loss.typical_curvature(self._means, self.task.has_intercept)

    def mean_curvature(self) -> float:
        return self.task.loss.mean_curvature(self._means, self.task.has_intercept)

    def label_deviation(self) -> float:
        return self._means.deviation

    def margin_scale(self) -> float:
        return self.task.loss.margin_scale(self._means)

    @functools.cached_property
    def curvatures(self) -> np.ndarray:
        """About the Hessian's diagonal there."""
        moments = self.moments
        return self.typical_curvature() * (
            moments.variance if self.task.has_intercept else moments.square
        )

    def prepare(self, start: Point) -> bool:
        """Whether a starting point's margins must be computed afresh.

        If it has no coefficients they take no pass, and the Workers are given them at once.
        """
        if start.coef.any():
            return True
        self.team.post(self.workers, Worker.start_from_zero, start.intercept)
        return False

    def set_margins(self, point: Point) -> None:
        if self.prepare(point):
            self.team.post(self.workers, Worker.set_margins, point.coef, point.intercept)

    def evaluate(
        self,
        point: Point,
        penalty: Penalty,
        afresh: bool,
        ask: Callable[..., np.ndarray] | None = None,
    ) -> Evaluation:
        """`afresh` sends the point, and has the margins computed from it, not taken from cache.

        `ask` is a method's own request, if it has one, in place of `Worker.gradient`.
        """
        ask = ask or functools.partial(self.team.sum, self.workers, Worker.gradient)
        model = (point.coef, point.intercept) if afresh else (None, None)
        return self.evaluation(ask(*model, out=np.empty(self.reply_size)), point, penalty, afresh)

    def evaluation(
        self, reply: np.ndarray, point: Point, penalty: Penalty, afresh: bool
    ) -> Evaluation:
        """From the sum of the Workers' gradient replies, whose memory it takes over."""
        gradient, loss, squares, flows = gradient_parts(reply, self.task.outputs, self.width)
        scale = 1 / self.total_weight
        kernels.combine(gradient, scale, gradient, penalty.l2, penalty.weigh(point.coef))
        return Evaluation(
            objective=float(loss[0] * scale + penalty.value(point.coef)),
            loss=float(loss[0] * scale),
            gradient=gradient,
            intercept_gradient=flows.sum(axis=0) * scale * self.task.has_intercept,
            slope_rms=np.sqrt(squares * scale),
            flows=flows * scale,
            afresh=afresh,
        )

    def evaluation_at_slopes(self, reply: np.ndarray, point: Point, penalty: Penalty) -> Evaluation:
        """From the sum of `Worker.at_slopes`."""
        at = self.evaluation(reply[:-1], point, penalty, afresh=True)
        return replace(at, slack=max(float(reply[-1]), 0.0) / self.total_weight)

    def assess(self, point: Point, is_cached: bool) -> tuple[bool, float, float]:
        """Whether the point gets every row right, and the held-out fold's Σ s·loss and Σ s."""
        coef = None if is_cached else point.coef
        sums = self.team.sum(self.workers, Worker.assess, coef, point.intercept, out=np.empty(3))
        return bool(sums[0] == 0), float(sums[1]), float(sums[2])
