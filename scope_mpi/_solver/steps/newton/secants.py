"""The last few steps and what they did to the gradient. They mend an old block: L-BFGS."""

from collections import deque
from collections.abc import Callable

from scope_mpi._objective.vector import Vector

_MOST_PAIRS = 8


class Secants:
    def __init__(self) -> None:
        self._pairs: deque[tuple[Vector, Vector, float]] = deque(maxlen=_MOST_PAIRS)

    def clear(self) -> None:
        self._pairs.clear()

    def add(self, step: Vector, change: Vector) -> None:
        if (curvature := step.dot(change)) > 0:
            self._pairs.append((step, change, curvature))

    def step(self, gradient: Vector, model: Callable[[Vector], Vector]) -> Vector:
        """`model` gives the block's own step for a gradient."""
        shares = []
        for step, change, curvature in reversed(self._pairs):
            shares.append(step.dot(gradient) / curvature)
            gradient = gradient.plus(-shares[-1], change)
        found = model(gradient)
        for (step, change, curvature), share in zip(self._pairs, shares[::-1], strict=True):
            found = found.plus(-share - change.dot(found) / curvature, step)
        return found
