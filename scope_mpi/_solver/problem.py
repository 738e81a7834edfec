"""The Master's view of one task: the sums that describe it, and the passes that it can ask for."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team, Term
from scope_mpi._data.source import Encoding
from scope_mpi._kernels import kernels
from scope_mpi._objective.links import Means
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._options import spelling
from scope_mpi._solver.columns.centring import Centring
from scope_mpi._solver.columns.order import Columns
from scope_mpi._solver.columns.statistics import Statistics
from scope_mpi._solver.cost import Sizes
from scope_mpi._solver.passes.worker import Task, Worker, gradient_parts, gradient_size

_EPSILON = float(np.finfo(np.float64).eps)

Ask = Callable[..., np.ndarray]
"""A request to the Workers. It takes a `Vector` or None, and sums their answers into `out`."""


@dataclass(frozen=True)
class Titles:
    """What a message calls the classes and the columns."""

    classes: np.ndarray | None
    encoding: Encoding
    outputs: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The objective and its gradient at one point. All sums are divided by the total weight."""

    objective: float
    loss: float
    gradient: Vector
    """The paper's z, with the l2 term."""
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
    squared_norm: float | None = None
    """Of the centred z over the roots of the l2 factors, if the ranks have found it."""
    separating: np.ndarray | None = None
    """With no penalty: columns along which the loss has been found to fall for ever."""

    @classmethod
    def bare(cls, objective: float, loss: float, lower_bound: float, afresh: bool) -> "Evaluation":
        """For a step that keeps its gradient to itself, and proves its own bound."""
        nothing = np.zeros(0)
        gradient = Vector(nothing[:, None], nothing)
        return cls(objective, loss, gradient, nothing, nothing, afresh, lower_bound=lower_bound)

    def balanced(self) -> "Evaluation":
        """As it would be if the intercept's gradient were 0."""
        gradient = self.gradient.with_intercept(0 * self.gradient.intercept)
        return replace(self, gradient=gradient, squared_norm=None)


@dataclass(frozen=True)
class Iterate:
    """The paper's wₜ and its z. Nothing writes to its arrays, so it may be kept."""

    point: Vector
    at: Evaluation
    has_margins: bool = True
    """Whether the Workers' cached margins are this point's."""
    is_stuck: bool = False
    """Whether the step that made it can go no further."""
    notes: dict[str, float] = field(default_factory=dict)
    """What that step would want to know again after a pause."""


@dataclass(frozen=True)
class Start:
    """Where a solve or a step begins, and what is known there already."""

    point: Vector
    rounds: int = 0
    """Those that an earlier run took."""
    notes: dict[str, float] = field(default_factory=dict)
    at: Evaluation | None = None
    has_margins: bool = False

    @classmethod
    def after(cls, last: Iterate) -> "Start":
        has_own_slopes = last.at.lower_bound is None
        return cls(last.point, 0, last.notes, last.at if has_own_slopes else None, last.has_margins)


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
        self.class_shares = self._means.class_shares
        self.label_square = float(square)
        """The targets' mean square."""
        self._check_bounded()
        self.reply_size = gradient_size(task.outputs, self.width)
        curvature = task.loss.typical_curvature(self._means, task.has_intercept)
        self.statistics = Statistics(
            team, self.workers, titles.encoding, task, columns, self.total_weight, curvature
        )
        self.sizes = Sizes(
            rows=columns.rows,
            width=columns.width,
            row_length=columns.row_length,
            is_dense=columns.dense,
            outputs=task.outputs,
            workers=team.size,
        )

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
            names = self._titles.outputs
            which = "" if names is None else f"for {names[task.positive].item()!r}, "
            raise InputError(f"{self._where}{which}{why}")

    @property
    def is_constant_label(self) -> bool:
        """Whether it is one of several, and is on every row or on none. An intercept fits that."""
        return (
            self._titles.outputs is not None
            and not self.have_optima(np.array([self._means.target]))[0]
        )

    def have_optima(self, targets: np.ndarray) -> np.ndarray:
        """For outputs with these mean targets, on the same rows."""
        loss, each = self.task.loss, (replace(self._means, target=x) for x in targets.tolist())
        unbounded = [loss.lacks_class(means) or bool(loss.why_unbounded(means)) for means in each]
        return ~(np.array(unbounded) & self.task.has_intercept)

    def best_constants(self, targets: np.ndarray) -> np.ndarray:
        """Likewise, their `best_constant`; or 0 with no intercept."""
        each = (replace(self._means, target=x) for x in targets.tolist())
        return (
            np.concatenate([self.task.loss.best_constant(x) for x in each])
            * self.task.has_intercept
        )

    @functools.cached_property
    def centring(self) -> Centring:
        return Centring(self.statistics)

    def zero(self) -> Vector:
        return Vector.zeros(self.task.outputs, self.width)

    def resolution(self, point: Vector) -> float:
        """About the loss that the rounding of the point's margins causes by itself."""
        squares = np.einsum("kj,kj,j", point.coef, point.coef, self.statistics.moments.square)
        squares += point.intercept @ point.intercept + self._means.offset**2
        squares += np.square(point.take(self.columns.shifted) * self.columns.origins).sum()
        return self.statistics.typical_curvature * _EPSILON**2 * float(squares)

    def best_constant(self) -> np.ndarray:
        """The intercept of a model with no coefficients, or one close to it."""
        return self.task.loss.best_constant(self._means)

    def mean_curvature(self) -> float:
        return self.task.loss.mean_curvature(self._means, self.task.has_intercept)

    def label_deviation(self) -> float:
        return self._means.deviation

    def margin_scale(self) -> float:
        return self.task.loss.margin_scale(self._means)

    def asking(self, workers: Handle, method: Callable[..., Term], *arguments: Any) -> Ask:
        return functools.partial(self.team.sum, workers, method, *arguments)

    def prepare(self, start: Vector) -> bool:
        """Whether a starting point's margins must be computed afresh.

        If it has no coefficients they take no pass, and the Workers are given them at once.
        """
        if not start.is_constant_model():
            return True
        self.team.post(self.workers, Worker.start_from_zero, start.intercept)
        return False

    def set_margins(self, point: Vector) -> None:
        if self.prepare(point):
            self.team.post(self.workers, Worker.set_margins, point)

    def evaluate(
        self, point: Vector, penalty: Penalty, afresh: bool = True, ask: Ask | None = None
    ) -> Evaluation:
        """`afresh` sends the point, and has the margins computed from it, not taken from cache.

        `ask` is a step's own request, if it has one, in place of `Worker.gradient`.
        """
        ask = ask or self.asking(self.workers, Worker.gradient)
        reply = ask(point if afresh else None, out=np.empty(self.reply_size))
        return self.evaluation(reply, point, penalty, afresh)

    def begin(self, start: Start, penalty: Penalty, ask: Ask | None = None) -> Iterate:
        """The start with its gradient and its margins, by no more passes than it needs."""
        if start.at and start.has_margins and not ask:
            return Iterate(start.point, start.at)
        afresh = not start.has_margins and self.prepare(start.point)
        is_exact = start.at.afresh if start.at and start.has_margins else True
        at = self.evaluate(start.point, penalty, afresh, ask)
        return Iterate(start.point, replace(at, afresh=is_exact))

    def exact(self, current: Iterate, penalty: Penalty) -> Iterate:
        """The same iterate, with the Workers' margins computed from its point."""
        if current.at.afresh and current.has_margins:
            return current
        return replace(current, at=self.evaluate(current.point, penalty), has_margins=True)

    def evaluation(
        self, reply: np.ndarray, point: Vector, penalty: Penalty, afresh: bool
    ) -> Evaluation:
        """From the sum of the Workers' gradient replies, whose memory it takes over."""
        gradient, loss, squares, flows = gradient_parts(reply, self.task.outputs, self.width)
        scale = 1 / self.total_weight
        kernels.combine(gradient, scale, gradient, penalty.l2, penalty.weigh(point.coef))
        return Evaluation(
            objective=float(loss[0] * scale + penalty.value(point)),
            loss=float(loss[0] * scale),
            gradient=Vector(gradient, flows.sum(axis=0) * scale * self.task.has_intercept),
            slope_rms=np.sqrt(squares * scale),
            flows=flows * scale,
            afresh=afresh,
        )

    def evaluate_at_slopes(
        self, point: Vector, penalty: Penalty, ask: Ask, has_margins: bool = False
    ) -> Evaluation:
        """With slopes of a step's own. `ask` gives the reply of `Worker.at_slopes`."""
        reply = ask(None if has_margins else point, out=np.empty(self.reply_size + 1))
        at = self.evaluation(reply[:-1], point, penalty, afresh=True)
        return replace(at, slack=max(float(reply[-1]), 0.0) / self.total_weight)

    def evaluate_many(
        self, points: list[Vector], penalties: list[Penalty]
    ) -> list[tuple[Evaluation, tuple[float, float]]]:
        """For least squares on dense rows, in one pass; with the held-out Σ s·loss and Σ s."""
        stacked = Vector(
            np.vstack([x.coef for x in points]), np.hstack([x.intercept for x in points])
        )
        replies = np.empty((len(points), self.reply_size + 2))
        self.team.sum(self.workers, Worker.squared_loss_gradients, stacked, out=replies)
        return [
            (
                self.evaluation(reply[:-2], point, penalty, True),
                (float(reply[-2]), float(reply[-1])),
            )
            for reply, point, penalty in zip(replies, points, penalties, strict=True)
        ]

    def slope_sums(self, ask: Ask, *given: Any) -> tuple[Vector, float, np.ndarray, np.ndarray]:
        """The parts of any gradient reply, as means. The first is on centred columns."""
        reply = ask(*given, out=np.empty(self.reply_size)) / self.total_weight
        sums, value, squares, flows = gradient_parts(reply, self.task.outputs, self.width)
        return (
            self.centring.of_sums(Vector(sums, flows.sum(axis=0))),
            float(value[0]),
            squares,
            flows,
        )

    def summed(self, workers: Handle, method: Callable[..., Term], *given: Any) -> Vector:
        """The sum of answers that are a vector's coefficients, and then its intercepts."""
        outputs = self.task.outputs
        sums = self.team.sum(workers, method, *given, out=np.empty(outputs * (self.width + 1)))
        return Vector(sums[:-outputs].reshape(outputs, -1), sums[-outputs:])

    def loss_gains(self, step: Vector, multiples: np.ndarray) -> np.ndarray:
        """What each multiple of a step takes off the loss at the cached margins."""
        sums = self.team.sum(self.workers, Worker.gains, step, multiples, out=0.0 * multiples)
        return np.nan_to_num(sums / self.total_weight, nan=-np.inf, neginf=-np.inf)

    def assess(self, point: Vector, has_margins: bool) -> tuple[bool, float, float]:
        """Whether the point gets every row right, and the held-out fold's Σ s·loss and Σ s."""
        sent = None if has_margins else point
        sums = self.team.sum(self.workers, Worker.assess, sent, out=np.empty(3))
        return bool(sums[0] == 0), float(sums[1]), float(sums[2])
