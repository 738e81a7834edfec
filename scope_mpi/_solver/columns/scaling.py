"""Choosing the local pass's preconditioner. It changes the path, never the objective.

Large columns are scaled down, so that unscaled data trains like scaled data. The columns' common
mean is taken out, since it is usually the stiffest direction by far: an intercept absorbs it, and
without one it is shrunk until it is as stiff as the rest.

A column's spread is its mean square, or its variance where its mean is taken out. The cap is the
largest spread that is not scaled down. The floor is l2, as a spread.
"""

import math

import numpy as np

from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.columns.statistics import COMMON, Moments, Outline, Statistics
from scope_mpi._solver.passes.local.preconditioner import Preconditioner
from scope_mpi._solver.passes.subspace import MOST_SEARCHED, SearchedColumns

# A shift must pay for itself. The mean's squared length, over a row's, from which it does:
_DENSE_MEAN = 0.1  # nearly free, as dense rows are transformed on the way
_SPARSE_MEAN = 1.0  # sparse rows must be copied
_STIFF_DIRECTIONS = 16  # the mean is shrunk to one's share of a row, if so many held all of it
_LEAST_KEPT = 1e-5  # of the mean: float32 would lose a smaller rest

# Scales cost a multiplication for each value, so rows that are nearly even get none.
_UNEVEN_COLUMN = 8  # times the cap
_UNEVEN_ROW = 2  # times a scaled row's squared length
_FLOAT32_RANGE = 1e8  # for a row's squared length, so that the pass's products can't overflow

_TIE = 1e-12  # equal columns stay equal, whatever the rounding of their sums
_MOST_SHRINK = 0.05  # of the cap: a larger factor on l2 shortens its column's step instead
_LEAST_CURVATURE = 1e-6  # of the typical one: the step stays finite when every row is flat

# A heavy column is one that passes either of these.
_OVER_CAP = 30  # scaling leaves it too slow
_OVER_FLOOR = 1e5  # the gap counts its gradient as if only l2 held it
_STANDS_OUT = 10  # times the first left out; taking only some of equals would gain nothing

# What the search can afford, on each Worker.
_PROBE_PRODUCTS = 2e8  # rows × heavy², which every probe costs
_COPIED_VALUES = 4e6  # rows × heavy, which are held a second time
_ALWAYS_SEARCHED = 6  # so few cost no more than the loss itself


def _cap(curvatures: np.ndarray, rest: float, row_length: float) -> float:
    """The largest τ ≤ max h with Σ min(hⱼ, τ) ≥ row_length·τ.

    Cut down to τ, no column holds more than its share of a row's curvature. `rest` is the sum
    of those that are not listed, which are below it.
    """
    row_length = min(row_length, int(np.count_nonzero(curvatures)))
    if row_length <= 0:
        return 0.0
    split = len(curvatures) - math.ceil(row_length)
    parted = np.partition(curvatures, split)
    top = np.sort(parted[split:])[::-1]
    tails = rest + parted[:split].sum() + np.cumsum(top[::-1])[::-1]
    candidates = tails / (row_length - np.arange(len(top)))  # if the k largest are cut
    return float(min(candidates[np.argmax(candidates >= top * (1 - _TIE))], top[0]))


def _rates(spreads: np.ndarray, cap: float, floor: float) -> np.ndarray:
    """Each column's share of the step: 1, or less for those above the cap."""
    return cap / np.maximum(spreads + floor, cap)


def _spread(spreads: np.ndarray, rest: float, cap: float, floor: float) -> float:
    """The mean squared length of a scaled row."""
    above = spreads[spreads > cap]
    below = rest + float(spreads.sum(where=spreads <= cap))
    return below + float((above * _rates(above, cap, floor)).sum()) + floor


def searched(
    statistics: Statistics, heavy: np.ndarray, with_intercept: bool = True
) -> SearchedColumns:
    task = statistics.task
    has_intercept = with_intercept and task.has_intercept and task.outputs <= MOST_SEARCHED
    centres = statistics.means_of(heavy) * task.has_intercept
    return SearchedColumns(heavy, centres, has_intercept, statistics.columns.width)


def choose(
    statistics: Statistics, penalty: Penalty, deviations: np.ndarray | None
) -> Preconditioner:
    """With `deviations`, all sizes here are those of the standardised columns."""
    outline, columns = statistics.outline_for(penalty), statistics.columns
    raw, rest = outline.moments, outline.rest
    has_intercept = statistics.task.has_intercept
    units = 1.0 if deviations is None else deviations
    moments = raw if deviations is None else Moments(raw.mean / units, raw.square / units**2)
    floor = penalty.l2 / statistics.typical_curvature
    common = _common_columns(statistics, outline, penalty)
    spreads = moments.square.copy()
    spreads[common] = moments.of(common).variance
    cap = _cap(spreads, rest, columns.row_length) + floor or 1.0
    heavy = _heavy_columns(
        spreads if has_intercept else moments.square, cap, floor, _most_heavy(statistics)
    )
    if len(both := np.union1d(heavy, penalty.free)) <= _most_heavy(statistics):
        heavy = both
    masses = _rates(spreads[common], cap, floor) * moments.mean[common] ** 2
    if not columns.dense:  # a shift makes the pass copy its rows, and the search tames these anyway
        masses[np.isin(common, heavy, kind="table")] = 0
    worthwhile = _DENSE_MEAN if columns.dense else _SPARSE_MEAN
    is_shifted = masses.sum() > _spread(spreads, rest, cap, floor) * worthwhile
    if len(common) and not is_shifted:
        spreads = moments.square
        cap = _cap(spreads, rest, columns.row_length) + floor or 1.0
    spread = _spread(spreads, rest, cap, floor)

    scales = shift = mean_projection = None
    unit = 1.0
    is_uneven = (
        spreads.max(initial=0) > _UNEVEN_COLUMN * cap or rest + spreads.sum() > _UNEVEN_ROW * spread
    )
    is_in_range = 1 / _FLOAT32_RANGE < spread < _FLOAT32_RANGE
    if is_shifted or is_uneven or not is_in_range or penalty.l2_factors is not None:
        unit = 1 / (spread or 1)  # rows of about unit length keep float32 in its range
        rates = _rates(spreads, cap, floor)
        if penalty.l2_factors is not None and floor:
            most = max(_MOST_SHRINK * cap / floor, 1)
            rates /= np.maximum(rates * penalty.l2_factors / (most * units**2), 1)
        scales = np.full(columns.width, math.sqrt(unit), np.float32)
        scales[outline.numbers(np.arange(len(rates)))] = np.sqrt(rates * unit) / units
    if is_shifted:
        shift = np.zeros(columns.width, np.float32)
        shift[outline.numbers(common)] = raw.mean[common]
    if shift is not None and scales is not None and not has_intercept:
        wanted = max(spread / min(columns.width, _STIFF_DIRECTIONS), floor) * unit
        mean_projection = _mean_projection(shift.astype(np.float64) * scales, wanted)
    needs_squares = statistics.workers > 1 and not (columns.dense or columns.spread)
    return Preconditioner(
        scales=scales,
        shift=shift,
        mean_projection=mean_projection,
        intercept_rate=cap * unit * has_intercept,
        l2=penalty.l2,
        l2_factors=None if penalty.l2_factors is None else penalty.l2_factors.astype(np.float32),
        scaled_l2=penalty.l2 * unit,
        least_curvature=_LEAST_CURVATURE * statistics.typical_curvature,
        searched=searched(statistics, outline.numbers(heavy)),
        squares=raw.square.astype(np.float32) if needs_squares else None,
    )


def _common_columns(statistics: Statistics, outline: Outline, penalty: Penalty) -> np.ndarray:
    """The columns whose mean may be taken out. Projecting it mixes them, which bounds forbid."""
    columns = statistics.columns
    if not (penalty.is_smooth or statistics.task.has_intercept):
        return np.zeros(0, np.int64)
    if outline.counts is None:
        return np.arange(columns.width)
    return np.flatnonzero(outline.counts >= COMMON * columns.rows)


def _mean_projection(mean: np.ndarray, wanted: float) -> np.ndarray:
    """Shrinks the rows along their mean, until its squared length is `wanted`."""
    length = float((mean * mean).sum())
    kept = min(max(math.sqrt(wanted / length), _LEAST_KEPT), 1)
    return (mean * ((1 - kept) / length)).astype(np.float32)


def _most_heavy(statistics: Statistics) -> int:
    """A probe costs rows × (heavy columns)². Small data can afford them all: Newton's method."""
    rows = statistics.columns.rows / statistics.workers
    affordable = min(math.sqrt(_PROBE_PRODUCTS / rows), _COPIED_VALUES / rows, MOST_SEARCHED)
    return int(max(affordable, _ALWAYS_SEARCHED)) // statistics.task.outputs


def _heavy_columns(spreads: np.ndarray, cap: float, floor: float, most: int) -> np.ndarray:
    """Columns far stiffer than the rest, or than l2.

    The gap counts a column's gradient as if only l2 held it, and so overstates these by far. The
    search brings their gradient to zero. If there are too many, it takes those that stand out.
    """
    heavy = np.flatnonzero(spreads > min(_OVER_CAP * cap, _OVER_FLOOR * floor))
    if len(heavy) > most:
        first_left_out = np.partition(spreads[heavy], -most - 1)[-most - 1]
        heavy = heavy[spreads[heavy] > _STANDS_OUT * first_left_out]
    return heavy
