"""The strengths λ that a run tries, from what the columns' scales make worth trying."""

import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._data.memory import budget
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options.settings import Settings
from scope_mpi._solver.problem import Problem

_L1_A_DECADE, _L2_A_DECADE = 12, 4  # penalties; the held-out loss is much flatter under l2
_SMALL_COLUMNS = 0.01  # the quantile that stands for the smallest; a stray column must not
_L2_FIRST = 10  # times the Hessian's trace: the model then has a tenth of its size, or less
_L2_LAST = 1e-2  # of the curvature that one row gives a small column
_L2_FELT = 1e-2  # of that of a small column that every row had
_L2_GUESS = 2  # times the Hessian's trace over the rows
# Of the curvature that one row gives a column, by whether the block covers all columns. Nearly
# dependent ones can want a far weaker penalty, which only the block can certify.
_DECADES_BELOW = {False: 3, True: 8}
_LEAST_RATIO = 1e-3  # as in glmnet: for less L1, the path starts as it does for this much
_L1_LAST = 1e-4  # of λmax, as in glmnet; or less, for small columns:
_L1_NOISE = 1e-2  # of the gradient that chance gives one
_L1_FELT = 3e-2  # of the largest gradient that it could have, if every row had it


@dataclass(frozen=True)
class Span:
    first: float
    last: float
    felt: float
    """Above this, small columns have no say yet, so a turn of the held-out loss may not last."""

    def strengths(self, settings: Settings) -> list[float]:
        """Falling evenly on a log scale. They have few digits, so that a person can copy one."""
        decades = math.log10(self.first / self.last)
        if settings.chooses_l2:  # unrounded, so that they follow the labels' scale exactly
            count = min(round(decades * _L2_A_DECADE) + 1, settings.path_size)
            return np.geomspace(self.first, self.last, count).tolist()
        wanted = math.ceil(decades * (_L1_A_DECADE if settings.auto_ratio else _L2_A_DECADE))
        count = settings.path_length or min(wanted, settings.path_size)
        digits = 2 if decades / count > 0.02 else 5
        return [float(f"{x:.{digits}e}") for x in np.geomspace(self.first, self.last, count)]


def _rounded_up(value: float) -> float:
    unit = 10.0 ** (math.floor(math.log10(value)) - 2)
    return float(f"{math.ceil(value / unit * (1 + 1e-5)) * unit:.2e}")


def _sizes(problem: Problem, factors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each penalised column that varies: its spread over its factor, and its share of rows."""
    spreads = problem.statistics.spreads
    used = (spreads > 0) & (factors > 0)
    return spreads[used] / factors[used], problem.statistics.counts[used] / problem.columns.rows


def _small(values: np.ndarray) -> float:
    return float(np.quantile(values, _SMALL_COLUMNS, method="lower"))


def for_l2(problem: Problem, penalty: Penalty) -> Span:
    spreads, shares = _sizes(problem, penalty.l2_factors_of(np.arange(problem.width)))
    if not len(spreads):
        return Span(1.0, _L1_LAST, 1.0)
    curvatures = problem.mean_curvature() * spreads
    small = _small(curvatures / shares)
    last = _L2_LAST * small / problem.columns.rows
    return Span(_rounded_up(_L2_FIRST * float(curvatures.sum())), last, _L2_FELT * small)


def guess_l2(problem: Problem, penalty: Penalty) -> float:
    """About the best strength, if the columns together move the margins by about 1."""
    spreads = problem.statistics.spreads
    factors = penalty.l2_factors_of(np.arange(problem.width))
    trace = float((spreads / np.where(factors > 0, factors, np.inf)).sum()) or 1.0
    return _L2_GUESS * problem.mean_curvature() * trace / problem.columns.rows


def for_default(problem: Problem, penalty: Penalty) -> Span:
    """Whole factors of ten around the guess. In their own units, no columns are small."""
    guess, columns = guess_l2(problem, penalty), problem.columns
    above = math.ceil(math.log10(_L2_FIRST * columns.rows + 1))
    below = math.ceil(math.log10(columns.row_length + 2))
    below += _DECADES_BELOW[problem.width <= budget.BLOCK_COLUMNS]
    return Span(guess * 10.0**above, guess / 10.0**below, guess)


def above_l1(problem: Problem, penalty: Penalty, slope_rms: float) -> float:
    """A strength that holds every penalised coefficient at zero, by Cauchy-Schwarz."""
    spreads, _ = _sizes(problem, penalty.l1_factors_of(np.arange(problem.width)) ** 2)
    return 2 * slope_rms * math.sqrt(spreads.max(initial=0)) or 1.0


def for_l1(problem: Problem, penalty: Penalty, largest: float, slope_rms: float) -> Span:
    """`largest` is λmax. The slopes are those of the model that it leaves."""
    spreads, shares = _sizes(problem, penalty.l1_factors_of(np.arange(problem.width)) ** 2)
    if not (len(spreads) and largest > 0):
        return Span(1.0, _L1_LAST, 1.0)
    small = slope_rms * math.sqrt(_small(spreads / shares))
    last = min(_L1_LAST * largest, _L1_NOISE * small / math.sqrt(problem.columns.rows))
    return Span(largest, last, _L1_FELT * small)


def mixed(l1: Span, l2: Span, ratio: float) -> Span:
    """For this share of L1, which is above 0. Both parts must have become weak at its end."""
    share = max(ratio, _LEAST_RATIO)
    felt = l2.felt / (1 - ratio) if ratio < 1 else math.inf
    last = min(l1.last / share, _L2_FELT * felt)
    return Span(_rounded_up(l1.first / share), last, min(l1.felt / share, felt))
