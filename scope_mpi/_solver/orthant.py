"""L1, a round at a time: each coefficient keeps its sign or stays 0, so the penalty is linear."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._comm.team import Message
from scope_mpi._kernels import kernels
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Evaluation, Point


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
        self, point: Point, at: Evaluation, penalty: Penalty, curvatures: np.ndarray
    ) -> None:
        """`curvatures` is about the Hessian's diagonal, by column."""
        self.entries = kernels().free_entries(at.gradient, point.coef, penalty.scales, penalty.l1)
        columns = self.entries % point.coef.shape[1]
        self._start, z = point.coef.reshape(-1)[self.entries], at.gradient.reshape(-1)[self.entries]
        self._signs = np.sign(np.where(self._start != 0, self._start, -z))
        self.gradient = z + penalty.l1 * penalty.scales_of(columns) * self._signs
        self._smooth_gradient, self._shape = at.gradient, point.coef.shape
        # Entries that a Newton step of their own would take across zero.
        self._falling = self._signs * self.gradient >= np.abs(self._start) * curvatures[columns]
        self._zeroed = np.zeros(len(self.entries), bool)

    def face(self, gradient: np.ndarray) -> Face:
        room = np.copysign(self._start, self._signs)
        entries = (
            self.entries.astype(np.int32) if self._smooth_gradient.size < 2**31 else self.entries
        )
        return Face(entries, gradient.astype(np.float32), room.astype(np.float32))

    def settle(self, change: np.ndarray, heavy: np.ndarray) -> None:
        """Mark the entries that the Workers' mean change means to zero.

        The mean is exactly zero only if all Workers agree, so a falling entry needs only most.
        """
        left = self._signs * (self._start + change.reshape(-1)[self.entries])
        self._zeroed = left <= np.abs(self._start) * np.where(self._falling, 0.5, 1e-5)
        self._zeroed &= ~np.isin(self.entries % self._shape[1], heavy, kind="table")
        change.reshape(-1)[self.entries[self._zeroed]] = -self._start[self._zeroed]

    def slope(self, vector: np.ndarray) -> float:
        """What the orthant adds to the smooth part's slope along a vector.

        Entries that are held at zero add up to nothing, as `project` will undo their move.
        """
        along = kernels().dot(self.gradient, vector.reshape(-1)[self.entries])
        return along - kernels().dot(self._smooth_gradient, vector)

    def on_columns(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For these columns of each output: the penalty's slope, and the change's two limits."""
        wanted = (np.arange(self._shape[0])[:, None] * self._shape[1] + columns).ravel()
        slopes, low, high = np.zeros((3, len(wanted)))
        _, here, there = np.intersect1d(
            wanted, self.entries, assume_unique=True, return_indices=True
        )
        slopes[here] = self.gradient[there] - self._smooth_gradient.reshape(-1)[wanted[here]]
        low[here] = np.where(self._signs[there] > 0, -self._start[there], -np.inf)
        high[here] = np.where(self._signs[there] > 0, np.inf, -self._start[there])
        return slopes, low, high

    def project(self, coef: np.ndarray, with_zeroed: bool) -> tuple[np.ndarray, np.ndarray]:
        """Zero the entries that have left the orthant. Returns their places and what they held."""
        flat = coef.reshape(-1)
        outside = flat != 0
        outside[self.entries] &= (self._signs * flat[self.entries] < 0) | (
            self._zeroed & with_zeroed
        )
        places = np.flatnonzero(outside)
        held = flat[places]
        flat[places] = 0
        return places, held
