"""The interior-point method's terms for a loss with corners: one for each row, on its Worker."""

import numpy as np

from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.gram import GramWorker
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.subproblem.barrier import Terms


class InteriorWorker(Served):
    """A residual is a margin less its target. The cached margins are the reported point's."""

    def __init__(
        self,
        context: WorkerContext,
        worker: Worker,
        block: GramWorker,
        product: float,
        mean_weight: float,
    ) -> None:
        corners = worker.task.loss.corners
        assert corners is not None
        self._worker, self._stiffnesses, self._softness = worker, block.curvatures, corners.softness
        self._context, self._residuals = context, worker.margins[0] - worker.targets
        self._changes = np.zeros_like(worker.margins)
        low, high = bounds = corners.bounds(worker.targets)
        weights = None if worker.weights is None else worker.weights / mean_weight
        products = product if weights is None else product / np.where(weights > 0, weights, 1)
        reach = np.sqrt(products / self._softness) if self._softness else np.inf
        reach = np.minimum((high - low) / 2, reach)
        own = self._residuals / self._softness if self._softness else 0.0
        slopes = np.clip(own, low + reach, high - reach)
        self._terms = Terms(self._residuals, bounds, self._softness, weights, slopes, products)

    def take_stiffnesses(self) -> None:
        """They are the block's curvatures."""
        self._terms.barrier.stiffnesses(self._stiffnesses)

    def _sums(self, slopes: np.ndarray, value: float) -> np.ndarray:
        return self._worker.slope_sums(slopes, self._terms.slopes > 0, value)

    def aim(self, product: float) -> np.ndarray:
        """The sums of the slopes that the next step would give, if the model stayed."""
        self._terms.barrier.aim(self._residuals, product, self._changes)
        return self._sums(self._changes[0], 0.0)

    def follow(self, vector: Vector) -> np.ndarray:
        """`Barrier.follow` for this step of the model.

        Its first number goes in this Worker's own place after the others, so that a sum keeps all.
        """
        self._worker.multiply(vector, self._changes)
        found, places = self._terms.barrier.follow(self._changes), np.zeros(self._context.count)
        places[self._context.index] = found[0]
        return np.concatenate([found[1:], places])

    def advance(self, length: float) -> None:
        self._terms.barrier.advance(length)
        self._residuals += length * self._changes[0]

    def evaluate(self, vector: Vector) -> np.ndarray:
        return self._worker.at_slopes(vector, self._terms.slopes)

    def correct_slopes(self, vector: Vector) -> np.ndarray:
        """As `Worker.correct_slopes`."""
        worker, terms = self._worker, self._terms
        self._worker.multiply(vector, self._changes)
        change = self._stiffnesses[0] * self._changes[0]
        np.clip(change, -terms.lower_slack, terms.upper_slack, out=change)
        rise = self._softness * (terms.slopes + change / 2) - (worker.margins[0] - worker.targets)
        return self._sums(change, worker.weighted(change * rise))
