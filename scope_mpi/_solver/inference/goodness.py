"""How well a model fits its own rows: R², or the deviance and AIC."""

import math
from typing import Any

import numpy as np

from scope_mpi._comm.team import Handle, Served, Team, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._objective.loss import Loss


class FitWorker(Served):
    def __init__(self, context: WorkerContext, worker: Any) -> None:
        """The `worker` has a task, targets, weights and the model's margins."""
        self._worker, self._loss, self._targets = worker, worker.task.loss, worker.targets
        self._weights = np.ones(len(self._targets)) if worker.weights is None else worker.weights

    def _summed(self, values: np.ndarray) -> float:
        return kernels.dot(self._weights, np.where(self._weights > 0, values, 0))

    def totals(self) -> np.ndarray:
        """The rows that have a weight, Σ s, Σ s·target and Σ s·loss."""
        loss, weights = self._loss, self._weights
        given = loss.name, loss.kernel_parameter, self._targets, self._worker.margins
        sums = self._summed(self._targets), self._summed(kernels.loss_values(*given))
        return np.array([np.count_nonzero(weights), weights.sum(), *sums])

    def squares(self, centre: float) -> np.ndarray:
        return np.array([self._summed((self._targets - centre) ** 2)])

    def saturated(self, dispersion: float) -> np.ndarray:
        return np.array([self._summed(self._loss.likelihood.saturated(self._targets, dispersion))])


def figures(
    team: Team, workers: Handle, loss: Loss, has_intercept: bool, parameters: float | None
) -> dict[str, float]:
    """For a likelihood. With no count of the `parameters`, there is no AIC."""
    handle, likelihood = team.create(FitWorker, workers), loss.likelihood
    assert likelihood is not None
    rows, weight, total, half = team.sum(handle, FitWorker.totals, out=np.empty(4)).tolist()
    found: dict[str, float] = {"rows": int(rows)}
    if loss.has_constant_curvature:
        centre = total / weight * has_intercept
        (squares,) = team.sum(handle, FitWorker.squares, centre, out=np.empty(1)).tolist()
        found["r2"] = 1 - 2 * half / squares if squares else math.nan
    else:
        found["deviance"] = 2 * half
    if likelihood.saturated and parameters is not None and half > 0:
        dispersion = 2 * half / weight if likelihood.has_dispersion else 1.0
        (best,) = team.sum(handle, FitWorker.saturated, dispersion, out=np.empty(1)).tolist()
        found["aic"] = 2 * (half / dispersion - best + parameters + likelihood.has_dispersion)
    team.drop(handle)
    return found | ({} if parameters is None else {"parameters": parameters})
