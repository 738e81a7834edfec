"""L1 and bounds, a round at a time: each coefficient keeps to one piece, or stays at its kink.

The penalty is then smooth. A step along its gradient, and then `project`, is the proximal step.
An entry is a flat position in the coefficients, which are outputs × columns.
"""

from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._kernels import kernels
from scope_mpi._objective.kinks import Kinks

# A mean change that leaves this share of the way to a kink has reached it, but for float32's
# rounding, summed over the Workers.
_ARRIVED = 1e-5


@dataclass(frozen=True)
class Face(Message):
    """What a Worker needs of an orthant: the entries that may move, with gradient and room."""

    entries: np.ndarray
    gradient: np.ndarray
    room: np.ndarray
    """The lowest change of each, and the highest."""

    def among(self, columns: np.ndarray, width: int, own_width: int) -> tuple["Face", np.ndarray]:
        """For other numbers of its entries' `columns`, or −1. Also, which entries are left."""
        kept = np.flatnonzero(columns >= 0).astype(np.int32)
        entries = self.entries[kept] // width * np.int64(own_width) + columns[kept]
        return Face(entries, self.gradient[kept], self.room[:, kept]), kept

    def spread(self, gradient: np.ndarray, bounds: np.ndarray) -> None:
        """Write the whole gradient, and the lowest and highest change of each entry."""
        for whole, own in zip((gradient, *bounds), (self.gradient, *self.room), strict=True):
            whole.fill(0)
            whole.reshape(-1)[self.entries] = own


class Orthant:
    def __init__(
        self, coef: np.ndarray, gradient: np.ndarray, entries: np.ndarray, kinks: Kinks
    ) -> None:
        """Only `entries` may move, and `kinks` are theirs."""
        self.entries, self._origin, self._smooth_gradient = entries, coef, gradient
        start, z = coef.reshape(-1)[entries], gradient.reshape(-1)[entries]
        slopes, *ends = kinks.piece(start, -z)
        self.gradient, self._ends = z + slopes, np.array(ends)
        self._room = self._ends - start

    def face(self, gradient: np.ndarray) -> Face:
        entries = self.entries.astype(np.int32) if self._origin.size < 2**31 else self.entries
        return Face(entries, gradient.astype(np.float32), self._room.astype(np.float32))

    def snap(self, change: np.ndarray, spared: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The entries' change, made exact for those that it means to take to an end.

        A mask of those for each end follows. The columns in `spared` are left as they are.
        """
        left = (change - self._room) * [[1], [-1]]
        ended = (left <= np.abs(self._room) * _ARRIVED) & np.isfinite(left)
        ended &= ~np.isin(self.entries % self._origin.shape[1], spared, kind="table")
        return np.select(ended, self._room, change), ended

    def slope(self, vector: np.ndarray) -> float:
        """What the orthant adds to the smooth part's slope along a vector.

        Entries that are held at a kink add up to nothing, as `project` will undo their move.
        """
        along = kernels.dot(self.gradient, vector.reshape(-1)[self.entries])
        return along - kernels.dot(self._smooth_gradient, vector)

    def on_columns(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For these columns of each output: the penalty's slope, and the change's two bounds."""
        outputs, width = self._origin.shape
        wanted = (np.arange(outputs)[:, None] * width + columns).ravel()
        slopes, low, high = np.zeros((3, len(wanted)))
        _, here, there = np.intersect1d(
            wanted, self.entries, assume_unique=True, return_indices=True
        )
        slopes[here] = self.gradient[there] - self._smooth_gradient.reshape(-1)[wanted[here]]
        low[here], high[here] = self._room[:, there]
        return slopes, low, high

    def project(self, coef: np.ndarray, ended: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Bring back, in place, what has left the orthant; and end the entries that `snap` marked.

        Returns their places, and how far beyond they were.
        """
        flat, inside = coef.reshape(-1), self._origin.reshape(-1).copy()
        own = np.clip(flat[self.entries], *self._ends)
        inside[self.entries] = own if ended is None else np.select(ended, self._ends, own)
        places = np.flatnonzero(flat != inside)
        beyond = flat[places] - inside[places]
        flat[places] = inside[places]
        return places, beyond
