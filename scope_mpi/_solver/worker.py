"""A Worker's part in Algorithm 2 that both methods share: the local gradient sum."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._comm.team import Message, Seat, Served
from scope_mpi._kernels import kernels
from scope_mpi._solver.examples import Examples


@dataclass(frozen=True)
class Task(Message):
    """One function to minimise over the examples, less its penalty."""

    loss: str
    has_intercept: bool
    positive: np.ndarray | None = None
    """For two classes: the label that counts as +1, as an array of one."""

    @property
    def outputs(self) -> int:
        return 1


def gradient_parts(reply: np.ndarray, outputs: int, width: int) -> tuple[np.ndarray, ...]:
    """The views of a gradient reply: Σ s·slope·x, Σ s·loss, and `Fit.add_gradient`'s two sums."""
    end = outputs * width
    return (
        reply[:end].reshape(outputs, width),
        reply[end : end + 1],
        reply[end + 1 : end + 1 + outputs],
        reply[end + 1 + outputs :].reshape(-1, outputs),
    )


def gradient_reply(outputs: int, width: int) -> np.ndarray:
    return np.zeros(outputs * (width + 1 + max(outputs, 2)) + 1)


class Worker(Served):
    def __init__(self, seat: Seat, examples: Examples, task: Task) -> None:
        self.seat, self.examples, self.task = seat, examples, task
        self.matrix, self.weights = examples.matrix, examples.weights
        self.rows, self.width = self.matrix.rows, self.matrix.width
        labels = examples.labels()
        if task.positive is None or not self.rows:
            self.targets = labels.astype(np.float64, copy=False)
        else:
            self.targets = (labels == task.positive[0]) * 2.0
            self.targets -= 1
        self.margins = np.zeros((task.outputs, self.rows))
        self.fit = kernels().Fit(
            self.matrix, task.loss, self.targets, self.weights, examples.offsets, self.margins
        )
        self.total_weight = float(self.rows if self.weights is None else self.weights.sum())
        self._reply = gradient_reply(task.outputs, self.width)

    def _weighted(self, values: np.ndarray) -> float:
        return float(values.sum()) if self.weights is None else kernels().dot(self.weights, values)

    def totals(self) -> np.ndarray:
        """Σ s, whether there are rows that count, Σ s·y, and Σ s·offset."""
        offsets = self.examples.offsets
        offset = 0.0 if offsets is None else self._weighted(offsets)
        return np.array(
            [self.total_weight, self.total_weight > 0, self._weighted(self.targets), offset]
        )

    def moments(self) -> np.ndarray:
        """Σ s·x and Σ s·x², for each column."""
        sums = np.zeros((2, self.width) if self.matrix.dense else (self.width, 2))
        for span in self.examples.spans():
            kernels().add_moments(self.matrix, span, self.weights, sums)
        return sums

    def constant(self) -> float | None:
        """The one value that every stored entry has, if the rows have no weights either."""
        return self.matrix.constant if self.weights is None else None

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
            for span in self.examples.spans()
        ]
        loss[0] = np.sum(losses)
        return self._reply

    def count_mistakes(self) -> np.ndarray:
        return np.array([self._weighted(1.0 * (self.targets * self.margins[0] <= 0))])
