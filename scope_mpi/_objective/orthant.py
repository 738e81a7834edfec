"""L1, a round at a time: each coefficient keeps its sign or stays 0, so the penalty is linear.

A step along the gradient with that linear term, and then `project`, is L1's proximal step.
An entry is a flat position in the coefficients, which are outputs × columns.
"""

from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._kernels import kernels

# The share of a coefficient that the Workers' mean change may leave, for it to count as zeroed.
_LEFT_IF_FALLING = 0.5  # the mean is zero only if all Workers agree, so here most are enough
_LEFT_OTHERWISE = 1e-5  # float32's rounding, summed over the Workers


@dataclass(frozen=True)
class Face(Message):
    """What a Worker needs of an orthant: the free entries, their gradient, and their room."""

    entries: np.ndarray
    gradient: np.ndarray
    room: np.ndarray
    """The coefficient; a zero's sign says which way it may go."""

    def spread(self, gradient: np.ndarray, bounds: np.ndarray) -> None:
        """Write the whole gradient, and the lowest and highest change of each entry."""
        gradient.fill(0)
        bounds.fill(0)
        is_negative = np.signbit(self.room)
        gradient.reshape(-1)[self.entries] = self.gradient
        bounds[0].reshape(-1)[self.entries] = np.where(is_negative, -np.inf, -self.room)
        bounds[1].reshape(-1)[self.entries] = np.where(is_negative, -self.room, np.inf)


class Orthant:
    def __init__(
        self,
        coef: np.ndarray,
        gradient: np.ndarray,
        entries: np.ndarray,
        thresholds: np.ndarray,
        curvatures: np.ndarray,
    ) -> None:
        """Only `entries` may move. The last two arguments have a number for each of them."""
        self.entries = entries
        self._start, z = coef.reshape(-1)[entries], gradient.reshape(-1)[entries]
        self._signs = np.sign(np.where(self._start != 0, self._start, -z))
        self.gradient = z + thresholds * self._signs
        self._smooth_gradient, self._shape = gradient, coef.shape
        # Entries that a Newton step of their own would take across zero.
        self._falling = self._signs * self.gradient >= np.abs(self._start) * curvatures

    def face(self, gradient: np.ndarray) -> Face:
        room = np.copysign(self._start, self._signs)
        entries = (
            self.entries.astype(np.int32) if self._smooth_gradient.size < 2**31 else self.entries
        )
        return Face(entries, gradient.astype(np.float32), room.astype(np.float32))

    def snap(self, change: np.ndarray, spared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries' change, made exact for those that it means to zero; and a mask of those.

        The columns in `spared` are left as they are.
        """
        left = self._signs * (self._start + change)
        allowed = np.where(self._falling, _LEFT_IF_FALLING, _LEFT_OTHERWISE)
        zeroed = left <= np.abs(self._start) * allowed
        zeroed &= ~np.isin(self.entries % self._shape[1], spared, kind="table")
        return np.where(zeroed, -self._start, change), zeroed

    def slope(self, vector: np.ndarray) -> float:
        """What the orthant adds to the smooth part's slope along a vector.

        Entries that are held at zero add up to nothing, as `project` will undo their move.
        """
        along = kernels.dot(self.gradient, vector.reshape(-1)[self.entries])
        return along - kernels.dot(self._smooth_gradient, vector)

    def on_columns(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For these columns of each output: the penalty's slope, and the change's two bounds."""
        wanted = (np.arange(self._shape[0])[:, None] * self._shape[1] + columns).ravel()
        slopes, low, high = np.zeros((3, len(wanted)))
        _, here, there = np.intersect1d(
            wanted, self.entries, assume_unique=True, return_indices=True
        )
        slopes[here] = self.gradient[there] - self._smooth_gradient.reshape(-1)[wanted[here]]
        low[here] = np.where(self._signs[there] > 0, -self._start[there], -np.inf)
        high[here] = np.where(self._signs[there] > 0, np.inf, -self._start[there])
        return slopes, low, high

    def project(self, coef: np.ndarray, zeroed: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Zero, in place, what has left the orthant, and the entries that `snap` marked.

        Returns their places, and what they held.
        """
        flat = coef.reshape(-1)
        outside, has_crossed = flat != 0, self._signs * flat[self.entries] < 0
        outside[self.entries] &= has_crossed if zeroed is None else has_crossed | zeroed
        places = np.flatnonzero(outside)
        held = flat[places]
        flat[places] = 0
        return places, held
