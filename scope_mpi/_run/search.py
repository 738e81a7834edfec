"""Finding the best strength of the penalty in a few trials.

The strengths lie on a grid, from strong to weak, and a position is a place on it. The search starts
at a guess, takes long steps downhill until the held-out loss has turned, and then interpolates.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from scope_mpi._run import selection
from scope_mpi._run.journal import Choice
from scope_mpi._run.path import STRIDE, PathRunner
from scope_mpi._run.progress import Progress
from scope_mpi._solver.solver import Solver

_FLAT = 1e-4  # of the loss, for each position: a smaller gain is not worth another trial
_STEEP = 0.025  # of the loss, between neighbouring trials
_WORTH_THE_FOLDS = 0.003  # of the loss: what one more trial on every fold must promise
_RISEN = 1e-3  # likewise, above the least: the loss has then turned, and is on no plateau
_TIE = 1e-7  # likewise: among equal losses, the one nearest to the guess wins
_FEWEST_MISTAKES = 0.5  # rows: where classes are separable, a loss below this share is no gain

Measure = Callable[[list[int]], dict[int, float]]
"""The held-out losses at these positions, and at any others that come for free."""


@dataclass(frozen=True)
class Grid:
    size: int
    guess: int
    felt: int
    """Before this position small columns have no say yet, so a turn of the loss may not last."""
    floor: float
    """It is added to each loss."""
    has_plateaus: bool
    """Whether the loss may stay level and then fall again, as it does until L1 lets a column in."""

    def _scores(self, losses: dict[int, float]) -> dict[int, float]:
        known = {k: max(x, 0) + self.floor if x < math.inf else math.inf for k, x in losses.items()}
        return {
            k: math.log(known[k] or math.ulp(0)) + _TIE * abs(k - self.guess) for k in sorted(known)
        }

    def _next(self, losses: dict[int, float]) -> int | None:
        scores = self._scores(losses)
        tried, best = list(scores), min(scores, key=scores.__getitem__)

        def still_falls(neighbour: int) -> bool:
            return not scores[neighbour] - scores[best] <= _FLAT * abs(neighbour - best)

        if tried[-1] < self.size - 1 and (
            tried[-1] < self.felt
            or (self.has_plateaus and scores[tried[-1]] - scores[best] < _RISEN)
            or (best == tried[-1] and (len(tried) == 1 or still_falls(tried[-2])))
        ):
            return min(tried[-1] + STRIDE, self.size - 1)
        if best == tried[0] > 0 and (len(tried) == 1 or still_falls(tried[1])):
            return max(best - STRIDE, 0)
        return None

    def bracket(self, measure: Measure, first: Iterable[int]) -> dict[int, float]:
        """The losses at enough positions, from these on, that the best lies among them."""
        losses = measure(list(first))
        while (position := self._next(losses)) is not None:
            losses |= measure([position])
        return dict(sorted(losses.items()))

    def best(self, losses: dict[int, float], least_gain: float) -> tuple[int, bool]:
        """By a parabola through the least loss and its neighbours; and whether that is in doubt.

        It is where they differ much, since the loss is seldom as steep on one side as on the other.
        A position that has not been tried must promise to gain this share of the loss.
        """
        scores = self._scores(losses)
        tried = list(scores)
        middle = tried.index(min(scores, key=scores.__getitem__))
        three = tried[max(middle - 1, 0) : middle + 2]
        if len(three) < 3 or not all(math.isfinite(scores[k]) for k in three):
            return tried[middle], False
        between = np.arange(three[0], three[2] + 1)
        parabola = np.polyfit(np.subtract(three, three[1]), [scores[k] for k in three], 2)
        is_steep = max(scores[k] for k in three) - scores[three[1]] > _STEEP
        promised = np.polyval(parabola, between - three[1])
        if scores[three[1]] - promised.min() < least_gain:
            return three[1], False
        return int(between[promised.argmin()]), is_steep


class Search:
    def __init__(
        self,
        solver: Solver,
        runner: PathRunner,
        progress: Progress,
        validate: Callable[[int], float] | None,
    ) -> None:
        """`validate` gives the loss on the validation rows, once a position has been solved."""
        self._solver, self._runner, self._validate = solver, runner, validate
        self._progress = progress
        self._errors: dict[int, float | None] = {}
        guess, felt = runner.landmarks()
        rows = solver.columns.rows
        floor = _FEWEST_MISTAKES / rows if solver.settings.loss_function.has_classes else 0.0
        self._grid = Grid(
            len(solver.penalties), guess, felt, floor, bool(solver.settings.auto_ratio)
        )

    def _by_leaving_one_out(self, positions: list[int]) -> dict[int, float]:
        (position,) = positions
        ((solve, outcome),) = self._runner.solve_whole(position, self._solver.effort.tol)
        assert outcome.point
        found = self._solver.leave_one_out(solve.task, position, outcome.point).tolist()
        return {k: x for k, x in enumerate(found) if k == position or not math.isnan(x)}

    def _by_validation(self, positions: list[int]) -> dict[int, float]:
        (position,) = positions
        assert self._validate
        is_trial = self._solver.settings.chooses_l2  # else the path keeps its model
        self._runner.solve_whole(position, self._solver.effort.tol if is_trial else None)
        return {position: self._validate(position)}

    def _by_folds(self, positions: list[int], folds: int | None = None) -> dict[int, float]:
        found = {}
        for position, sums in self._runner.solve_folds(positions, folds).items():
            loss, self._errors[position] = selection.over_folds(*sums)
            found[position] = loss or 0.0
        return found

    def _told(self, measure: Measure, positions: list[int]) -> dict[int, float]:
        losses = measure(positions)
        for position in positions:
            penalty = self._solver.penalties[position]
            self._progress.note_trial(penalty.l1, penalty.l2, losses[position])
        return losses

    def _within_an_error(self, best: int, losses: dict[int, float]) -> int:
        """The strongest penalty that `--select 1se` allows."""
        limit = losses[best] + (self._errors[best] or 0)
        best = min(k for k, loss in losses.items() if loss <= limit or k == best)
        while best:
            losses |= self._by_folds([best - 1])
            if not losses[best - 1] <= limit:
                break
            best -= 1
        return best

    def run(self) -> Choice:
        solver, grid, first = self._solver, self._grid, [self._grid.guess]
        effort = solver.effort
        measure: Measure = self._by_folds
        how = f"by {effort.folds} folds" if effort.folds > 1 else "on held-out rows"
        if effort.leaves_one_out:
            measure, how = self._by_leaving_one_out, "by leave-one-out"
        elif self._validate:
            measure, how = self._by_validation, "on the validation rows"
        elif effort.folds > 1:  # changing the fold is dear, so the first one scouts for the others
            first = list(grid.bracket(lambda positions: self._by_folds(positions, 1), first))
        measure = partial(self._told, measure)
        losses = grid.bracket(measure, first)
        is_named = not (effort.leaves_one_out or effort.deals_own_folds)  # their loss is reported
        least_gain = _WORTH_THE_FOLDS if is_named and effort.folds > 1 else 0.0
        best, is_steep = grid.best(losses, least_gain)
        while best not in losses and (is_steep or is_named):
            losses |= measure([best])
            best, is_steep = grid.best(losses, least_gain)
        if solver.settings.select == "1se":
            best = self._within_an_error(min(losses, key=losses.__getitem__), losses)
        curve = [(k, losses[k], self._errors.get(k)) for k in sorted(losses)]
        return Choice(best, curve, how)
