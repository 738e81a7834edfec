"""How much work the choice of a penalty gets.

It follows from the data's sizes alone, so that the ranks and the threads do not change the choice.
"""

import math
from dataclasses import dataclass

from scope_mpi._data.memory import budget
from scope_mpi._options.settings import DEFAULT_FOLDS, Settings
from scope_mpi._solver.columns.order import Columns
from scope_mpi._solver.tuning.leave_one_out import SAMPLED_ROWS

# Work is counted in values that are read, for each output. A solve takes about 0.15 µs for each.
_ROW_VALUES = 8  # a row's loss costs as much as so many
_CORNERS = 4  # times the work, where the loss has a true corner
_INTERIOR_OPERATIONS = 400  # in one of the interior-point method's blocks, to a value of work
_ALL_FOLDS = 4e5  # up to this work, every fold is held out in turn; at five times it, only one
_DEAR = 1e6  # from this work on, the trials are solved loosely

_HELD_OUT = 400, 4000  # rows: fewer choose badly whatever they save, and more choose no better
# A trial's gap need only be small against overfitting, which is about the unknowns over the rows.
_OF_OVERFITTING, _TIGHTEST, _LOOSEST = 0.1, 1e-3, 1e-2
_CHEAP_TOL = 1e-5

# Leave-one-out is used where it takes no more operations than the trials on a fold would.
_TRIALS_A_VALUE, _TRIALS_AT_LEAST = 3000, 6e9
_SPARSE_PRODUCT = 60  # operations of BLAS that take as long as one product of two non-zeros
_DECOMPOSITION = 20  # times the cube of the columns
_GATHERED = 4e6  # values, where the rows are fewer than the columns and go to the Master
_BLOCKS = 4  # where the curvature changes with the penalty


@dataclass(frozen=True)
class Effort:
    leaves_one_out: bool
    """Whether the loss on new rows is estimated from the curvature block, with no folds."""
    folds: int
    """How many are held out in turn."""
    deals_own_folds: bool
    """Whether those are the run's own, because the user has named no held-out rows."""
    strides: bool
    """Whether the strengths are searched in long steps, and not tried one after the other."""
    tol: float
    """For the solves that only rank the penalties."""


def _gram(columns: Columns) -> float:
    """The operations in summing the block."""
    return columns.rows * min(columns.width**2, _SPARSE_PRODUCT * columns.row_length**2)


def _affords_leaving_out(columns: Columns, values: float, is_constant: bool) -> bool:
    rows, width = columns.rows, columns.width
    if rows < width:  # it works on the span of the rows, and so decomposes twice
        once = 2.0 * (4 * rows**2 * width + _DECOMPOSITION * rows**3)
        fits = rows * width <= _GATHERED
    else:
        once = _gram(columns) + 2 * min(rows, SAMPLED_ROWS) * width**2 + _DECOMPOSITION * width**3
        fits = width <= budget.BLOCK_COLUMNS
    allowed = _TRIALS_A_VALUE * values + _TRIALS_AT_LEAST
    return fits and once * (1 if is_constant else _BLOCKS) <= allowed


def suiting(
    settings: Settings, columns: Columns, outputs: int, has_validation: bool, may_use_block: bool
) -> Effort:
    """`outputs` are the whole model's."""
    loss, rows = settings.loss_function, columns.rows
    if not settings.searches:
        return Effort(False, settings.folds, False, False, settings.tol)
    values = rows * (columns.row_length + _ROW_VALUES)
    work = values * outputs * (_CORNERS if loss.needs_smoothing else 1)
    is_narrow = columns.width <= budget.BLOCK_COLUMNS
    if is_narrow and loss.needs_smoothing:
        work += outputs * (_gram(columns) + columns.width**3 / 3) / _INTERIOR_OPERATIONS
    is_dear = work > _DEAR or not is_narrow
    tol = _CHEAP_TOL
    if is_dear:
        tol = min(max(_OF_OVERFITTING * columns.width * outputs / rows, _TIGHTEST), _LOOSEST)
    if not settings.chooses_l2:
        # One block serves a whole path of least squares on dense rows, and all its folds.
        is_dear &= not (loss.has_constant_curvature and columns.dense and is_narrow)
        is_lasso = settings.auto_ratio == 1 and not settings.penalties(1)[0][1]
        tol = tol if is_dear else settings.tol * (100 if is_lasso else 1)
        strides = is_dear and not settings.path_length and (work > _DEAR or not settings.auto_ratio)
        return Effort(False, settings.folds, False, strides, max(tol, settings.tol))
    tol = max(tol, settings.tol)
    if settings.folds or has_validation:
        return Effort(False, settings.folds, False, True, tol)
    # A scale that the user has named may be so small that the loss is all but a corner.
    is_sharp = loss.needs_smoothing or (loss.scale_parameter and not settings.open_scale)
    is_smooth = outputs == 1 and not (is_sharp or loss.has_risk_sets) and may_use_block
    if is_smooth and _affords_leaving_out(columns, values, loss.has_constant_curvature):
        return Effort(True, 0, False, True, tol)
    least, most = (math.ceil(DEFAULT_FOLDS * held / rows) for held in _HELD_OUT)
    folds = max(min(int(DEFAULT_FOLDS * _ALL_FOLDS / work), most), least)
    return Effort(False, min(folds, DEFAULT_FOLDS), True, True, tol)
