"""From MLlib's parameters to ours, so that both have the same optimum."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._objective import losses

_NORMAL_SOLVER_LIMIT = 4096  # columns; beyond it, MLlib's `auto` is l-bfgs


@dataclass
class Summary:
    """What MLlib's penalties depend on."""

    width: int | None = None
    weight: float = 0.0
    squared_weight: float = 0.0
    mean: float = 0.0
    spread: float = 0.0
    """Σ weight·(label − mean)²."""
    lowest: float = math.inf
    highest: float = -math.inf

    def count(self, labels: Any, weights: np.ndarray | None) -> None:
        weights = np.ones(len(labels)) if weights is None else weights
        if (total := float(weights.sum())) > 0:
            mean = float((weights * labels).sum()) / total
            spread = float((weights * (labels - mean) ** 2).sum())
            ends = float(labels.min()), float(labels.max())
            self._add(Summary(None, total, float((weights**2).sum()), mean, spread, *ends))

    def _add(self, other: "Summary") -> None:
        share, step = other.weight / (self.weight + other.weight or 1), other.mean - self.mean
        self.spread += other.spread + step * step * self.weight * share
        self.mean += step * share
        self.weight += other.weight
        self.squared_weight += other.squared_weight
        self.lowest, self.highest = min(self.lowest, other.lowest), max(self.highest, other.highest)

    @staticmethod
    def total(parts: list["Summary"]) -> "Summary":
        widths = sorted({part.width for part in parts if part.width is not None})
        if len(widths) > 1:
            raise InputError(f"some rows have {widths[0]} features, and some {widths[-1]}")
        whole = Summary(widths[0] if widths else None)
        for part in parts:
            whole._add(part)
        return whole


def settle(keywords: dict[str, Any], variant: str, data: Summary) -> dict[str, Any]:
    """`variant` is the classifier's family, or the regressor's solver.

    MLlib's variances are unbiased ones, except in its normal-equation solver. Its least squares
    also divides the labels by their deviation, which leaves that as a divisor of l2.
    """
    if variant == "binomial" and data.highest > 1:
        raise InputError(f"family is binomial, but there is a label {data.highest:g}")
    if keywords["l2"] is None:  # the run chooses, on its own scale
        return keywords
    l1, l2, mllib = keywords["l1"], keywords["l2"], losses.named(keywords["loss"]).mllib
    scales_labels = mllib is not None and mllib.scales_labels
    is_narrow = (data.width or 0) <= _NORMAL_SOLVER_LIMIT
    is_biased = scales_labels and (variant == "normal" or (variant == "auto" and is_narrow))
    room = data.weight**2 - data.squared_weight
    factor = data.weight**2 / room if room > 0 and not is_biased else 1.0
    if keywords["standardize"]:
        l1, l2 = l1 * math.sqrt(factor), l2 * factor
    if scales_labels and data.spread > 0:
        l2 /= math.sqrt(factor * data.spread / data.weight)
    if variant == "multinomial" and data.highest - data.lowest == 1:
        l2 /= 2  # MLlib then fits w/2 and −w/2
    return keywords | {"l1": l1, "l2": l2}
