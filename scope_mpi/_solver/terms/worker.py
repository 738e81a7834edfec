"""A Worker's passes over its rows, for a model with smooth, random or absorbed terms."""

from collections.abc import Callable, Iterator

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._data.rows import as_csr
from scope_mpi._kernels import kernels, term_rows
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.passes.worker import Task
from scope_mpi._solver.terms.parts import Parts

_TILE_VALUES = 1 << 16  # that go to BLAS together
_NUDGE = 1e-4  # of a margin, for the third derivative by a central difference


def tiles(rows: int, width: int) -> Iterator[slice]:
    length = max(_TILE_VALUES // width, 256)
    return (slice(first, first + length) for first in range(0, rows, length))


def gram_parts(reply: np.ndarray, parts: Parts) -> list[np.ndarray]:
    """The views of `TermWorker.gram`'s reply: XᵀWX's lower triangle, ZᵀWX, and ZᵀWZ's diagonal."""
    square, crossed, diagonal = np.split(reply, [parts.block**2, parts.size * parts.block])
    return [square.reshape(parts.block, -1), crossed.reshape(-1, parts.block), diagonal]


class TermWorker(Served):
    """It has its own copy of the rows, in another order. Its arrays by row are in that order.

    A row of weight 0 keeps a margin of 0, since its own might overflow.
    """

    def __init__(
        self, context: WorkerContext, examples: Examples, task: Task, parts: Parts, are_counts: bool
    ) -> None:
        self.context, self.examples, self.task, self.parts = context, examples, task, parts
        self.copy_rows()
        count, given = len(self._places), examples.rows.column("weights", 1.0)
        targets = examples.targets if task.positive is None else examples.targets_of(task.positive)
        self.targets = self.in_order(targets.astype(np.float64, copy=False))
        self.weights = (
            np.ones(count) if examples.weights is None else self.in_order(examples.weights)
        )
        self._offsets = None if examples.offsets is None else self.in_order(examples.offsets)
        self._copies = self.in_order(given) if are_counts and given is not None else 1.0
        self.margins, self._changes = np.zeros((1, count)), np.zeros(count)
        self.curvatures = np.zeros(count)
        """Times the weights, at the last `gram`."""
        self._fit = kernels.Fit(
            examples.matrix, task.loss.name, self.targets, None, None, self.margins
        )
        self.set_task(task)

    def set_task(self, task: Task) -> None:
        """Only its loss's parameter may change."""
        self.task = task
        self._fit.set_parameter(task.loss.kernel_parameter)

    def copy_rows(self) -> None:
        parts, found = self.parts, [np.zeros((3, 0), np.int32)]
        for block in map(as_csr, self.examples.blocks()):
            sizes = parts.numbers, parts.block, parts.largest
            found.append(term_rows.survey(block.indices, block.indptr, *sizes))
        lengths, levels, effects = np.hstack(found)
        self._places = term_rows.sorted_places(levels, max(parts.largest, 1))
        indptr = np.append(0, self.in_order(lengths).cumsum(dtype=np.int64))
        has_amounts = parts.has_slopes or bool((effects < len(parts.kinds)).any())
        edges, first = np.array(parts.edges, np.int64), 0
        self.rows = term_rows.TermRows(indptr, parts.numbers, parts.block, edges, has_amounts)
        for block in map(as_csr, self.examples.blocks()):
            values, stop = np.ascontiguousarray(block.values, np.float64), first + len(block)
            self.rows.fill(values, block.indices, block.indptr, self._places[first:stop])
            first = stop

    def in_order(self, values: np.ndarray) -> np.ndarray:
        """From the order of the input."""
        found = np.empty_like(values)
        found[self._places] = values
        return found

    def copies(self) -> np.ndarray:
        """How many rows each stands for."""
        return (self.weights > 0) * self._copies

    def totals(self) -> np.ndarray:
        """The rows that these stand for, Σ s, and its sums of y, offset, e^offset and y²."""
        weights, total = self.weights, self.weights.sum()
        sums = [self.copies().sum(), total, kernels.dot(weights, self.targets), 0.0, total]
        if (offsets := self._offsets) is not None:
            sums[3:] = (
                kernels.dot(weights, x) for x in (offsets, np.exp(np.minimum(offsets, 600)))
            )
        return np.array([*sums, kernels.dot(weights * self.targets, self.targets)])

    def column_sums(self) -> np.ndarray:
        return self._summed(self.weights)

    def level_counts(self) -> np.ndarray:
        """The rows of each level."""
        codes = self.rows.codes[self.weights > 0]
        return np.bincount(codes.ravel(), minlength=self.parts.levels).astype(np.float64)

    def _summed(self, factors: np.ndarray) -> np.ndarray:
        sums = np.zeros(self.parts.size)
        self.rows.add_rows(factors, sums)
        return sums

    def _of_numbers(self, weights: np.ndarray) -> np.ndarray:
        numbers, total = self.rows.numbers, np.zeros((self.parts.numbers,) * 2)
        for some in tiles(*numbers.shape):
            tile = np.multiply(numbers[some].T, np.sqrt(weights[some]), order="C")
            total += tile @ tile.T
            self.context.tick()
        return total

    def gram_of_numbers(self) -> np.ndarray:
        return self._of_numbers(self.weights)

    def mix_numbers(self, mixture: np.ndarray) -> None:
        for some in tiles(*self.rows.numbers.shape):
            self.rows.numbers[some] = self.rows.numbers[some] @ mixture

    def scores(self, point: np.ndarray) -> np.ndarray:
        """Of every row, with its offset."""
        found = np.empty(len(self.targets))
        self.rows.multiply(point, found)
        return found if self._offsets is None else found + self._offsets

    def set_point(self, point: np.ndarray) -> None:
        self.margins[0] = np.where(self.weights > 0, self.scores(point), 0)

    def _derived(self, method: Callable[[np.ndarray], None], at: np.ndarray | None) -> np.ndarray:
        """The slopes or the curvatures: at the margins, or at some others."""
        found, kept = np.empty(len(self.targets)), None
        if at is not None:
            kept, self.margins[0] = self.margins[0].copy(), at
        method(found)
        if kept is not None:
            self.margins[0] = kept
        return found

    def slopes(self) -> np.ndarray:
        return self._derived(self._fit.slopes, None)

    def _loss(self, margins: np.ndarray) -> float:
        loss = self.task.loss
        values = kernels.loss_values(loss.name, loss.kernel_parameter, self.targets, margins)
        return kernels.dot(self.weights, values)

    def _information(self) -> np.ndarray:
        likelihood = self.task.loss.likelihood
        assert likelihood is not None
        if likelihood.information:
            return likelihood.information(self.margins[0])
        return self._derived(self._fit.curvatures, None)

    def _near_labels(self) -> np.ndarray:
        """Under the log link: the margins of means that are halfway to the labels."""
        return np.log((np.exp(self.margins[0]) + np.maximum(self.targets, 0)) / 2)

    def gradient(self, is_near_labels: bool) -> np.ndarray:
        """The loss's, and then Σ s·loss and Pearson's χ².

        With `is_near_labels`, it is that of a quadratic which is fitted to the loss near them.
        """
        slopes, likelihood = self.slopes(), self.task.loss.likelihood
        has_dispersion = likelihood and likelihood.has_dispersion
        pearson = (
            kernels.dot(self.weights, slopes**2 / self._information()) if has_dispersion else 0
        )
        if is_near_labels:
            near = self._near_labels()
            slopes = self._derived(self._fit.slopes, near)
            slopes += self._derived(self._fit.curvatures, near) * (self.margins[0] - near)
        slopes *= self.weights
        return np.append(self._summed(slopes), [self._loss(self.margins), pearson])

    def gram(self, curvature: str) -> np.ndarray:
        """The `curvature` is "observed", "expected", "near labels" or "even"."""
        if curvature in ("expected", "even"):
            own = self._information() if curvature == "expected" else 1.0
        else:
            near = None if curvature == "observed" else self._near_labels()
            own = self._derived(self._fit.curvatures, near)
        np.multiply(self.weights, own, out=self.curvatures)
        parts = self.parts
        reply = np.zeros(parts.size * parts.block + parts.levels)
        square, *others = gram_parts(reply, parts)
        self.rows.add_gram(self.curvatures, square, *others)
        square[: parts.numbers, : parts.numbers] = self._of_numbers(self.curvatures)
        return reply

    def curved(
        self, first: np.ndarray | None, others: np.ndarray | None, is_for_first: bool, width: int
    ) -> np.ndarray:
        """As `TermRows.add_curved`, for so many vectors."""
        largest = self.parts.largest
        out = np.zeros((largest if is_for_first else self.parts.levels - largest, width))
        self.rows.add_curved(self.curvatures, first, others, is_for_first, out)
        return out

    def cross_table(self) -> list[np.ndarray]:
        return list(self.rows.cross_table(self.curvatures))

    def among_others(self) -> np.ndarray:
        square = np.zeros((self.parts.levels - self.parts.largest,) * 2)
        self.rows.add_among_others(self.curvatures, square)
        return square

    def determinant_gradient(
        self, diagonal: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> np.ndarray:
        """Of half the log-determinant of the effects' Hessian, given that matrix's inverse."""
        leverages, margins = np.empty(len(self.targets)), self.margins[0]
        self.rows.leverages(diagonal, left, right, leverages)
        above, below = (self._derived(self._fit.curvatures, margins + x) for x in (_NUDGE, -_NUDGE))
        return self._summed(self.weights * leverages * (above - below) / (4 * _NUDGE))

    def aim(self, step: np.ndarray) -> float:
        """Keep what a step would add to the margins. Returns the most that it adds to any."""
        self.rows.multiply(step, self._changes)
        self._changes[self.weights == 0] = 0
        return float(np.abs(self._changes).max(initial=0))

    def loss_along(self, length: float) -> np.ndarray:
        return np.array([self._loss(self.margins + length * self._changes)])

    def move(self, length: float) -> None:
        self.margins += length * self._changes

    def count_moving(self, least: float) -> np.ndarray:
        """The rows whose margins the last step changed by at least so much."""
        return np.array([float(np.count_nonzero(np.abs(self._changes) >= least))])
