"""The solver's own order of the columns."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from scope_mpi._base import sparse
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.layout import Layout
from scope_mpi._data.memory import budget
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.examples import Examples

_FITS_IN_CACHE = 1 << 15  # columns


@dataclass(frozen=True)
class Columns:
    """The solver's column j is the input's `order[j]`. Columns that no row has are left out.

    With a prior, the input's columns are the model's, which may be more than the rows have.
    """

    rows: int
    input_width: int
    row_length: float
    """The mean non-zeros of a row."""
    is_on_disk: bool
    counts: np.ndarray | None = None
    """How many rows have each column; None for dense rows."""
    order: np.ndarray | None = None
    idle: np.ndarray | None = None
    """The coefficients of the columns that are left out; None for zeros."""

    @property
    def width(self) -> int:
        return self.input_width if self.order is None else len(self.order)

    @property
    def dense(self) -> bool:
        return self.counts is None

    def row_length_on(self, some: np.ndarray) -> float:
        """The mean non-zeros that a row has in these columns."""
        if self.counts is None:
            return self.row_length * len(some) / self.width
        return int(self.counts[some].sum()) / self.rows

    def longest_row_on(self, count: int) -> float:
        """The most that `row_length_on` can be, for so many columns up to a block's."""
        if self.counts is None:
            return self.row_length * count / self.width
        return int(self._largest_counts[:count].sum()) / self.rows

    @functools.cached_property
    def _largest_counts(self) -> np.ndarray:
        assert self.counts is not None
        split = max(self.width - budget.BLOCK_COLUMNS, 0)
        return np.sort(np.partition(self.counts, split)[split:])[::-1]

    def numbers(self, own: np.ndarray) -> np.ndarray:
        """The input's numbers of some of the solver's columns."""
        return own if self.order is None else self.order[own]

    def among(self, places: np.ndarray | None, idle: np.ndarray) -> "Columns":
        """For a model in which the rows' columns have these places."""
        order = self.order if places is None else places[self.numbers(np.arange(self.width))]
        return replace(self, input_width=idle.shape[1], order=order, idle=idle)

    def from_input(self, coef: np.ndarray) -> np.ndarray:
        """A narrower model gets zeros for the columns that it lacks."""
        whole = np.pad(coef, ((0, 0), (0, self.input_width - coef.shape[1])))
        return whole if self.order is None else np.ascontiguousarray(whole[:, self.order])

    def to_input(self, coef: np.ndarray, output: int = 0) -> np.ndarray:
        """`output` is the number of its first row in the whole model."""
        if self.order is None:
            return coef.copy()
        whole = np.zeros((len(coef), self.input_width))
        if self.idle is not None:
            whole += self.idle[output : output + len(coef)]
        for own, row in zip(coef, whole, strict=True):
            row[self.order] = own
        return whole

    def narrowed(self, coef: np.ndarray, output: int) -> tuple[np.ndarray | None, np.ndarray]:
        """`sparse.narrowed` of `to_input`, with no pass over the columns that are left out."""
        if self.order is None or self.idle is not None or 4 * self.width >= self.input_width:
            return sparse.narrowed(self.to_input(coef, output))
        own = np.flatnonzero(coef.any(axis=0))
        own = own[np.argsort(self.order[own])]
        return self.order[own], coef.take(own, axis=1)


def arrange(team: Team, examples: Handle, layout: Layout, may_drop: bool) -> Columns:
    """Put frequent columns side by side, where they share cache lines, and drop the empty ones."""
    if layout.dense:
        values, rows = team.sum(examples, Examples.sample_row_length, out=np.empty(2))
        return Columns(layout.rows, layout.width, values / rows, layout.mapped)
    dtype = "int32" if layout.rows < 2**31 else "int64"
    counts = team.sum(examples, Examples.count_columns, dtype, out=np.empty(layout.width, dtype))
    order = None
    if layout.width > _FITS_IN_CACHE and counts.any() and may_drop and not layout.mapped:
        order, numbers = kernels.order_columns(counts)
        team.post(examples, Examples.renumber, numbers, len(order))
        counts = counts.take(order)
    row_length = int(counts.sum()) / layout.rows
    return Columns(layout.rows, layout.width, row_length, layout.mapped, counts, order)
