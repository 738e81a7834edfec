"""Each column's moments over all rows. Each takes a pass, so it is found when first needed."""

import functools
from dataclasses import dataclass

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.source import Encoding
from scope_mpi._options import spelling
from scope_mpi._solver.columns.order import Columns
from scope_mpi._solver.passes.gram import ALL_DIGITS_LOST
from scope_mpi._solver.passes.worker import Task, Worker

_LARGEST_RMS = 1e18  # its square must fit a float32

# Shares of a column's mean square, for a variance that is found by subtraction.
_TOO_FEW_DIGITS = 1e-6  # for the objective to rest on, so a second pass finds the variance
_CONSTANT = 1e-24  # too little to standardise by
_ONLY_ROUNDING = 1e-28  # the values differ in their last few bits, as normalised rows' may
_COPIED_COLUMNS = 8  # at a time in that pass, which bounds its memory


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
        counts, width, team = self.columns.counts, self.columns.width, self._team
        values = {None} if counts is None else set(team.gather(self._handle, Worker.constant))
        if counts is not None and len(values) == 1 and (value := values.pop()):
            sums = np.outer([value, value * value], counts)
        elif counts is None:
            sums = team.sum(self._handle, Worker.moments, out=np.empty((2, width)))
        else:
            sums = team.sum(self._handle, Worker.moments, out=np.empty((width, 2))).T.copy()
        sums /= self.total_weight
        if not sums[1].max(initial=0) <= _LARGEST_RMS**2:
            largest = self.columns.numbers(sums[1].argmax(keepdims=True)).tolist()
            name = self._encoding.called(self.columns.input_width, largest)[0]
            others = " or ".join(map(spelling.of, ("id", "ignore", "categorical")))
            raise InputError(
                f"the values of {name} are beyond the limit of {_LARGEST_RMS:g}; rescale them"
                + f". If they are ids, name it in {others}" * bool(self._encoding.schema)
            )
        return Moments(*sums)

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
        """The columns that are more like the intercept than not, if there is one."""
        moments = self.moments
        is_off = 2 * moments.mean * moments.mean > moments.square
        return np.flatnonzero(is_off & self.task.has_intercept)

    @functools.cached_property
    def curvatures(self) -> np.ndarray:
        """About the Hessian's diagonal at the best constant model."""
        moments = self.moments
        spreads = moments.variance if self.task.has_intercept else moments.square
        return self.typical_curvature * spreads
