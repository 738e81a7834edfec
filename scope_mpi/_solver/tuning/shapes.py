"""A loss's shape, such as the negative binomial's θ, by maximum likelihood at given scores."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from scope_mpi._comm.team import Handle, Served, Team, WorkerContext
from scope_mpi._objective.loss import Loss

LARGEST = 1e7
"""Beyond it the likelihood's slope is lost in rounding. The counts are then as good as Poisson."""
_LEAST = 1e-8
_NUDGE = 1e-4  # of the shape's logarithm, for a derivative by a difference
_MOST_TURNS = 50


def with_shape(loss: Loss, shape: float) -> Loss:
    given: dict[str, Any] = {str(loss.shape_parameter): shape}
    return replace(loss, **given)


class ShapeWorker(Served):
    def __init__(self, context: WorkerContext, worker: Any) -> None:
        """The `worker` has targets, weights and the model's margins."""
        weights = np.ones(len(worker.targets)) if worker.weights is None else worker.weights
        own = weights > 0
        self._weights, self._rows = weights[own], (worker.targets[own], worker.margins[0, own])

    def slope(self, loss: Loss) -> np.ndarray:
        return np.array([self._weights @ loss.shape_slope(*self._rows)])

    def information(self, loss: Loss) -> np.ndarray:
        assert loss.likelihood and loss.likelihood.information
        return np.array([self._weights @ loss.likelihood.information(self._rows[1])])


def best(team: Team, workers: Handle, loss: Loss, learnt: float = 0.0) -> float:
    """`learnt` is the freedom of random and smooth terms, which the likelihood integrates out.

    Each degree of it adds half the logarithm of the rows' information to what is minimised.
    """
    from scipy.optimize import brentq  # slow to import

    handle = team.create(ShapeWorker, workers)

    def summed(method: Any, log: float) -> float:
        return float(team.sum(handle, method, with_shape(loss, math.exp(log)), out=np.empty(1))[0])

    def slope(log: float) -> float:
        ends = (summed(ShapeWorker.information, x) for x in (log + _NUDGE, log))
        rise = math.log(next(ends) / next(ends)) / _NUDGE if learnt else 0.0
        return summed(ShapeWorker.slope, log) - learnt / 2 * rise

    near, stride = math.log(loss.kernel_parameter), 0.25
    side = math.copysign(1, slope(near))
    end = math.log(LARGEST if side > 0 else _LEAST)
    while near != end:
        far = end if stride >= abs(end - near) else near + side * stride
        if side * slope(far) <= 0:
            near = brentq(slope, near, far, xtol=1e-10)
            break
        near, stride = far, 3 * stride
    team.drop(handle)
    return LARGEST if near == end and side > 0 else math.exp(near)


def is_settled(before: float, after: float, tol: float, turns: int) -> bool:
    """The likelihood is smooth in 1/θ, so that is what must stop changing once θ is large."""
    change = abs(after - before) / (before * max(after, 1))
    return change <= max(tol / 10, 1e-9) or turns >= _MOST_TURNS


def notes(loss: Loss) -> list[str]:
    said = "the counts vary no more than Poisson's, so θ has no finite estimate and is at its limit"
    return [said] * (loss.kernel_parameter >= LARGEST)
