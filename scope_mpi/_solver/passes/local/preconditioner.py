"""The coordinates in which the local pass works. `columns/scaling.py` chooses them."""

from dataclasses import dataclass, replace

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._solver.passes.own import OwnColumns
from scope_mpi._solver.passes.subspace import SearchedColumns


@dataclass(frozen=True)
class Preconditioner(Message):
    """The local pass sees a row x as scales∘(x − t·shift).

    t is 1, or else (scales∘x)·mean_projection: about how much of the mean the row holds.
    """

    scales: np.ndarray | None
    shift: np.ndarray | None
    mean_projection: np.ndarray | None
    intercept_rate: float
    l2: float
    l2_factors: np.ndarray | None
    scaled_l2: float
    """l2 as an unscaled column feels it."""
    least_curvature: float
    searched: SearchedColumns
    squares: np.ndarray | None
    """Each column's mean square, where several Workers hold sparse rows and have all columns."""

    @property
    def shifted(self) -> np.ndarray:
        return np.zeros(0, np.int64) if self.shift is None else np.flatnonzero(self.shift)

    def on(self, own: OwnColumns) -> "Preconditioner":
        """For a Worker's own columns."""
        return replace(
            self,
            scales=own.take_any(self.scales),
            shift=own.take_any(self.shift),
            mean_projection=own.take_any(self.mean_projection),
            l2_factors=own.take_any(self.l2_factors),
        )

    def _pull(self) -> np.ndarray:
        assert self.mean_projection is not None and self.scales is not None
        return self.mean_projection.astype(np.float64) * self.scales

    def to_local(self, gradient: np.ndarray, intercept_gradient: np.ndarray) -> np.ndarray:
        """The gradient with respect to the shifted rows."""
        if self.shift is None:
            return gradient
        along = (
            intercept_gradient
            if self.mean_projection is None
            else (gradient * self._pull()).sum(axis=1)
        )
        return gradient - along[:, None] * self.shift

    def entries_to_local(
        self, entries: np.ndarray, gradient: np.ndarray, intercept_gradient: np.ndarray
    ) -> np.ndarray:
        """The same for some flat entries, where there is no mean projection."""
        if self.shift is None:
            return gradient
        outputs, columns = np.divmod(entries, len(self.shift))
        return gradient - intercept_gradient[outputs] * self.shift[columns]

    def from_local(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        """Turn a change of the model on the shifted rows into one on the real rows, in place."""
        if self.shift is not None:
            along = (coef * self.shift).sum(axis=1)
            if self.mean_projection is None:
                intercept -= along
            else:
                coef -= along[:, None] * self._pull()
