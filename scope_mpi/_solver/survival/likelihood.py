"""The Master's view of the partial likelihood of one task, as a function of the coefficients."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from scope_mpi._kernels import risk_sets
from scope_mpi._solver.passes.gram import BlockColumns
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem import block
from scope_mpi._solver.survival.passes import CoxWorker
from scope_mpi._solver.survival.risks import Hazards, RiskSets
from scope_mpi._solver.survival.slots import Slots

_BINS = 64  # of time. What more would add to a step is less than its next round gains
_VALUES_A_REQUEST = 1 << 21


@dataclass(frozen=True, eq=False)
class Visit:
    """One point. The Workers hold the margins of the last."""

    coef: np.ndarray
    loss: float
    """The mean, less the least that it could be."""
    hazards: Hazards

    @functools.cached_property
    def gradients(self) -> dict[bool, np.ndarray]:
        """Those that have been found, by whether they are only of the focused columns."""
        return {}


class PartialLikelihood:
    """All its sums are divided by the task's total weight."""

    def __init__(self, problem: Problem, slots: Slots, rows: str = "own") -> None:
        """`rows` are as for `GramWorker`."""
        self.problem, self.team, self.weight = problem, problem.team, problem.total_weight
        self.workers = self.team.create(CoxWorker, problem.workers, slots.spells, self.weight, rows)
        self.sets = RiskSets(self.team, self.workers, slots)
        self.event_share = float(self.sets.weights.sum()) / self.weight
        sums = self.team.sum(self.workers, CoxWorker.event_rows, out=np.empty(problem.width + 1))
        self._centres = sums / (self.event_share * self.weight or 1)
        self.focused: np.ndarray | None = None
        self._last: Visit | None = None
        self._has_hazards = False

    @property
    def rows(self) -> int:
        """Those that have a weight."""
        return sum(self.team.gather(self.workers, CoxWorker.count))

    def close(self) -> None:
        self.team.drop(self.workers)

    def centre(self, coef: np.ndarray) -> float:
        """The events' mean score. The margins are taken from there, so that they can't overflow."""
        return float(coef @ self._centres[:-1] + self._centres[-1])

    def focus(self, columns: np.ndarray) -> None:
        """Have the Workers copy these. A focused visit has no other coefficient but zeros."""
        self.focused = columns
        self.team.post(self.workers, CoxWorker.focus, columns)

    def visit(self, coef: np.ndarray, is_focused: bool = False) -> Visit:
        if self._last is None or not np.array_equal(coef, self._last.coef):
            given = coef[self.focused] if is_focused else coef, -self.centre(coef), is_focused
            hazards = self.sets.hazards(CoxWorker.risks_at, *given)
            self._last, self._has_hazards = Visit(coef, hazards.loss / self.weight, hazards), False
        return self._last

    def _return_to(self, at: Visit) -> None:
        hazards = self.visit(at.coef).hazards
        if not self._has_hazards:
            self.team.post(self.workers, CoxWorker.take_hazards, hazards.table)
            self._has_hazards = True

    def _centred(self, sums: np.ndarray, columns: np.ndarray | slice) -> np.ndarray:
        """The factors add up to 0 but for rounding, which a column far from 0 would multiply."""
        return (sums[:-1] - sums[-1] * self._centres[:-1][columns]) / self.weight

    def gradient(self, at: Visit, is_focused: bool = False) -> np.ndarray:
        """On all columns. A focused one may have zeros for the others."""
        if False not in at.gradients and is_focused not in at.gradients:
            self._return_to(at)
            own = self.focused if is_focused and self.focused is not None else slice(None)
            at.gradients[is_focused] = found = np.zeros(len(at.coef))
            out = np.empty(len(found[own]) + 1)
            self.team.sum(self.workers, CoxWorker.gradient, is_focused, out=out)
            found[own] = self._centred(out, own)
            found[self.problem.statistics.spreads == 0] = 0
        return at.gradients[False not in at.gradients]

    def scaling_cost(self, at: Visit, share: float) -> float:
        """At most what it costs the dual, over that share, to scale the slopes down by a share.

        That moves each event's chances towards certainty, and costs the divergence between them.
        """
        odds = self.sets.mean_odds(self.visit(at.coef).hazards)
        return self.event_share * math.log1p(share * odds)

    def aim(self, at: Visit, step: np.ndarray) -> np.ndarray:
        """The change of the risk sums along a step, which the Workers keep."""
        self._return_to(at)
        given, out = (step, -float(step @ self._centres[:-1])), np.empty(self.sets.slots.size)
        return self.team.sum(self.workers, CoxWorker.aim, *given, out=out)

    def times(self, at: Visit, bends: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The Hessian's product with a step."""
        table, out = (
            self.sets.change(at.hazards, bends, self.aim(at, step)),
            np.empty(len(step) + 1),
        )
        sums = self.team.sum(self.workers, CoxWorker.curved, table, out=out)
        return self._centred(sums, slice(None))

    def _coarsely(self, hazards: Hazards) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Bins of about equally many events: their first slots, their bends, and `lacking`.

        Each takes the mean x of its risk sets for that of all of them. By Jensen's inequality the
        Hessian can only grow by that. A bin's sum is that of the rows that outlive it, and a part
        of those that leave in it.
        """
        slots, weights, table = self.sets.slots, self.sets.weights, hazards.table
        places = np.floor(np.cumsum(weights) * (_BINS / weights.sum()))
        firsts = np.flatnonzero((np.diff(places, prepend=-1) > 0) | slots.is_first)
        ends = np.append(firsts[1:], slots.count)
        events, rises = (np.add.reduceat(x, firsts) for x in (weights, hazards.rises))
        bends = np.array([rises**2, rises, rises**0]) / np.where(events > 0, events, np.inf)
        lacking = -table
        earlier = table[firsts - 1] * (1 - slots.is_first[firsts])
        lacking[: slots.count] += np.repeat(earlier, ends - firsts)
        return firsts, bends, lacking

    def _exactly(self, hazards: Hazards) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
        slots = self.sets.slots
        lacking = -1.0 * (np.arange(slots.size) > slots.count) if len(slots.tied) else None
        return np.arange(slots.count), self.sets.bends(hazards), lacking

    def _between_sets(self, at: Visit, on: BlockColumns, is_exact: bool) -> np.ndarray:
        """The sum of squares of the risk sets' own means, which the baseline hazard takes up."""
        slots = self.sets.slots
        firsts, (a, b, c), lacking = (self._exactly if is_exact else self._coarsely)(at.hazards)
        bins = np.repeat(
            np.arange(len(firsts), dtype=np.int32), np.diff(firsts, append=slots.count)
        )
        is_first, parts, roots = slots.is_first[firsts], 1 + (lacking is not None), np.sqrt(a)
        mixed = b / np.where(roots > 0, roots, np.inf)
        rest = np.sqrt(np.maximum(c - mixed**2, 0)) * is_exact
        total, later = np.zeros((on.size, on.size)), np.zeros(on.size)
        step = max(_VALUES_A_REQUEST // (parts * on.size), 1)
        bins = np.append(bins, np.int32(-1))
        self.team.post(self.workers, CoxWorker.take_bins, bins, lacking, step)
        for low in reversed(range(0, len(firsts), step)):
            some = slice(low, min(low + step, len(firsts)))
            sums = np.empty((parts, some.stop - low, on.size))
            self.team.sum(
                self.workers, CoxWorker.bin_sums, on, low // step, sums.shape[:2], out=sums
            )
            whole = sums[0]
            whole[-1] += later
            risk_sets.accumulate(whole, is_first[some], True)
            later, beyond = whole[0] * (not is_first[low]), later
            if not is_exact:
                whole[:-1], whole[-1] = whole[1:] * (1 - is_first[some][1:, None]), beyond
            whole *= roots[some, None]
            if parts > 1:
                has_own = np.flatnonzero(mixed[some]) if is_exact else slice(None)
                whole[has_own] -= sums[1, has_own] * mixed[some][has_own, None]
                own = sums[1, rest[some] > 0] * rest[some][rest[some] > 0, None]
                total += own.T @ own if len(own) else 0
            total += whole.T @ whole
        return total / self.weight

    def _from_products(self, at: Visit, columns: np.ndarray) -> np.ndarray:
        bends, square = self.sets.bends(at.hazards), np.empty((len(columns), len(columns)))
        for row, column in zip(square, columns, strict=True):
            row[:] = self.times(at, bends, 1.0 * (np.arange(len(at.coef)) == column))[columns]
        return (square + square.T) / 2

    def hessian(
        self, at: Visit, columns: np.ndarray, is_exact: bool, dtype: str = "float64"
    ) -> np.ndarray:
        """On these columns, none of which is constant."""
        if at.hazards.scales is not None:
            return self._from_products(at, columns)
        self._return_to(at)
        on = self.problem.centring.block_on(columns)
        whole = np.ones((1, on.size), bool)
        grams = block.summed(self.problem, self.workers, on, dtype)
        square = grams.lower(whole, 0.0 * whole, "float64")
        square += np.tril(square, -1).T
        square -= self._between_sets(at, on, is_exact)
        return square[1:, 1:] / on.scales / on.scales[:, None]
