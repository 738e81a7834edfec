"""The loss on new rows, from one fit on all rows: approximate leave-one-out.

Near a solution the objective is a quadratic, for which leaving a row out has a closed form. The
row's margin moves by q·slope/(1 − q·curvature), where q = (its share of the weight)·xᵀH⁻¹x. One
decomposition of H gives that for every strength of L2. It is exact for the squared loss.
"""

from dataclasses import dataclass

import numpy as np

from scope_mpi._base.hashing import mixed
from scope_mpi._base.message import Message
from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.curvature.block import Block
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.curvature.head import Head, on_columns
from scope_mpi._solver.curvature.worker import BlockWorker
from scope_mpi._solver.problem import Evaluation, Point, Problem
from scope_mpi._solver.worker import Worker

SAMPLED_ROWS = 4096
"""What leaving a row out adds to its loss is a small term, so a sample of about this many does."""
_TILE_ROWS = 1024
_JITTER = 1e-13  # of the diagonal, for free columns that depend on each other
_NEAR = 0.1  # a root mean square change of the margins, within which the quadratic holds
_LEAST_LEFT = 1e-9  # of 1 − leverage, for a row that alone decides a coefficient


@dataclass(frozen=True)
class Spectrum(Message):
    """The quadratic under some strengths, in a basis in which all their Hessians are diagonal."""

    head: Head
    basis: np.ndarray
    inverses: np.ndarray
    """The inverse Hessians' diagonals, with a column for each strength."""
    steps: np.ndarray
    """Likewise, the steps to their optima."""


class LeaveOneOutWorker(Served):
    def __init__(self, context: WorkerContext, worker: Worker) -> None:
        self._context, self._worker = context, worker

    def _sample(
        self, slopes: np.ndarray, shares: np.ndarray, firsts: np.ndarray, slope_rms: float
    ) -> np.ndarray:
        """Each row's chance to be drawn, or 0 if it is not. Steep rows are the likelier."""
        if firsts[-1] <= SAMPLED_ROWS:
            return 1.0 * (shares > 0)
        chances = SAMPLED_ROWS / 2 * shares * (1 + (slopes / (slope_rms or 1)) ** 2)
        draws = mixed(self._worker.examples.numbers(firsts) + np.uint64(1)) >> np.uint64(11)
        return np.where(draws < chances * 2.0**53, np.minimum(chances, 1), 0)

    def excess(
        self, spectrum: Spectrum, firsts: np.ndarray, total_weight: float, slope_rms: float
    ) -> np.ndarray:
        """For each strength: the mean loss of the rows when left out, less the quadratic's."""
        worker, head = self._worker, spectrum.head
        slopes, curvatures = np.empty((2, 1, worker.rows))
        worker.fit.slopes(slopes)
        worker.fit.curvatures(curvatures)
        shares = (np.ones(worker.rows) if worker.weights is None else worker.weights) / total_weight
        chances = self._sample(slopes[0], shares, firsts, slope_rms)
        marks, drawn = 1.0 * (chances > 0), np.flatnonzero(chances)
        source = kernels.HeadRows(
            worker.matrix, head.columns, head.centres, head.scales, head.has_intercept
        )
        tile, sums = np.empty((_TILE_ROWS, head.size)), np.zeros(spectrum.steps.shape[1])
        for start, stop in worker.examples.spans():
            while start < stop:
                own = marks[worker.matrix.rows_of((start, stop))]
                start, count = source.copy((start, stop), own, tile)
                rows, drawn = drawn[:count], drawn[count:]
                known = (x[rows, None] for x in (slopes[0], curvatures[0], shares))
                added = self._added(spectrum, tile[:count] @ spectrum.basis, rows, *known)
                sums += (shares[rows] / chances[rows]) @ added
                self._context.tick()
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
        moved = slopes + curvatures * changes
        left_out = margins + changes
        left_out += reach * moved / np.maximum(1 - reach * curvatures, _LEAST_LEFT)
        quadratic = self._losses(rows, margins) + changes * (slopes + moved) / 2
        return self._losses(rows, left_out) - quadratic

    def _losses(self, rows: np.ndarray, margins: np.ndarray) -> np.ndarray:
        loss, targets = self._worker.task.loss, self._worker.targets[rows].repeat(margins.shape[1])
        flat = margins.reshape(1, -1)
        found = kernels.loss_values(loss.name, loss.kernel_parameter, targets, flat)
        return found.reshape(margins.shape)


def _hessian(problem: Problem, head: Head, by_products: bool) -> np.ndarray:
    """The loss's, at the Workers' margins."""
    team, block = problem.team, Block(head, 1, "float64")
    workers = team.create(BlockWorker, problem.workers, problem.total_weight)
    team.post(workers, BlockWorker.take_curvatures)
    block.collect(team, workers, by_products)
    team.drop(workers)
    lower = block.lower(np.ones((1, head.size), bool), np.zeros((1, head.size)), "float64")
    return lower + np.tril(lower, -1).T


def estimate(
    problem: Problem,
    penalty: Penalty,
    solved: tuple[Point, Evaluation],
    strengths: np.ndarray,
    firsts: np.ndarray,
    by_products: bool,
) -> np.ndarray:
    """The mean loss on new rows for each of the strengths, or NaN if it is too far from `penalty`.

    The Workers must hold the solution's margins. `firsts` has the number of each one's first row.
    """
    (point, at), coordinates = solved, Coordinates(problem, penalty)
    head = on_columns(coordinates, np.flatnonzero(coordinates.spreads > 0))
    if not head.size:
        return np.full(len(strengths), at.loss)
    hessian, units = _hessian(problem, head, by_products), head.units
    ridge = penalty.ridge(problem.width)[head.slots] * units**2
    added = ridge + _JITTER * (hessian.diagonal() + problem.typical_curvature())
    # In this basis the penalised Hessian is 1, of which the loss has the share `held`.
    root = np.linalg.inv(np.linalg.cholesky(hessian + np.diag(added)))
    pulled, rotation = np.linalg.eigh((root * ridge) @ root.T)
    basis, pulled = root.T @ rotation, np.clip(pulled, 0, 1)
    gradient = coordinates.gradient(point, at)[0, head.slots] * units @ basis
    pull = penalty.pull(point.coef)[0, head.slots] * units @ basis
    ratios, held = strengths / penalty.l2, 1 - pulled
    inverses = 1 / (held[:, None] + pulled[:, None] * ratios)
    steps = -inverses * (gradient[:, None] + pull[:, None] * (ratios - 1))
    curved = held @ steps**2
    is_near = np.full(len(strengths), problem.task.loss.has_constant_curvature)
    is_near |= (ratios == 1) | (curved <= _NEAR**2 * min(at.loss, hessian[0, 0]))
    spectrum = Spectrum(head, basis, inverses[:, is_near], steps[:, is_near])
    workers, found = (
        problem.team.create(LeaveOneOutWorker, problem.workers),
        np.empty(is_near.sum()),
    )
    arguments = spectrum, firsts, problem.total_weight, float(at.slope_rms[0])
    problem.team.sum(workers, LeaveOneOutWorker.excess, *arguments, out=found)
    problem.team.drop(workers)
    losses = np.full(len(strengths), np.nan)
    losses[is_near] = at.loss + (gradient - pull) @ spectrum.steps + curved[is_near] / 2 + found
    return losses
