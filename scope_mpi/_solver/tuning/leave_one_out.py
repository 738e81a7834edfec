"""The loss on new rows, from one fit on all rows: approximate leave-one-out.

Near a solution the objective is a quadratic, for which leaving a row out has a closed form. The
row's margin moves by q·slope/(1 − q·curvature), where q = (its share of the weight)·xᵀH⁻¹x. One
decomposition of H gives that for every strength of L2. It is exact for the squared loss.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from scope_mpi._base.hashing import mixed
from scope_mpi._base.message import Message
from scope_mpi._comm.team import Handle, Served, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.gram import BlockColumns
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.problem import Evaluation, Problem
from scope_mpi._solver.subproblem import block

SAMPLED_ROWS = 4096
"""What leaving a row out adds to its loss is a small term, so a sample of about this many does."""
_TILE_VALUES, _TILE_ROWS = 1 << 18, (64, 1024)  # the kernels copy up to 64 rows at a time
_JITTER = 1e-12  # of the diagonal, for free columns that depend on each other
_ROUNDING = 1e-14  # of an eigenvalue, where the largest is at most 1
_NEAR = 0.005  # of the loss: the quadratic holds for a step whose own curvature is less
_LEAST_LEFT = 1e-7  # of 1 − leverage: a smaller one has too few digits to divide by


@dataclass(frozen=True)
class Spectrum(Message):
    """The quadratic under some strengths, in a basis in which all their Hessians are diagonal."""

    on: BlockColumns
    basis: np.ndarray
    inverses: np.ndarray
    """The inverse Hessians' diagonals, with a column for each strength."""
    steps: np.ndarray
    """Likewise, the steps to their optima."""
    is_free: np.ndarray
    """Which of the basis no penalty holds."""


class LeaveOneOutWorker(Served):
    def __init__(self, context: WorkerContext, worker: Worker, total_weight: float) -> None:
        self._context, self._worker = context, worker
        self._slopes, self._curvatures = np.empty((2, worker.rows))
        worker.fit.slopes(self._slopes)
        worker.fit.curvatures(self._curvatures)
        weights = np.ones(worker.rows) if worker.weights is None else worker.weights
        self._shares = weights / total_weight

    def _tiles(
        self, on: BlockColumns, is_wanted: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Some rows' numbers and their x, in a buffer that is reused."""
        matrix, marks, wanted = self._worker.matrix, 1.0 * is_wanted, np.flatnonzero(is_wanted)
        source = on.rows_of(self._worker)
        tile = np.empty((int(np.clip(_TILE_VALUES // on.size, *_TILE_ROWS)), on.size))
        for start, stop in self._worker.examples.spans():
            while start < stop:
                own = marks[matrix.rows_of((start, stop))]
                start, count = source.copy((start, stop), own, tile)
                yield wanted[:count], tile[:count]
                wanted = wanted[count:]
                self._context.tick()

    def rows(self, on: BlockColumns) -> tuple[np.ndarray, np.ndarray]:
        """The x of all rows with a weight, and what each has in the Hessian."""
        tiles = [x.copy() for _, x in self._tiles(on, self._shares > 0)]
        factors = (self._shares * self._curvatures)[self._shares > 0]
        return np.vstack([np.zeros((0, on.size)), *tiles]), factors

    def _sample(self, firsts: np.ndarray, slope_rms: float) -> np.ndarray:
        """Each row's chance to be drawn, or 0 if it is not. Steep rows are the likelier."""
        if firsts[-1] <= SAMPLED_ROWS:
            return 1.0 * (self._shares > 0)
        chances = SAMPLED_ROWS / 2 * self._shares * (1 + (self._slopes / (slope_rms or 1)) ** 2)
        draws = mixed(self._worker.examples.numbers(firsts) + np.uint64(1)) >> np.uint64(11)
        return np.where(draws < chances * 2.0**53, np.minimum(chances, 1), 0)

    def excess(self, spectrum: Spectrum, firsts: np.ndarray, slope_rms: float) -> np.ndarray:
        """For each strength: the mean loss of the rows when left out, less the quadratic's."""
        slopes, curvatures, shares = self._slopes, self._curvatures, self._shares
        chances = self._sample(firsts, slope_rms)
        sums = np.zeros(spectrum.steps.shape[1])
        for rows, x in self._tiles(spectrum.on, chances > 0):
            known = (part[rows, None] for part in (slopes, curvatures, shares))
            added = self._added(spectrum, x @ spectrum.basis, rows, *known)
            sums += (shares[rows] / chances[rows]) @ added
        return sums

    def _added(
        self,
        spectrum: Spectrum,
        x: np.ndarray,
        rows: np.ndarray,
        slopes: np.ndarray,
        curvatures: np.ndarray,
        shares: np.ndarray,
    ) -> np.ndarray:
        """Rows × strengths."""
        margins, changes = self._worker.margins[0, rows, None], x @ spectrum.steps
        reach = shares * (np.square(x, out=x) @ spectrum.inverses)
        # A row that alone decides a free coefficient can't be left out, whatever the strength.
        reach *= 1 - shares * curvatures * (x @ spectrum.is_free[:, None]) > _LEAST_LEFT
        moved, left = slopes + curvatures * changes, 1 - reach * curvatures
        left_out = margins + changes + reach * moved / np.maximum(left, _LEAST_LEFT)
        quadratic = self._losses(rows, margins) + changes * (slopes + moved) / 2
        return np.where(left > _LEAST_LEFT, self._losses(rows, left_out) - quadratic, np.inf)

    def _losses(self, rows: np.ndarray, margins: np.ndarray) -> np.ndarray:
        loss, targets = self._worker.task.loss, self._worker.targets[rows].repeat(margins.shape[1])
        flat = margins.reshape(1, -1)
        found = kernels.loss_values(loss.name, loss.kernel_parameter, targets, flat)
        return found.reshape(margins.shape)


def _hessian(problem: Problem, on: BlockColumns) -> np.ndarray:
    """The loss's, at the Workers' margins."""
    everything, nothing = np.ones((1, on.size), bool), np.zeros((1, on.size))
    lower = block.at_margins(problem, on).lower(everything, nothing, "float64")
    return lower + np.tril(lower, -1).T


def _diagonalised(hessian: np.ndarray, ridge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A basis in which the two add up to 1; and the ridge there, which is diagonal too."""
    jitter = _JITTER * hessian.diagonal() + _JITTER**2 * (hessian.diagonal().max() or 1)
    root = np.linalg.inv(np.linalg.cholesky(hessian + np.diag(ridge + jitter)))
    pulled, rotation = np.linalg.eigh((root * ridge) @ root.T)
    return root.T @ rotation, np.clip(pulled, 0, 1)


def _on_span_of_rows(
    problem: Problem, workers: Handle, on: BlockColumns, ridge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same for a few long rows. No solution leaves their span, so the basis need not."""
    answers = problem.team.gather(workers, LeaveOneOutWorker.rows, on)
    x, factors = (np.concatenate(parts) for parts in zip(*answers, strict=True))
    free, scales = np.flatnonzero(ridge == 0), np.where(ridge > 0, ridge, np.inf) ** -0.5
    scaled = x * scales
    sizes, directions = np.linalg.eigh(scaled @ scaled.T)
    is_kept = sizes > _JITTER * sizes[-1]
    span = (scaled * scales).T @ (directions[:, is_kept] / np.sqrt(sizes[is_kept]))
    span = np.hstack([1.0 * (np.arange(on.size)[:, None] == free), span])
    x = x @ span
    basis, pulled = _diagonalised((x.T * factors) @ x, 1.0 * (np.arange(x.shape[1]) >= len(free)))
    return span @ basis, pulled


def estimate(
    problem: Problem,
    penalty: Penalty,
    solved: tuple[Vector, Evaluation],
    strengths: np.ndarray,
    firsts: np.ndarray,
) -> np.ndarray:
    """The mean loss on new rows for each of the strengths, or NaN if it is too far from `penalty`.

    It is infinite where a strength is so weak that some row is fitted to its last digits.
    The Workers must hold the solution's margins. `firsts` has the number of each one's first row.
    """
    (point, at), centring = solved, problem.centring
    on = centring.block_on(np.flatnonzero(problem.statistics.spreads > 0))
    if not on.size:
        return np.full(len(strengths), at.loss)
    team, units = problem.team, on.units
    workers = team.create(LeaveOneOutWorker, problem.workers, problem.total_weight)
    ridge = on.take(penalty.ridge(problem.width))[0] * units**2
    if problem.columns.rows < problem.width:
        basis, pulled = _on_span_of_rows(problem, workers, on, ridge)
    else:
        basis, pulled = _diagonalised(_hessian(problem, on), ridge)
    gradient = on.take(centring.gradient(at.gradient, point, penalty))[0] * units @ basis
    pull = on.take(penalty.l2_gradient(point))[0] * units @ basis
    ratios, held = strengths / penalty.l2, 1 - pulled
    inverses = 1 / (held[:, None] + pulled[:, None] * ratios)
    steps = -inverses * (gradient[:, None] + pull[:, None] * (ratios - 1))
    curved = held @ steps**2
    is_near = np.full(len(strengths), problem.task.loss.has_constant_curvature)
    is_near |= (ratios == 1) | (curved <= _NEAR * at.loss)
    spectrum = Spectrum(on, basis, inverses[:, is_near], steps[:, is_near], pulled < _ROUNDING)
    found = np.empty(is_near.sum())
    team.sum(workers, LeaveOneOutWorker.excess, spectrum, firsts, at.slope_rms.item(), out=found)
    team.drop(workers)
    losses = np.full(len(strengths), np.nan)
    losses[is_near] = at.loss + (gradient - pull) @ spectrum.steps + curved[is_near] / 2 + found
    return losses
