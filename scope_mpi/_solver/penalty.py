"""The penalty on the coefficients."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._kernels import kernels


@dataclass(frozen=True)
class Penalty:
    l2: float

    def weigh(self, coef: np.ndarray) -> np.ndarray:
        """The l2 term's gradient, less the factor l2."""
        return coef

    def value(self, coef: np.ndarray) -> float:
        return self.l2 / 2 * kernels().dot(coef, self.weigh(coef)) if self.l2 else 0.0
