"""The coordinates in which the local pass works. They change the path, never the objective.

Heavy columns are damped, so that unscaled data trains like scaled data. The columns' common mean is
taken out, since it is usually the stiffest direction by far: an intercept absorbs it, and without
one it is shrunk until it is as stiff as the rest.

A column's spread is its mean square, or its variance where its mean is taken out. The level is the
largest spread that is not damped. The floor is l2, as a spread.
"""

import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.methods.auto.local_rows import LocalRows
from scope_mpi._solver.methods.auto.subspace import MOST_SEARCHED, Features, features_of
from scope_mpi._solver.problem import Moments, Problem

# A shift must pay for itself. The mean's squared length, over a row's, from which it does:
_DENSE_MEAN = 0.1  # nearly free, as dense rows are transformed on the way
_SPARSE_MEAN = 1.0  # sparse rows must be copied
_COMMON_SHARE = 0.5  # of the rows: shifting such a sparse column at most doubles its values
_STIFF_DIRECTIONS = 16  # the mean is shrunk to one's share of a row, if so many held all of it
_LEAST_KEPT = 1e-5  # of the mean: float32 would lose a smaller rest

# Scales cost a multiplication for each value, so rows that are nearly even get none.
_UNEVEN_COLUMN = 8  # times the level
_UNEVEN_ROW = 2  # times a damped row's squared length
_FLOAT32_RANGE = 1e8  # for a row's squared length, so that the pass's products can't overflow

_FLOORS = np.float32(1e-30), np.float32(1e37)  # so that a share is a float32, even with no l2
_TIE = 1e-12  # equal columns stay equal, whatever the rounding of their sums
_WEAK_L2 = 0.1  # of the curvature that one of a Worker's rows gives a column
_MOST_SHRINK = 0.05  # of the level: a larger factor on l2 shortens its column's step instead
_LEAST_CURVATURE = 1e-6  # of the typical one: the step stays finite when every row is flat

# A heavy column is one that passes either of these.
_OVER_LEVEL = 30  # damping leaves it too slow
_OVER_FLOOR = 1e5  # the gap counts its gradient as if only l2 held it
_STANDS_OUT = 10  # times the first left out; taking only some of equals would gain nothing

# What the search can afford, on each Worker.
_PROBE_PRODUCTS = 2e8  # rows × heavy², which every probe costs
_COPIED_VALUES = 4e6  # rows × heavy, which are held a second time
_ALWAYS_SEARCHED = 6  # so few cost no more than the loss itself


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
    """l2 as an undamped column feels it."""
    least_curvature: float
    damping: np.ndarray | None
    """Each column's mean square, where l2 is too weak to hold columns that a Worker seldom sees."""
    features: Features
    squares: np.ndarray | None
    """Each column's mean square, where several Workers hold sparse rows."""
    floor: float

    def column_shares(self, rows: LocalRows, total_weight: float) -> np.ndarray | None:
        """A Worker's weight in the mean change: its share of each column's curvature, with l2's.

        One that seldom sees a column takes it for flat, and moves it much too far. With these
        weights the mean would be Newton's step, if the Hessian were diagonal.
        """
        if self.squares is None:
            return None
        floor = np.float32(self.floor) * (1 if self.l2_factors is None else self.l2_factors)
        floor = np.clip(floor, *_FLOORS)
        own = rows.squares(total_weight)
        own += np.float32(rows.total_weight / total_weight) * floor
        own /= self.squares + floor
        return own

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


def _level(curvatures: np.ndarray, row_length: float) -> float:
    """The largest τ ≤ max h with Σ min(hⱼ, τ) ≥ row_length·τ.

    Cut down to τ, no column holds more than its share of a row's curvature.
    """
    row_length = min(row_length, int(np.count_nonzero(curvatures)))
    if row_length <= 0:
        return 0.0
    split = len(curvatures) - math.ceil(row_length)
    parted = np.partition(curvatures, split)
    top = np.sort(parted[split:])[::-1]
    tails = parted[:split].sum() + np.cumsum(top[::-1])[::-1]
    candidates = tails / (row_length - np.arange(len(top)))  # if the k largest are cut
    return float(min(candidates[np.argmax(candidates >= top * (1 - _TIE))], top[0]))


def _rates(spreads: np.ndarray, level: float, floor: float) -> np.ndarray:
    """Each column's share of the step: 1, or less for those above the level."""
    return level / np.maximum(spreads + floor, level)


def _spread(spreads: np.ndarray, level: float, floor: float) -> float:
    """The mean squared length of a damped row."""
    above = spreads[spreads > level]
    below = float(spreads.sum(where=spreads <= level))
    return below + float((above * _rates(above, level, floor)).sum()) + floor


def choose(problem: Problem, penalty: Penalty, deviations: np.ndarray | None) -> Preconditioner:
    """With `deviations`, all sizes here are those of the standardised columns."""
    raw, columns, has_intercept = problem.moments, problem.columns, problem.task.has_intercept
    units = 1.0 if deviations is None else deviations
    moments = raw if deviations is None else Moments(raw.mean / units, raw.square / units**2)
    floor = penalty.l2 / problem.typical_curvature()
    common = _common_columns(problem, penalty)
    spreads = moments.square.copy()
    spreads[common] = moments.of(common).variance
    level = _level(spreads, columns.row_length) + floor or 1.0
    heavy = _heavy_columns(
        spreads if has_intercept else moments.square, level, floor, _most_heavy(problem)
    )
    if len(both := np.union1d(heavy, penalty.free)) <= _most_heavy(problem):
        heavy = both
    masses = _rates(spreads[common], level, floor) * moments.mean[common] ** 2
    if not columns.dense:  # a shift makes the pass copy its rows, and the search tames these anyway
        masses[np.isin(common, heavy, kind="table")] = 0
    worthwhile = _DENSE_MEAN if columns.dense else _SPARSE_MEAN
    is_shifted = masses.sum() > _spread(spreads, level, floor) * worthwhile
    if len(common) and not is_shifted:
        spreads = moments.square
        level = _level(spreads, columns.row_length) + floor or 1.0
    spread = _spread(spreads, level, floor)

    scales = shift = mean_projection = None
    unit = 1.0
    is_uneven = (
        spreads.max(initial=0) > _UNEVEN_COLUMN * level or spreads.sum() > _UNEVEN_ROW * spread
    )
    is_in_range = 1 / _FLOAT32_RANGE < spread < _FLOAT32_RANGE
    if is_shifted or is_uneven or not is_in_range or penalty.l2_factors is not None:
        unit = 1 / (spread or 1)  # rows of about unit length keep float32 in its range
        rates = _rates(spreads, level, floor)
        if penalty.l2_factors is not None and floor:
            most = max(_MOST_SHRINK * level / floor, 1)
            rates /= np.maximum(rates * penalty.l2_factors / (most * units**2), 1)
        scales = (np.sqrt(rates * unit) / units).astype(np.float32)
    if is_shifted:
        shift = np.zeros(columns.width, np.float32)
        shift[common] = raw.mean[common]
    if shift is not None and scales is not None and not has_intercept:
        wanted = max(spread / min(columns.width, _STIFF_DIRECTIONS), floor) * unit
        mean_projection = _mean_projection(shift.astype(np.float64) * scales, wanted)
    one_row = _WEAK_L2 * spread / max(columns.row_length, 1) * problem.team.size
    is_weak = floor * columns.rows < one_row
    return Preconditioner(
        scales=scales,
        shift=shift,
        mean_projection=mean_projection,
        intercept_rate=level * unit * has_intercept,
        l2=penalty.l2,
        l2_factors=None if penalty.l2_factors is None else penalty.l2_factors.astype(np.float32),
        scaled_l2=penalty.l2 * unit,
        least_curvature=_LEAST_CURVATURE * problem.typical_curvature(),
        damping=(spreads * units**2).astype(np.float32) if is_weak and not columns.dense else None,
        features=features_of(problem, heavy),
        squares=None if columns.dense or problem.team.size == 1 else raw.square.astype(np.float32),
        floor=floor,
    )


def _common_columns(problem: Problem, penalty: Penalty) -> np.ndarray:
    """The columns whose mean may be taken out. Projecting it mixes them, which bounds forbid."""
    columns = problem.columns
    if not (penalty.is_smooth or problem.task.has_intercept):
        return np.zeros(0, np.int64)
    if columns.counts is None:
        return np.arange(columns.width)
    return np.flatnonzero(columns.counts >= _COMMON_SHARE * columns.rows)


def _mean_projection(mean: np.ndarray, wanted: float) -> np.ndarray:
    """Shrinks the rows along their mean, until its squared length is `wanted`."""
    length = float((mean * mean).sum())
    kept = min(max(math.sqrt(wanted / length), _LEAST_KEPT), 1)
    return (mean * ((1 - kept) / length)).astype(np.float32)


def _most_heavy(problem: Problem) -> int:
    """A probe costs rows × (heavy columns)². Small data can afford them all: Newton's method."""
    rows = problem.columns.rows / problem.team.size
    affordable = min(math.sqrt(_PROBE_PRODUCTS / rows), _COPIED_VALUES / rows, MOST_SEARCHED)
    return int(max(affordable, _ALWAYS_SEARCHED)) // problem.task.outputs


def _heavy_columns(spreads: np.ndarray, level: float, floor: float, most: int) -> np.ndarray:
    """Columns far stiffer than the rest, or than l2.

    The gap counts a column's gradient as if only l2 held it, and so overstates these by far. The
    search brings their gradient to zero. If there are too many, it takes those that stand out.
    """
    heavy = np.flatnonzero(spreads > min(_OVER_LEVEL * level, _OVER_FLOOR * floor))
    if len(heavy) > most:
        first_left_out = np.partition(spreads[heavy], -most - 1)[-most - 1]
        heavy = heavy[spreads[heavy] > _STANDS_OUT * first_left_out]
    return heavy
