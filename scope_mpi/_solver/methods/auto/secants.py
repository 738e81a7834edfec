"""The last few steps and what they did to the gradient. They mend an old block: L-BFGS."""

from collections import deque
from collections.abc import Callable

import numpy as np

from scope_mpi._kernels import kernels
from scope_mpi._objective.kinks import Kinks

_MOST_PAIRS = 8


class Secants:
    def __init__(self) -> None:
        self._pairs: deque[tuple[np.ndarray, np.ndarray, float]] = deque(maxlen=_MOST_PAIRS)

    def clear(self) -> None:
        self._pairs.clear()

    def add(self, step: np.ndarray, change: np.ndarray) -> None:
        if (curvature := kernels.dot(step, change)) > 0:
            self._pairs.append((step, change, curvature))

    def step(self, gradient: np.ndarray, model: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """`model` gives the block's own step for a gradient."""
        rest, shares = gradient.copy(), []
        for step, change, curvature in reversed(self._pairs):
            shares.append(kernels.dot(step, rest) / curvature)
            kernels.combine(rest, 1.0, rest, -shares[-1], change)
        found = model(rest)
        for (step, change, curvature), share in zip(self._pairs, shares[::-1], strict=True):
            kernels.combine(
                found, 1.0, found, -share - kernels.dot(change, found) / curvature, step
            )
        return found

    def conjugate(self, start: np.ndarray, step: np.ndarray, kinks: Kinks) -> np.ndarray:
        """With as much of the last step as conjugate gradients add, but passing no further kink."""
        if not self._pairs:
            return step
        last, change, curvature = self._pairs[-1]
        share, reached = max(-kernels.dot(step, change) / curvature, 0), start + step
        _, low, high = kinks.piece(reached, step)
        further = np.clip(step + share * last, low - start, high - start)
        return np.where(kinks.is_loose(reached) & (low < start) & (start < high), further, step)
