"""A Worker's part in Algorithm 2 that both methods share: the local gradient sum."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from scope_mpi import _losses
from scope_mpi._comm.team import Message, Seat, Served
from scope_mpi._data.matrix import Span
from scope_mpi._kernels import kernels
from scope_mpi._solver.examples import Examples


@dataclass(frozen=True)
class Task(Message):
    """One function to minimise over the examples, less its penalty."""

    loss: str
    has_intercept: bool
    positive: int | None = None
    """Where one class stands against the rest: its number."""
    outputs: int = 1
    """For softmax, the number of classes."""
    huber_delta: float | None = None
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
    def __init__(self, seat: Seat, examples: Examples, task: Task) -> None:
        self.seat, self.examples, self.task = seat, examples, task
        self.matrix, self.weights = examples.matrix, examples.weights
        self.rows, self.width = self.matrix.rows, self.matrix.width
        if task.fold is not None:
            self.weights = (examples.folds != task.fold) * (
                1.0 if self.weights is None else self.weights
            )
        if task.positive is None:
            self.targets = examples.targets.astype(np.float64, copy=False)
        else:
            self.targets = np.multiply(examples.targets == task.positive, 2.0)
            self.targets -= 1
        self.margins = np.zeros((task.outputs, self.rows))
        kind, width = _losses.kernel_form(task.loss, task.outputs, task.huber_delta)
        self.fit = kernels().Fit(
            self.matrix, kind, self.targets, self.weights, examples.offsets, self.margins
        )
        self.fit.set_width(width)
        self.total_weight = float(self.rows if self.weights is None else self.weights.sum())
        self._reply = np.zeros(gradient_size(task.outputs, self.width))
        self.gradient_pass: Callable[[bool], Iterable[Span]] = self.plain_pass
        """A method may do work of its own on the spans, while they are in memory."""

    def plain_pass(self, is_afresh: bool) -> Iterable[Span]:
        return self.examples.spans()

    def weighted(self, values: np.ndarray) -> float:
        return float(values.sum()) if self.weights is None else kernels().dot(self.weights, values)

    def totals(self) -> np.ndarray:
        """Σ s, Σ s·target, Σ s·offset, Σ s·e^offset, and for softmax each class's Σ s."""
        offsets, outputs = self.examples.offsets, self.task.outputs
        sums = [self.total_weight, self.weighted(self.targets), 0.0, self.total_weight]
        if offsets is not None:
            sums[2:] = self.weighted(offsets), self.weighted(np.exp(np.minimum(offsets, 600)))
        by_class = np.bincount(self.examples.targets, self.weights, outputs) if outputs > 1 else [0]
        return np.concatenate([sums, by_class])

    def moments(self) -> np.ndarray:
        """Σ s·x and Σ s·x², for each column."""
        sums = np.zeros((2, self.width) if self.matrix.dense else (self.width, 2))
        for span in self.examples.spans():
            kernels().add_moments(self.matrix, span, self.weights, sums)
        return sums

    def constant(self) -> float | None:
        """The one value that every stored entry has, if the rows have no weights either."""
        return self.matrix.constant if self.weights is None else None

    def deviations(self, columns: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Σ s·(x − mean)² for a few columns."""
        copies = self.examples.copy_columns(columns)
        return np.array(
            [
                self.weighted((x.astype(float) - mean) ** 2)
                for x, mean in zip(copies, means, strict=True)
            ]
        )

    def start_from_zero(self, intercept: np.ndarray) -> None:
        """Set the margins of a model with no coefficients. That takes no pass over the rows."""
        offsets = self.examples.offsets
        self.margins[:] = intercept[:, None] if offsets is None else intercept[:, None] + offsets

    def gradient(self, coef: np.ndarray | None, intercept: np.ndarray | None) -> np.ndarray:
        """zₖ, at the given model, or else at the cached margins."""
        self._reply.fill(0)
        gradient, loss, squares, flows = gradient_parts(self._reply, self.task.outputs, self.width)
        losses = [
            self.fit.add_gradient(span, coef, intercept, gradient, squares, flows)
            for span in self.gradient_pass(coef is not None)
        ]
        loss[0] = np.sum(losses)
        return self._reply

    def judge(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """The weight of the rows that a model gets wrong, and the held-out Σ s·loss and Σ s."""
        examples, task = self.examples, self.task
        for span in examples.spans():
            self.matrix.multiply(span, coef, intercept, self.margins)
        self.margins += 0 if examples.offsets is None else examples.offsets
        targets = examples.targets if task.positive is None else examples.targets == task.positive
        found = self.margins.argmax(axis=0) if task.outputs > 1 else self.margins[0] > 0
        wrong = self.weighted(1.0 * (found != targets))
        if task.fold is None:
            return np.array([wrong, 0, 0])
        held = examples.folds == task.fold
        weights = np.ones(held.sum()) if examples.weights is None else examples.weights[held]
        scores = np.ascontiguousarray(self.margins[:, held])
        losses = _losses.values(task.loss, task.huber_delta, targets[held], scores)
        return np.array([wrong, kernels().dot(weights, losses), weights.sum()])
