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
from scope_mpi._solver.problem import Problem


@dataclass(frozen=True)
class Tuning(Message):
    """The local pass sees a row x as scales∘(x − t·shift): t = (scales∘x)·tilt, or else 1."""

    scales: np.ndarray | None
    shift: np.ndarray | None
    tilt: np.ndarray | None
    intercept_rate: float
    spreads: np.ndarray | None
    """Each column's mean square, where l2 is too weak to hold columns that a Worker seldom sees."""
    heavy: np.ndarray
    """The columns that join the search."""
    centres: np.ndarray
    """What is taken from them there."""

    def _pull(self) -> np.ndarray:
        assert self.tilt is not None
        return self.tilt.astype(np.float64) * self.scales

    def to_local(self, gradient: np.ndarray, intercept_gradient: np.ndarray) -> np.ndarray:
        """The gradient with respect to the shifted rows."""
        if self.shift is None:
            return gradient
        along = intercept_gradient if self.tilt is None else (gradient * self._pull()).sum(axis=1)
        return gradient - along[:, None] * self.shift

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
    row_length = min(row_length, np.count_nonzero(curvatures))
    if row_length <= 0:
        return 0.0
    split = len(curvatures) - math.ceil(row_length)
    parted = np.partition(curvatures, split)
    top = np.sort(parted[split:])[::-1]
    tails = parted[:split].sum() + np.cumsum(top[::-1])[::-1]
    candidates = tails / (row_length - np.arange(len(top)))  # if the k largest are cut
    return float(min(candidates[np.argmax(candidates >= top * (1 - 1e-12))], top[0]))


def _rates(spreads: np.ndarray, floor: float, row_length: float) -> tuple[np.ndarray, float]:
    """Each column's share of the step, pⱼ, and the level above which it is damped."""
    level = threshold(spreads, row_length) + floor or 1.0
    return level / np.maximum(spreads + floor, level), level


def tune(problem: Problem, penalty: Penalty, most_heavy: int) -> Tuning:
    moments, has_intercept = problem.moments, problem.task.has_intercept
    floor = penalty.l2 / problem.typical_curvature()  # l2, in the units of a column's mean square
    row_length = float(moments.present.sum())
    common = np.arange(problem.width) if problem.dense else np.flatnonzero(moments.present >= 0.5)
    spreads = moments.square.copy()
    spreads[common] = moments.variance[common] if len(common) else 0
    rates, level = _rates(spreads, floor, row_length)
    mass = float((rates[common] * moments.mean[common] ** 2).sum())
    spread = float((rates * spreads).sum()) + floor
    is_shifted = mass > spread * (0.1 if problem.dense else 1.0)  # CSR rows must be copied for it
    if len(common) and not is_shifted:
        spreads = moments.square
        rates, level = _rates(spreads, floor, row_length)
        spread = float((rates * spreads).sum()) + floor

    scales = shift = tilt = None
    unit = 1.0
    if is_shifted or rates.min(initial=1) < 0.5 or not 1e-8 < spread < 1e8:
        unit = 1 / (spread or 1)  # rows of about unit length keep float32 in its range
        scales = np.sqrt(rates * unit).astype(np.float32)
    if is_shifted:
        shift = np.zeros(problem.width, np.float32)
        shift[common] = moments.mean[common]
    if shift is not None and not has_intercept:
        mean = shift.astype(np.float64) * scales
        length = float((mean * mean).sum())
        kept = math.sqrt(max(spread / min(problem.width, 16), floor) * unit / length)
        tilt = (mean * ((1 - min(max(kept, 1e-5), 1)) / length)).astype(np.float32)

    heavy = _heavy_columns(
        moments.variance if has_intercept else moments.square, level, floor, most_heavy
    )
    is_weak = floor * problem.total_weight < 0.1 * spread / max(row_length, 1) * problem.team.size
    return Tuning(
        scales=scales,
        shift=shift,
        tilt=tilt,
        intercept_rate=level * unit * has_intercept,
        spreads=spreads.astype(np.float32) if is_weak and not problem.dense else None,
        heavy=heavy,
        centres=moments.mean[heavy] * has_intercept,
    )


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
