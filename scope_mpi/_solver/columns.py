"""The solver's own order of the columns."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.layout import Layout
from scope_mpi._solver.examples import Examples

_FITS_IN_CACHE = 1 << 15  # columns


@dataclass(frozen=True)
class Columns:
    """The solver's column j is the input's `order[j]`. Columns that no row has are left out."""

    input_width: int
    order: np.ndarray | None = None

    @property
    def width(self) -> int:
        return self.input_width if self.order is None else len(self.order)

    def to_input(self, coef: np.ndarray) -> np.ndarray:
        if self.order is None:
            return coef.copy()
        whole = np.zeros((len(coef), self.input_width))
        whole[:, self.order] = coef
        return whole


def arrange(team: Team, examples: Handle, layout: Layout) -> Columns:
    """Put frequent columns side by side, where they share cache lines, and drop the empty ones."""
    if layout.dense or layout.width <= _FITS_IN_CACHE:
        return Columns(layout.width)
    counts = team.sum(examples, Examples.count_columns, out=np.empty(layout.width, np.float32))
    used = np.flatnonzero(counts > 0)
    rarity = ~(counts[used].view(np.uint32) >> 23).astype(np.uint8)  # by the float's exponent
    order = used[np.argsort(rarity, kind="stable")]
    numbers = counts.view(np.int32)  # an empty column's number is never looked up
    numbers[order] = np.arange(len(order), dtype=np.int32)
    team.call(examples, Examples.renumber, numbers, len(order))
    return Columns(layout.width, order)
