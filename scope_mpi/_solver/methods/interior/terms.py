"""Terms max over α of α·r − softness·α²/2, with α between bounds: rows' losses, or L1's |wⱼ|."""

import numpy as np

from scope_mpi._kernels import kernels


class Terms:
    def __init__(
        self,
        residuals: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        softness: float,
        weights: np.ndarray | None,
        slopes: np.ndarray,
        product: np.ndarray | float,
    ) -> None:
        """It starts at these slopes, with no slack times its multiplier below `product`."""
        self._state = state = np.zeros((len(residuals), 7))
        self.slopes, self.lower_slack, self.upper_slack = state[:, 0], state[:, 1], state[:, 3]
        self.slopes[:] = slopes
        self.lower_slack[:], self.upper_slack[:] = slopes - bounds[0], bounds[1] - slopes
        pull = residuals - softness * slopes
        for slack, multiplier, own in ((self.lower_slack, 2, -pull), (self.upper_slack, 4, pull)):
            state[:, multiplier] = (np.maximum(own, 0) + product / slack) * np.isfinite(slack)
        self.barrier = kernels.Barrier(state, weights, softness)
