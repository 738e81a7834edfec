"""The coordinates in which the local pass works. They change the path, never the objective.

Heavy columns are damped, so that unscaled data trains like scaled data. The columns' common mean is
taken out, since it is usually the stiffest direction by far: an intercept absorbs it, and without
one it is shrunk until it is as stiff as the rest.
"""

import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._comm.team import Message
from scope_mpi._solver.penalty import Penalty
from scope_mpi._solver.problem import Moments, Problem


@dataclass(frozen=True)
class Tuning(Message):
    """The local pass sees a row x as scales∘(x − t·shift): t = (scales∘x)·tilt, or else 1."""

    scales: np.ndarray | None
    shift: np.ndarray | None
    tilt: np.ndarray | None
    intercept_rate: float
    l2: float
    l2_factors: np.ndarray | None
    scaled_l2: float
    """l2 as an undamped column feels it."""
    least_curvature: float
    spreads: np.ndarray | None
    """Each column's mean square, where l2 is too weak to hold columns that a Worker seldom sees."""
    heavy: np.ndarray
    """The columns that join the search."""
    centres: np.ndarray
    """What is taken from them there."""
    searches_intercept: bool

    def _pull(self) -> np.ndarray:
        assert self.tilt is not None and self.scales is not None
        return self.tilt.astype(np.float64) * self.scales

    def to_local(self, gradient: np.ndarray, intercept_gradient: np.ndarray) -> np.ndarray:
        """The gradient with respect to the shifted rows."""
        if self.shift is None:
            return gradient
        along = intercept_gradient if self.tilt is None else (gradient * self._pull()).sum(axis=1)
        return gradient - along[:, None] * self.shift

    def entries_to_local(
        self, entries: np.ndarray, gradient: np.ndarray, intercept_gradient: np.ndarray
    ) -> np.ndarray:
        """The same for some flat entries, where there is no tilt."""
        if self.shift is None:
            return gradient
        outputs, columns = np.divmod(entries, len(self.shift))
        return gradient - intercept_gradient[outputs] * self.shift[columns]

    def from_local(self, coef: np.ndarray, intercept: np.ndarray) -> None:
        """Turn a change of the model on the shifted rows into one on the real rows, in place."""
        if self.shift is not None:
            along = (coef * self.shift).sum(axis=1)
            if self.tilt is None:
                intercept -= along
            else:
                coef -= along[:, None] * self._pull()


def threshold(curvatures: np.ndarray, row_length: float) -> float:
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
    return float(min(candidates[np.argmax(candidates >= top * (1 - 1e-12))], top[0]))


def _rates(spreads: np.ndarray, level: float, floor: float) -> np.ndarray:
    """Each column's share of the step: 1, or less for those above the level."""
    return level / np.maximum(spreads + floor, level)


def _spread(spreads: np.ndarray, level: float, floor: float) -> float:
    """The mean squared length of a damped row."""
    above = spreads[spreads > level]
    below = float(spreads.sum(where=spreads <= level))
    return below + float((above * _rates(above, level, floor)).sum()) + floor


def tune(problem: Problem, penalty: Penalty) -> Tuning:
    """All sizes here are those of the columns as the penalty sees them: standardised, if it is."""
    raw, columns, has_intercept = problem.moments, problem.columns, problem.task.has_intercept
    units = 1.0 if penalty.scales is None else penalty.scales
    moments = raw if penalty.scales is None else Moments(raw.mean / units, raw.square / units**2)
    floor = penalty.l2 / problem.typical_curvature()  # l2, in the units of a column's mean square
    common = _common_columns(problem, penalty)
    spreads = moments.square.copy()
    spreads[common] = Moments(moments.mean[common], moments.square[common]).variance
    level = threshold(spreads, columns.row_length) + floor or 1.0
    heavy = _heavy_columns(
        spreads if has_intercept else moments.square, level, floor, _most_heavy(problem)
    )
    masses = _rates(spreads[common], level, floor) * moments.mean[common] ** 2
    if not columns.dense:  # a shift makes the pass copy its rows, and the search tames these anyway
        masses[np.isin(common, heavy, kind="table")] = 0
    is_shifted = masses.sum() > _spread(spreads, level, floor) * (0.1 if columns.dense else 1.0)
    if len(common) and not is_shifted:
        spreads = moments.square
        level = threshold(spreads, columns.row_length) + floor or 1.0
    spread = _spread(spreads, level, floor)

    scales = shift = tilt = None
    unit = 1.0
    is_uneven = (
        spreads.max(initial=0) > 8 * level or spreads.sum() > 2 * spread or not 1e-8 < spread < 1e8
    )
    if is_shifted or is_uneven or penalty.scales is not None:
        unit = 1 / (spread or 1)  # rows of about unit length keep float32 in its range
        scales = (np.sqrt(_rates(spreads, level, floor) * unit) / units).astype(np.float32)
    if is_shifted:
        shift = np.zeros(columns.width, np.float32)
        shift[common] = raw.mean[common]
    if shift is not None and scales is not None and not has_intercept:
        tilt = _tilt(
            shift.astype(np.float64) * scales, max(spread / min(columns.width, 16), floor) * unit
        )
    is_weak = floor * columns.rows < 0.1 * spread / max(columns.row_length, 1) * problem.team.size
    return Tuning(
        scales=scales,
        shift=shift,
        tilt=tilt,
        intercept_rate=level * unit * has_intercept,
        l2=penalty.l2,
        l2_factors=None if penalty.squares is None else penalty.squares.astype(np.float32),
        scaled_l2=penalty.l2 * unit,
        least_curvature=1e-6 * problem.typical_curvature(),
        spreads=(spreads * units**2).astype(np.float32) if is_weak and not columns.dense else None,
        heavy=heavy,
        centres=raw.mean[heavy] * has_intercept,
        searches_intercept=has_intercept and problem.task.outputs <= 128,
    )


def _common_columns(problem: Problem, penalty: Penalty) -> np.ndarray:
    """The columns whose mean may be taken out. A tilt mixes columns, which L1's bounds forbid."""
    columns = problem.columns
    if penalty.l1 and not problem.task.has_intercept:
        return np.zeros(0, np.int64)
    if columns.counts is None:
        return np.arange(columns.width)
    return np.flatnonzero(columns.counts >= columns.rows / 2)


def _tilt(mean: np.ndarray, wanted: float) -> np.ndarray:
    """Shrinks the rows along their mean, until its squared length is `wanted`."""
    length = float((mean * mean).sum())
    kept = min(max(math.sqrt(wanted / length), 1e-5), 1)
    return (mean * ((1 - kept) / length)).astype(np.float32)


def _most_heavy(problem: Problem) -> int:
    """A probe costs rows × (heavy columns)². Small data can afford them all: Newton's method."""
    rows = problem.columns.rows / problem.team.size
    return int(max(min(math.sqrt(2e8 / rows), 4e6 / rows, 128), 6)) // problem.task.outputs


def _heavy_columns(spreads: np.ndarray, level: float, floor: float, most: int) -> np.ndarray:
    """Columns far stiffer than the rest, or than l2.

    The gap counts a column's gradient as if only l2 held it, and so overstates these by far. The
    search brings their gradient to zero. If there are too many, it takes those that stand out.
    """
    heavy = np.flatnonzero(spreads > min(30 * level, 1e5 * floor))
    if len(heavy) > most:
        first_left_out = np.partition(spreads[heavy], -most - 1)[-most - 1]
        heavy = heavy[spreads[heavy] > 10 * first_left_out]
    return heavy
