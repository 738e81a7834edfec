"""A Worker's margins, and its two basic passes: the products with X and with Xᵀ."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._comm.team import Served, Term, WorkerContext
from scope_mpi._data.memory.matrix import Span
from scope_mpi._kernels import kernels
from scope_mpi._objective.loss import Loss
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.examples import Examples

_LARGEST_EXPONENT = 600  # e to this, summed over any number of rows, is still finite
_TILE_ROWS = 512  # dense rows that go to NumPy together


@dataclass(frozen=True)
class Task(Message):
    """One function to minimise over the examples, less its penalty."""

    loss: Loss
    has_intercept: bool
    positive: int | None = None
    """Where one class stands against the rest, or a row has several outputs: its number."""
    outputs: int = 1
    """For softmax, the number of classes."""
    fold: int | None = None
    """The fold that is held out."""


def gradient_parts(reply: np.ndarray, outputs: int, width: int) -> tuple[np.ndarray, ...]:
    """The views of a gradient reply: Σ s·slope·x, Σ s·loss, and `Fit.add_gradient`'s two sums."""
    end = outputs * width
    return (
        reply[:end].reshape(outputs, width),
        reply[end : end + 1],
        reply[end + 1 : end + 1 + outputs],
        reply[end + 1 + outputs :].reshape(-1, outputs),
    )


def gradient_size(outputs: int, width: int) -> int:
    return outputs * (width + 1 + max(outputs, 2)) + 1


class Worker(Served):
    """Its arguments and its answers are in the solver's columns, unless their names say `own`."""

    def __init__(self, context: WorkerContext, examples: Examples, task: Task) -> None:
        self.examples, self.task, self.own = examples, task, examples.own
        self.matrix, self.weights = examples.matrix, examples.weights
        self.rows, self.width = self.matrix.rows, self.matrix.width
        if task.fold is not None:
            self.weights = examples.fold_weights(task.fold, is_held_out=False)
        if task.positive is None:
            self.targets = examples.targets.astype(np.float64, copy=task.loss.needs_smoothing)
        else:
            self.targets = examples.targets_of(task.positive)
        self.total_weight = float(self.rows if self.weights is None else self.weights.sum())
        self._squares: np.ndarray | None = None
        self.column_shares: tuple[np.ndarray, np.ndarray] | None = None
        """Where the columns are spread: its share of each one's mean square, and that square."""

    @functools.cached_property
    def margins(self) -> np.ndarray:
        """Outputs × rows. The passes of `tiles.py` do without them."""
        return np.zeros((self.task.outputs, self.rows))

    @functools.cached_property
    def fit(self) -> "kernels.Fit":
        loss, offsets = self.task.loss, self.examples.offsets
        fit = kernels.Fit(self.matrix, loss.name, self.targets, self.weights, offsets, self.margins)
        fit.set_parameter(loss.kernel_parameter)
        return fit

    @functools.cached_property
    def _reply(self) -> np.ndarray:
        return np.zeros(gradient_size(self.task.outputs, self.width))

    def weighted(self, values: np.ndarray) -> float:
        return float(values.sum()) if self.weights is None else kernels.dot(self.weights, values)

    def totals(self) -> np.ndarray:
        """Σ s, Σ s·target, Σ s·offset, Σ s·e^offset, Σ s·target², and each softmax class's Σ s."""
        offsets, outputs = self.examples.offsets, self.task.outputs
        sums = [self.total_weight, self.weighted(self.targets), 0.0, self.total_weight]
        if offsets is not None:
            sums[2:] = (
                self.weighted(offsets),
                self.weighted(np.exp(np.minimum(offsets, _LARGEST_EXPONENT))),
            )
        sums.append(self.weighted(self.targets * self.targets))
        by_class = np.bincount(self.examples.targets, self.weights, outputs) if outputs > 1 else [0]
        return np.concatenate([sums, by_class])

    def own_moments(self) -> np.ndarray:
        """Σ s·x and Σ s·x², for each column."""
        if value := self.constant():
            return np.outer([value, value * value], self.examples.counts)
        sums = np.zeros((2, self.width) if self.matrix.dense else (self.width, 2))
        for span in self.examples.spans():
            kernels.add_moments(self.matrix, span, self.weights, sums)
        return sums if self.matrix.dense else sums.T

    def moments(self) -> np.ndarray:
        """The same, where it has all columns."""
        sums = self.own_moments()
        if self.examples.context.count > 1 and not self.matrix.dense:
            self._squares = (sums[1] / (self.total_weight or 1)).astype(np.float32)
        return sums

    def squares(self, total_weight: float) -> np.ndarray:
        """Σ s·x² over `total_weight` for each sparse column, once the moments are known."""
        assert self._squares is not None
        return self._squares * np.float32(self.total_weight / total_weight)

    def count_non_zeros(self) -> np.ndarray:
        """In each column of dense rows."""
        tiles = (tile for _, tile in self.examples.dense_tiles(_TILE_ROWS))
        return sum((np.count_nonzero(tile, axis=0) for tile in tiles), np.zeros(self.width))

    def constant(self) -> float | None:
        """The one value that every stored entry has, if the rows have no weights either."""
        return self.matrix.constant if self.weights is None else None

    def deviations(self, columns: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Σ s·(x − mean) and Σ s·(x − mean)², for a few columns."""
        copies = self.examples.copy_columns(columns)
        apart = (x.astype(float) - mean for x, mean in zip(copies, means, strict=True))
        return np.array([(self.weighted(x), self.weighted(x * x)) for x in apart])

    def signs(self) -> Term:
        """Whether a row of each group has a positive value in each column, and a negative one.

        The groups are softmax's classes, or else the rows whose target is not positive, and is.
        """
        outputs = self.task.outputs
        groups = (self.targets if outputs > 1 else self.targets > 0).astype(np.int32)
        if self.weights is not None:
            groups[self.weights == 0] = -1
        found = np.zeros((max(outputs, 2), self.width), np.uint8)
        for span in self.examples.spans():
            kernels.add_signs(self.matrix, span, groups, found)
        return self.own.term(np.array([found & 1, found >> 1], np.int32), 2 * len(found))

    def start_from_zero(self, intercept: np.ndarray) -> None:
        """Set the margins of a model with no coefficients. That takes no pass over the rows."""
        offsets = self.examples.offsets
        self.margins[:] = intercept[:, None] if offsets is None else intercept[:, None] + offsets

    def gradient(
        self,
        point: Vector | None,
        alongside: Callable[[Span], None] | None = None,
        windows: int | None = None,
    ) -> Term:
        """zₖ, at the given model or else at the cached margins, in a buffer that is reused.

        `alongside` is called on each piece of the rows, while that is in memory. A piece is one
        span, or so many of its `windows`.
        """
        outputs = self.task.outputs
        self._reply.fill(0)
        gradient = gradient_parts(self._reply, outputs, self.width)[0]
        sums = self.matrix.arranged(gradient)
        own = None if point is None else Vector(self.own.take(point.coef), point.intercept)
        self._reply[gradient.size :] = self.add_own_gradient(own, sums, alongside, windows)
        if sums is not gradient:
            gradient[:] = sums
        return self.own.term(self._reply, outputs)

    def add_own_gradient(
        self,
        point: Vector | None,
        sums: np.ndarray,
        alongside: Callable[[Span], None] | None = None,
        windows: int | None = None,
    ) -> np.ndarray:
        """Add Σ s·slope·x to `sums`. Returns the rest of `gradient`'s reply."""
        rest, losses = np.zeros(gradient_size(self.task.outputs, 0)), []
        _, loss, squares, flows = gradient_parts(rest, self.task.outputs, 0)
        coef = None if point is None else self.matrix.arranged(point.coef)
        intercept = None if point is None else point.intercept
        for start, stop in self.examples.spans():
            step = windows or max(stop - start, 1)
            for first in range(start, stop, step):
                piece = first, min(first + step, stop)
                losses.append(self.fit.add_gradient(piece, coef, intercept, sums, squares, flows))
                if alongside:
                    alongside(piece)
        loss[0] = sum(losses)
        return rest

    def squared_loss_gradients(self, points: Vector) -> np.ndarray:
        """For dense rows and many models, which are the rows of `points`, in one pass.

        Each model's reply is that of `gradient`, and then the held-out Σ s·loss and Σ s.
        """
        examples, fold, width = self.examples, self.task.fold, self.width
        held = None if fold is None else examples.fold_weights(fold, is_held_out=True)
        reply = np.zeros((len(points.coef), gradient_size(1, width) + 2))
        loss, squares, rising, falling, held_loss, held_weight = reply[:, width:].T
        for rows, X in examples.dense_tiles(_TILE_ROWS):
            weights = np.ones(len(X)) if self.weights is None else self.weights[rows]
            slopes = points.coef @ X.T
            slopes += points.intercept[:, None]
            if examples.offsets is not None:
                slopes += examples.offsets[rows]
            slopes -= self.targets[rows]
            reply[:, :width] += (slopes if self.weights is None else slopes * weights) @ X
            rising += np.maximum(slopes, 0) @ weights
            falling += np.minimum(slopes, 0) @ weights
            slopes *= slopes
            squares += slopes @ weights
            if held is not None:
                held_loss += slopes @ held[rows] / 2
                held_weight += held[rows].sum()
        loss[:] = squares / 2
        return reply

    def multiply(self, vector: Vector, out: np.ndarray) -> None:
        """The margins of a model, or of a change of it, without the offsets."""
        self.multiply_own(self.own.take(vector.coef), vector.intercept, out)

    def multiply_own(self, coef: np.ndarray, intercept: np.ndarray, out: np.ndarray) -> None:
        coef = self.matrix.arranged(coef)
        for span in self.examples.spans():
            self.matrix.multiply(span, coef, intercept, out)

    def set_margins(self, point: Vector) -> None:
        self.set_own_margins(self.own.take(point.coef), point.intercept)

    def set_own_margins(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        self.multiply_own(coef, intercept, self.margins)
        if self.examples.offsets is not None:
            self.margins += self.examples.offsets

    def gains(self, step: Vector, multiples: np.ndarray) -> np.ndarray:
        """What each multiple of a step takes off Σ s·loss. The cached margins stay as they are."""
        changes, gains = np.empty_like(self.margins), []
        self.multiply(step, changes)
        before = self._losses(self.margins)
        for multiple in multiples:
            gained = before - self._losses(self.margins + multiple * changes)
            if self.weights is not None:
                gained[self.weights == 0] = 0  # such a row's loss may be infinite
            gains.append(self.weighted(gained))
            self.examples.context.tick()
        return np.array(gains)

    def _losses(self, margins: np.ndarray) -> np.ndarray:
        loss = self.task.loss
        return kernels.loss_values(loss.name, loss.kernel_parameter, self.targets, margins)

    def correct_slopes(self, step: Vector) -> Term:
        """A gradient's reply for the change that a step would make to the slopes, by Newton.

        The rows' Fenchel-Young terms stand in place of the loss.
        """
        changes = np.empty_like(self.margins)
        reply = np.zeros(gradient_size(self.task.outputs, self.width))
        gradient, cost, squares, flows = gradient_parts(reply, self.task.outputs, self.width)
        self.multiply(step, changes)
        cost[0] = self.fit.correct_slopes(changes, squares, flows)
        for span in self.examples.spans():
            self.matrix.add_rows(span, changes, gradient)
        return self.own.term(reply, self.task.outputs)

    def slope_sums(
        self, slopes: np.ndarray, is_rising: np.ndarray, value: float, *more: float
    ) -> Term:
        """A gradient's reply for one output's slopes, or changes of them, and any `more` numbers.

        `value` stands in for the loss.
        """
        size = gradient_size(1, self.width)
        reply = np.zeros(size + len(more))
        gradient, loss, squares, flows = gradient_parts(reply[:size], 1, self.width)
        reply[size:] = more
        weighted = slopes * (1.0 if self.weights is None else self.weights)
        for span in self.examples.spans() if weighted.any() else ():
            self.matrix.add_rows(span, weighted[None], gradient)
        loss[0], squares[0] = value, weighted @ slopes
        flows[:, 0] = weighted @ is_rising, weighted @ ~is_rising
        return self.own.term(reply, 1)

    def at_slopes(self, point: Vector | None, slopes: np.ndarray) -> Term:
        """For a loss with corners: these slopes' sums, with the model's Σ s·loss.

        The rows' Fenchel-Young terms follow. With no `point`, the model is that of the margins.
        """
        if point is not None:
            self.set_margins(point)
        corners, residuals = self.task.loss.corners, self.margins[0] - self.targets
        assert corners is not None
        losses = self._losses(self.margins)
        terms = losses - slopes * (residuals - corners.softness / 2 * slopes)
        return self.slope_sums(slopes, slopes > 0, self.weighted(losses), self.weighted(terms))

    def assess(self, point: Vector | None) -> np.ndarray:
        """The weight of the rows that a model gets wrong, and the held-out Σ s·loss and Σ s.

        With no `point`, it is the model whose margins are cached.
        """
        examples, task = self.examples, self.task
        if point is not None:
            self.set_margins(point)
        targets: np.ndarray = examples.targets
        if task.positive is not None:
            targets = examples.targets_of(task.positive)
            targets = targets > 0 if task.loss.has_classes else targets
        found = self.margins.argmax(axis=0) if task.outputs > 1 else self.margins[0] > 0
        wrong = self.weighted(1.0 * (found != targets))
        if task.fold is None:
            return np.array([wrong, 0, 0])
        held = examples.folds == task.fold
        weights = np.ones(held.sum()) if examples.weights is None else examples.weights[held]
        scores = np.ascontiguousarray(self.margins[:, held])
        losses = task.loss.values(targets[held], scores)
        return np.array([wrong, kernels.dot(weights, losses), weights.sum()])
