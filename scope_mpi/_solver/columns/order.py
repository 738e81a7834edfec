"""The solver's own order of the columns, and their origins."""

import functools
from dataclasses import dataclass, field, replace

import numpy as np

from scope_mpi._base import sparse
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.layout import Layout
from scope_mpi._data.memory import budget, matrix
from scope_mpi._kernels import kernels
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.spread import Spread
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.passes.spread.rank import COUNTS

_FAR_FROM_ZERO = 1e8  # a mean; Unix times in seconds have been above it since 1973
_MOST_SHIFTED = 16  # columns, which are copied to be checked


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
    dense: bool = False
    spread: Spread | None = None
    """Where each Worker has only its own columns. The ranks then hold the next two."""
    known_counts: np.ndarray | None = None
    known_order: np.ndarray | None = None
    idle: np.ndarray | None = None
    """The coefficients of the columns that are left out; None for zeros."""
    shifted: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    origins: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """The solver's columns `shifted` are the input's less these. Only the intercept feels that."""

    @property
    def width(self) -> int:
        if self.spread:
            return self.spread.width
        return self.input_width if self.known_order is None else len(self.known_order)

    @property
    def counts(self) -> np.ndarray | None:
        """How many rows have each column; None for dense rows."""
        return self.spread.counts if self.spread else self.known_counts

    @property
    def order(self) -> np.ndarray | None:
        return self.spread.order if self.spread and self.known_order is None else self.known_order

    def row_length_on(self, some: np.ndarray) -> float:
        """The mean non-zeros that a row has in these columns."""
        if self.counts is None:
            return self.row_length * len(some) / self.width
        return int(self.counts[some].sum()) / self.rows

    def longest_row_on(self, count: int) -> float:
        """About the most that `row_length_on` can be, for so many columns up to a block's."""
        if self.dense:
            return self.row_length * count / self.width
        return int(self._largest_counts[:count].sum()) / self.rows

    @functools.cached_property
    def _largest_counts(self) -> np.ndarray:
        if self.spread:  # the frequent ones come first
            first = np.arange(min(self.width, budget.BLOCK_COLUMNS))
            return np.sort(self.spread.entries(COUNTS, 1, first)[0])[::-1]
        assert self.counts is not None
        split = max(self.width - budget.BLOCK_COLUMNS, 0)
        return np.sort(np.partition(self.counts, split)[split:])[::-1]

    def numbers(self, own: np.ndarray) -> np.ndarray:
        """The input's numbers of some of the solver's columns."""
        return own if not own.size or self.order is None else self.order[own]

    def among(self, places: np.ndarray | None, idle: np.ndarray) -> "Columns":
        """For a model in which the rows' columns have these places."""
        order = self.order if places is None else places[self.numbers(np.arange(self.width))]
        return replace(self, input_width=idle.shape[1], known_order=order, idle=idle)

    def inward(self, point: Vector, columns: np.ndarray | None = None) -> Vector:
        """The solver's model for one of the input's, which may have only some `columns`."""
        own = Vector(self.from_input(point.coef, columns), point.intercept)
        return own.with_intercept(own.intercept + self.shift(own))

    def outward(self, point: Vector, output: int = 0) -> Vector:
        """The other way. `output` is the number of its first row in the whole model."""
        return Vector(self._to_input(point.coef, output), point.intercept - self.shift(point))

    def shift(self, point: Vector) -> np.ndarray:
        """What the origins add to the intercept of one of the solver's models."""
        return point.take(self.shifted) @ self.origins

    def from_input(self, coef: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """It may have only some `columns`, or only the first ones. The others get zeros."""
        if self.order is None:
            coef = coef if columns is None else sparse.widened(columns, coef, self.input_width)
            return np.pad(coef, ((0, 0), (0, self.input_width - coef.shape[1])))
        order, count = self.order.astype(np.int32, copy=False), coef.shape[1]
        table = matrix.table_of(columns)
        places = np.minimum(order, count) if table is None else table.find(order, count)
        return np.pad(coef, ((0, 0), (0, 1))).take(places, axis=1)

    def _to_input(self, coef: np.ndarray, output: int) -> np.ndarray:
        if self.order is None:
            return coef.copy()
        whole = np.zeros((len(coef), self.input_width))
        if self.idle is not None:
            whole += self.idle[output : output + len(coef)]
        return kernels.put(coef, self.order.astype(np.int32, copy=False), whole)

    def narrowed(self, point: Vector, output: int) -> tuple[np.ndarray | None, Vector]:
        """`sparse.narrowed` of `outward`, with no pass over the columns that are left out."""
        coef, intercept = point.coef, point.intercept - self.shift(point)
        if (
            self.order is None
            or self.idle is not None
            or not sparse.saves(self.width, self.input_width)
        ):
            columns, coef = sparse.narrowed(self._to_input(coef, output))
            return columns, Vector(coef, intercept)
        own, coef = sparse.narrowed(coef)
        return self.numbers(own) if own is not None else self.order, Vector(coef, intercept)


def arrange(
    team: Team, examples: Handle, layout: Layout, spreads: bool, gives_all: bool
) -> Columns:
    """If it `spreads`, it drops the empty columns, and puts the frequent ones side by side.

    Each Worker then keeps only its own columns, unless it `gives_all`.
    """
    rows, width = layout.rows, layout.width
    if layout.dense:
        values, sampled = team.sum(examples, Examples.sample_row_length, out=np.empty(2))
        return Columns(rows, width, values / sampled, layout.mapped, dense=True)
    row_length = sum(team.gather(examples, Examples.count_values)) / rows
    columns = Columns(rows, width, row_length, layout.mapped)
    if not spreads:
        counts = team.sum(examples, Examples.count_columns, out=np.empty(width))
        return replace(columns, known_counts=counts)
    spread = Spread(team, examples, width, gives_all)
    if gives_all:
        columns = replace(columns, known_counts=spread.counts, known_order=spread.order)
        team.drop(spread.ranks)
        return columns
    return replace(columns, spread=spread)


def move_origins(
    team: Team, examples: Handle, columns: Columns, off_centre: np.ndarray, means: np.ndarray
) -> Columns:
    """Subtract its mean from each column like a Unix time, in the rows themselves, and exactly.

    The margins and the gradient then keep the digits that the date would take. `means` are those
    of the columns that are `off_centre`.
    """
    places = np.flatnonzero(np.abs(means) > _FAR_FROM_ZERO)[:_MOST_SHIFTED]
    large = off_centre[places]
    if columns.is_on_disk or not len(large):
        return columns
    origins = means[places].astype(np.float32).astype(np.float64)  # so any rows can hold them
    is_exact = np.all(team.gather(examples, Examples.can_subtract, large, origins), axis=0)
    if not is_exact.any():
        return columns
    team.post(examples, Examples.subtract, large[is_exact], origins[is_exact])
    return replace(columns, shifted=large[is_exact], origins=origins[is_exact])
