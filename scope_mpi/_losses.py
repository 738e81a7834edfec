"""What the solver and the model need to know of each loss. The formulas are in the kernels."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scope_mpi._kernels import kernels

SHARP = 1e-300
"""The width at which the kernels' rounded hinge is the true one."""


def _log_odds(mean: float, offset: float, exposure: float) -> float:
    return 2 * math.atanh(min(max(mean, 1e-15 - 1), 1 - 1e-15)) - offset


def _mean(mean: float, offset: float, exposure: float) -> float:
    return mean - offset


def _log_rate(mean: float, offset: float, exposure: float) -> float:
    return math.log(mean / exposure) if mean > 0 and 0 < exposure < math.inf else 0.0


@dataclass(frozen=True)
class Loss:
    name: str
    has_classes: bool
    smoothness: float
    """The largest second derivative."""
    constant: Callable[[float, float, float], float] = _mean
    """About the best intercept by itself, from the means of the target, offset and e^offset."""
    curvature: Callable[[float], float] = lambda mean: 1.0
    """About the second derivative there, from the mean target."""


BY_NAME = {
    loss.name: loss
    for loss in (
        Loss("logistic", True, 0.25, _log_odds, lambda mean: max(1 - mean * mean, 1e-8) / 4),
        Loss("hinge", True, math.inf),
        Loss("squared-hinge", True, 2.0),
        Loss("squared", False, 1.0),
        Loss("huber", False, 1.0),
        Loss("poisson", False, math.inf, _log_rate, lambda mean: mean or 1.0),
    )
}


def kernel_form(name: str, outputs: int, huber_delta: float | None) -> tuple[str, float]:
    """The kernels' name for a loss, and its width."""
    width = SHARP if name == "hinge" else huber_delta or 1.0
    return "softmax" if outputs > 1 else name, width


def values(
    name: str, huber_delta: float | None, targets: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Each row's loss. Targets are class numbers where there are classes."""
    targets = targets.astype(np.float64)
    if not BY_NAME[name].has_classes or (len(scores) > 1 and name == "logistic"):
        return kernels().loss_values(*kernel_form(name, len(scores), huber_delta), targets, scores)
    positives = range(len(scores)) if len(scores) > 1 else [1]
    parts = [
        kernels().loss_values(*kernel_form(name, 1, None), (targets == k) * 2.0 - 1, own[None])
        for k, own in zip(positives, scores, strict=True)
    ]
    return np.sum(parts, axis=0)
