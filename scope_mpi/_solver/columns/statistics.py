"""Each column's moments over all rows. Each takes a pass, so it is found when first needed."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.source import Encoding
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options import spelling
from scope_mpi._solver.columns.order import Columns
from scope_mpi._solver.columns.spread import Held
from scope_mpi._solver.passes.gram import ALL_DIGITS_LOST
from scope_mpi._solver.passes.spread.moments import RankMoments
from scope_mpi._solver.passes.subspace import MOST_SEARCHED
from scope_mpi._solver.passes.worker import Task, Worker

_LARGEST_RMS = 1e18  # its square must fit a float32

# Shares of a column's mean square, for a variance that is found by subtraction.
_TOO_FEW_DIGITS = 1e-6  # for the objective to rest on, so a second pass finds the variance
_CONSTANT = 1e-24  # too little to standardise by
_ONLY_ROUNDING = 1e-28  # the values differ in their last few bits, as normalised rows' may
_COPIED_COLUMNS = 8  # at a time in that pass, which bounds its memory

COMMON = 0.5
"""Of the rows. Shifting a sparse column that so many have at most doubles its values."""


@dataclass(frozen=True)
class Moments:
    """Weighted means over all rows, for each column."""

    mean: np.ndarray
    square: np.ndarray

    def of(self, columns: np.ndarray) -> "Moments":
        return Moments(self.mean[columns], self.square[columns])

    @functools.cached_property
    def variance(self) -> np.ndarray:
        """Floored where the subtraction has lost all its digits."""
        return np.maximum(self.square - self.mean * self.mean, ALL_DIGITS_LOST * self.square)


@dataclass(frozen=True)
class Outline:
    """All columns; or the largest, the common ones and those off centre, and a sum for the rest."""

    moments: Moments
    counts: np.ndarray | None
    """None for dense rows."""
    columns: np.ndarray | None = None
    """Which they are, if not all."""
    rest: float = 0.0
    """The sum of the others' mean squares."""

    def numbers(self, places: np.ndarray) -> np.ndarray:
        return places if self.columns is None else self.columns[places]

    def off_centre(self, has_intercept: bool) -> np.ndarray:
        """The places of those that are more like the intercept than not, if there is one."""
        mean = self.moments.mean
        return np.flatnonzero((2 * mean * mean > self.moments.square) & has_intercept)


@dataclass(frozen=True)
class Statistics:
    _team: Team
    _handle: Handle
    _encoding: Encoding
    task: Task
    columns: Columns
    total_weight: float
    typical_curvature: float
    """About the loss's second derivative at the best constant model."""

    @property
    def workers(self) -> int:
        return self._team.size

    @functools.cached_property
    def moments(self) -> Moments:
        if self.columns.spread:
            return Moments(*self._on_ranks[0].whole)
        sums = self._team.sum(self._handle, Worker.moments, out=np.empty((2, self.columns.width)))
        sums /= self.total_weight
        return self._checked(Outline(Moments(*sums), None)).moments

    @functools.cached_property
    def _on_ranks(self) -> tuple[Held, Outline]:
        spread, team, columns = self.columns.spread, self._team, self.columns
        assert spread
        held = spread.new(2)
        ranks = team.create(RankMoments, spread.ranks, self._handle.for_rank(), held.key)
        spread.add_up(held)
        # Enough to hold the longest columns of a row, once the common ones have been centred.
        largest = math.ceil((1 + 1 / COMMON) * columns.row_length) + MOST_SEARCHED + 1
        given = self.total_weight, largest, COMMON * columns.rows
        found = team.gather(ranks, RankMoments.notable, *given)
        team.drop(ranks)
        numbers = np.concatenate([each.columns for each in found], dtype=np.int64)
        order = np.argsort(numbers)
        mean, square, counts = np.hstack([each.facts for each in found]).take(order, axis=1)
        rest = sum(each.rest for each in found)
        return held, self._checked(Outline(Moments(mean, square), counts, numbers[order], rest))

    @functools.cached_property
    def _whole(self) -> Outline:
        return Outline(self.moments, self.columns.counts)

    @property
    def outline(self) -> Outline:
        """It takes no work on all columns, where they are spread."""
        return self._on_ranks[1] if self.columns.spread else self._whole

    def outline_for(self, penalty: Penalty) -> Outline:
        """With all columns, if the penalty tells them apart."""
        return self.outline if penalty.is_even else self._whole

    def means_of(self, columns: np.ndarray) -> np.ndarray:
        if self.columns.spread:
            return self._on_ranks[0].take(columns)[0]
        return self.moments.mean[columns]

    def _checked(self, outline: Outline) -> Outline:
        squares = outline.moments.square
        if not squares.max(initial=0) <= _LARGEST_RMS**2:
            largest = self.columns.numbers(
                outline.numbers(squares.argmax(0, keepdims=True))
            ).tolist()
            name = self._encoding.called(self.columns.input_width, largest)[0]
            others = " or ".join(map(spelling.of, ("id", "ignore", "categorical")))
            raise InputError(
                f"the values of {name} are beyond the limit of {_LARGEST_RMS:g}; rescale them"
                + f". If they are ids, name it in {others}" * bool(self._encoding.schema)
            )
        return outline

    @functools.cached_property
    def variances(self) -> np.ndarray:
        """Each column's, with all its digits; 0 if it is constant."""
        moments = self.moments
        variances = moments.variance.copy()
        lossy = np.flatnonzero(variances < _TOO_FEW_DIGITS * moments.square)
        for start in range(0, len(lossy), _COPIED_COLUMNS):
            some = lossy[start : start + _COPIED_COLUMNS]
            sums = np.empty((len(some), 2))
            self._team.sum(self._handle, Worker.deviations, some, moments.mean[some], out=sums)
            shift, square = sums.T / self.total_weight
            variances[some] = square - shift * shift
        return np.where(variances > _ONLY_ROUNDING * moments.square, variances, 0)

    @functools.cached_property
    def sizes(self) -> np.ndarray:
        """About how large a column's values are: about its centre, or where they are not 0."""
        if self.columns.counts is None:
            return np.sqrt(self.spreads)
        return np.sqrt(self.moments.square * self.columns.rows / np.maximum(self.columns.counts, 1))

    @property
    def spreads(self) -> np.ndarray:
        """The variances if there is an intercept to take the means, and else the mean squares."""
        return self.variances if self.task.has_intercept else self.moments.square

    @functools.cached_property
    def counts(self) -> np.ndarray:
        """How many rows have each column. For dense rows that takes a pass."""
        if self.columns.counts is not None:
            return self.columns.counts
        found = np.empty(self.columns.width)
        return self._team.sum(self._handle, Worker.count_non_zeros, out=found)

    def deviations(self) -> np.ndarray:
        """Each column's standard deviation, or 1 if it is as good as constant."""
        variances = self.variances
        return np.sqrt(np.where(variances > _CONSTANT * self.moments.square, variances, 1))

    @functools.cached_property
    def off_centre(self) -> np.ndarray:
        return self.outline.numbers(self.outline.off_centre(self.task.has_intercept))

    @functools.cached_property
    def curvatures(self) -> np.ndarray:
        """About the Hessian's diagonal at the best constant model."""
        moments = self.moments
        spreads = moments.variance if self.task.has_intercept else moments.square
        return self.typical_curvature * spreads
