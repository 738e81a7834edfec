"""Picking a few columns out of all: those of the block, and those of the working set."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._data.memory import budget
from scope_mpi._kernels import kernels
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.columns.statistics import Statistics

# Of its threshold: the gradient with which a zero joins the working set. By whether the rows are
# dense, where every column of the set costs as much as one in use.
_NEARLY_VIOLATED = {False: 0.8, True: 0.97}
_JOINING = 2, 1000  # at most so many times the non-zeros join it in a round, or else so many
_EXACT_COLUMNS = 256  # of the working set, whose Gram matrix preconditions it
_SPARE = 1.4, 64  # a short-lived block has so many times the active columns, and at least so many


def largest(scores: np.ndarray, most: int) -> np.ndarray:
    """The places of the largest scores, in rising order of place."""
    if len(scores) <= most:
        return np.arange(len(scores))
    return np.sort(np.argpartition(-scores, most)[:most])


def _stiffness(statistics: Statistics, penalty: Penalty) -> np.ndarray:
    """By column. Standardised ones are equally stiff, but the frequent ones meet more others.

    Free columns come first, since nothing but the rows holds them.
    """
    counts = statistics.columns.counts
    is_by_count = penalty.is_standardised and counts is not None
    found = np.array(counts if is_by_count else statistics.curvatures, np.float64)
    found[penalty.free] += found.max()
    return found


def _violations(penalty: Penalty, point: Vector, gradient: Vector) -> np.ndarray:
    """By column, where it is at a kink: how far its gradient is beyond what the kink holds."""
    width = point.coef.shape[1]
    excess = np.abs(gradient.coef) - penalty.thresholds(width)
    if penalty.bounds is not None:
        violations = np.abs(penalty.kinks(width).subgradient(point.coef, gradient.coef))
        excess = np.where(violations > 0, violations, -np.abs(excess))
    return excess.max(axis=0)


def for_block(
    statistics: Statistics,
    penalty: Penalty,
    point: Vector,
    gradient: Vector,
    most: int,
    is_short_lived: bool,
) -> tuple[np.ndarray, bool]:
    """Up to `most` columns, and whether others must move too.

    They are the stiffest; or with kinks, the active ones and then those that violate the most.
    """
    is_whole = most == statistics.columns.width
    if penalty.is_smooth:
        return largest(_stiffness(statistics, penalty), most), not is_whole
    is_active = penalty.is_active(point)
    is_used = is_active.any(axis=0)
    used = int(is_used.sum())
    if np.count_nonzero(is_active) > budget.BLOCK_COLUMNS or (used >= most and not is_whole):
        return largest(_stiffness(statistics, penalty) * is_used, most), True
    violations = _violations(penalty, point, gradient) / np.sqrt(statistics.curvatures)
    wanted = min(max(int(_SPARE[0] * used), _SPARE[1]), most) if is_short_lived else most
    return largest(np.where(is_used, np.inf, np.nan_to_num(violations)), wanted), False


def block_is_enough(columns: np.ndarray, penalty: Penalty, point: Vector, gradient: Vector) -> bool:
    """For a penalty with kinks: whether a block on these columns has all that should move."""
    is_active = penalty.is_active(point)
    should_move = (_violations(penalty, point, gradient) > 0) | is_active.any(axis=0)
    should_move[columns] = False
    return not should_move.any() and int(np.count_nonzero(is_active)) <= budget.BLOCK_COLUMNS


@dataclass(frozen=True)
class WorkingSet:
    columns: np.ndarray
    exact: int
    """So many of them, which come first and are the most frequent, get a Gram matrix."""
    is_complete: bool
    """Whether it has every column that should move."""


def working_set(
    statistics: Statistics, penalty: Penalty, point: Vector, gradient: Vector
) -> WorkingSet:
    """For L1 and one output: the non-zeros, and the zeros whose gradient is nearly too large."""
    is_dense = statistics.columns.counts is None
    threshold = _NEARLY_VIOLATED[is_dense] * penalty.l1
    columns = kernels.free_entries(gradient.coef, point.coef, penalty.l1_factors, threshold)
    columns = columns if len(columns) else np.zeros(1, np.int64)  # the intercept may move
    excess = np.abs(gradient.take(columns)[0]) - penalty.thresholds_of(columns)
    violations = np.nan_to_num(excess / np.sqrt(statistics.curvatures[columns]))
    is_used = point.take(columns)[0] != 0
    violations[is_used], used = np.inf, int(is_used.sum())
    most = used + max(_JOINING[0] * used, _JOINING[1])
    kept = largest(violations, most)
    columns, should_move = columns[kept], violations[kept] > 0
    is_complete = bool(np.count_nonzero(violations > 0) <= most)
    if is_dense:
        return WorkingSet(columns, 0, is_complete)
    order = np.argsort(-(statistics.counts[columns] * should_move), kind="stable")
    exact = min(int(should_move.sum()), _EXACT_COLUMNS)
    return WorkingSet(columns[order], exact, is_complete)
