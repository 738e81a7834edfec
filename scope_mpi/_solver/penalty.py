"""The penalty on the coefficients: l2/2·‖ŵ‖² + l1·‖ŵ‖₁, where ŵ = scales∘w."""

import functools
from dataclasses import dataclass

import numpy as np

from scope_mpi._kernels import kernels


@dataclass(frozen=True)
class Penalty:
    l2: float
    l1: float = 0.0
    scales: np.ndarray | None = None
    """The columns' deviations, to standardise. The rows and w then stay on the input's scale."""

    @property
    def is_absent(self) -> bool:
        return not (self.l2 or self.l1)

    @functools.cached_property
    def squares(self) -> np.ndarray | None:
        return None if self.scales is None else self.scales * self.scales

    def weigh(self, coef: np.ndarray) -> np.ndarray:
        """The l2 term's gradient, less the factor l2."""
        return coef if self.squares is None else coef * self.squares

    def scales_of(self, columns: np.ndarray) -> np.ndarray:
        return np.ones(len(columns)) if self.scales is None else self.scales[columns]

    def value(self, coef: np.ndarray) -> float:
        value = self.l2 / 2 * kernels().dot(coef, self.weigh(coef)) if self.l2 else 0.0
        if self.l1:
            value += self.l1 * float(
                np.abs(coef if self.scales is None else coef * self.scales).sum()
            )
        return value
