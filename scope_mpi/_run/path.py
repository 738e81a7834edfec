"""Training every penalty of a path: on each fold if there are folds, and then on all rows."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from scope_mpi._objective.vector import Vector
from scope_mpi._run import selection
from scope_mpi._run.journal import Journal, Outcome, Solve
from scope_mpi._run.points import Stored
from scope_mpi._run.progress import Progress, RoundTimer
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.master import Solution
from scope_mpi._solver.problem import Start
from scope_mpi._solver.solver import Solver

STRIDE = 3
"""The positions in one step of a search, which make a factor of about 5 in L2, or 2 in L1."""
_MOST_NOTED = 20
_USUAL_TRIALS = 4  # of a search. The last solve is a tighter one, and counts twice
_AT_A_TIME = 5  # penalties that one class takes, where the path may end early


class PathRunner:
    """Goes through the solves. Each penalty starts from the solution of the one before it."""

    def __init__(
        self,
        solver: Solver,
        journal: Journal,
        progress: Progress,
        timer: RoundTimer,
        init: Stored | None,
    ) -> None:
        self._solver, self._journal, self._progress, self._timer = solver, journal, progress, timer
        self._init, self._length = init, len(solver.penalties)
        self._guess = math.inf  # L1 must come down from λmax, for its working sets to stay small
        if solver.effort.strides and not solver.settings.auto_ratio:
            self._guess = solver.guess_l2()
        self._tasks = [
            (task, output)
            for fold in (*range(solver.effort.folds), None)
            for output, task in enumerate(solver.tasks(fold))
        ]
        self._shared: set[tuple[int, float]] = set()
        """The solves, with their tolerances, that have had their turn in a block of outputs."""
        self._first_whole = len(self._tasks) - len(solver.tasks(None))
        trials = _USUAL_TRIALS if solver.effort.strides else self._length
        last = len(solver.tasks(None)) * (2 if self._first_whole else trials + 2)
        solves = (
            trials * self._first_whole + last
            if solver.effort.strides
            else trials * len(self._tasks)
        )
        ended = sum(outcome.reason is not None for outcome in journal.resumed.values())
        title = "trying penalties" if self._length > 1 else "training"
        progress.countdown.expect(title, max(solves - ended, 1))
        columns, outputs, length = solver.columns, [x for _, x in self._tasks], self._length
        journal.narrowed = lambda number, point: columns.narrowed(point, outputs[number // length])
        while journal.resumed:
            number, outcome = journal.resumed.popitem()
            if point := outcome.point:
                kept = journal.resumed_columns.pop(number, None)
                outcome = replace(outcome, point=columns.inward(point, kept))
            if outcome.reason is Reason.SEPARATED and outcome.point:  # to find its columns again
                outcome = replace(outcome, reason=None)
            if outcome.reason is not Reason.DIVERGED:  # its last model is no place to go on from
                journal.outcomes[number] = outcome

    def has_turned(self, losses: list[float]) -> bool:
        """Whether a path that the run has laid may end after these held-out losses."""
        span = self._journal.span
        if span is None or span.strengths(self._solver.settings)[len(losses) - 1] > span.felt:
            return False
        return selection.has_turned(losses)

    def landmarks(self) -> tuple[int, int]:
        """The positions of the first guess, and of the span's `felt`."""
        span = self._journal.span
        assert span
        tried = np.log(span.strengths(self._solver.settings))
        marks = np.log([min(self._guess, span.first), span.felt])
        guess, felt = np.abs(tried[:, None] - marks).argmin(axis=0).tolist()
        return guess, felt

    def solve_folds(self, positions: list[int], folds: int | None) -> dict[int, np.ndarray]:
        """For each position: Σ s·loss and Σ s on each of the first folds, or of all."""
        folds = folds or self._solver.effort.folds
        sums = {position: np.zeros((2, folds)) for position in positions}
        for index, (task, _) in enumerate(self._tasks[: self._first_whole]):
            for position in positions if (task.fold or 0) < folds else ():
                found = self._ensure(index, position)
                sums[position][0, task.fold] += found.held_out_loss
                sums[position][1, task.fold] = found.held_out_weight
        return sums

    def solve_whole(self, position: int, tol: float | None = None) -> list[tuple[Solve, Outcome]]:
        """One penalty on all rows."""
        for index in range(self._first_whole, len(self._tasks)):
            self._ensure(index, position, tol)
        return self.results(position)

    def results(self, position: int) -> list[tuple[Solve, Outcome]]:
        """Those that a penalty has so far. A fold's comes without its point."""
        found = []
        for index, (task, _) in enumerate(self._tasks):
            if outcome := self._journal.outcomes.get(index * self._length + position):
                outcome = outcome if task.fold is None else replace(outcome, point=None)
                found.append((self._solve_at(index, position), outcome))
        return found

    def run(self) -> Iterator[list[tuple[Solve, Outcome]]]:
        """Each penalty's outcomes, as soon as it has them all. The caller may stop at any.

        Their points are in the solver's columns. A fold's point is not kept.
        """
        reach = self._run_folds() if self._first_whole else self._length
        may_stop = self._journal.span is not None and not self._first_whole
        stride = _AT_A_TIME if may_stop else reach
        for first in range(0, reach, stride):
            for index in range(self._first_whole, len(self._tasks)):
                for position in range(first, min(first + stride, reach)):
                    self._ensure(index, position)
                    if index == len(self._tasks) - 1:
                        yield self.results(position)
                if index < len(self._tasks) - 1:
                    self._note(index)

    def _run_folds(self) -> int:
        """Returns how many penalties they have been through.

        Changing the task is dear. So the first one goes on until its own loss has turned, the
        others follow as far, and only if their sum has not turned do all go further.
        """
        reach = 0
        while reach < self._length and not (reach and self._have_turned(self._first_whole, reach)):
            first, reach = reach, self._length
            for index in range(self._first_whole):
                for position in range(first, reach):
                    self._ensure(index, position)
                    is_far = not index and position + 1 >= first + selection.TURN
                    if is_far and self._have_turned(1, position + 1):
                        reach = position + 1
                        break
                self._note(index)
        return reach

    def _note(self, index: int) -> None:
        """Of many outputs, only some get a line."""
        solve = self._solve_at(index, 0)
        if (solve.output + 1) % math.ceil(len(self._solver.tasks(None)) / _MOST_NOTED) == 0:
            self._progress.note_task(self._place(solve))

    def _have_turned(self, tasks: int, reach: int) -> bool:
        if self._journal.span is None:
            return False
        outcomes, firsts = self._journal.outcomes, range(0, tasks * self._length, self._length)
        sums = [sum(outcomes[first + k].held_out_loss for first in firsts) for k in range(reach)]
        return self.has_turned(sums)

    def _solve_at(self, index: int, position: int) -> Solve:
        return Solve(*self._tasks[index], position)

    def _ensure(self, index: int, position: int, tol: float | None = None) -> Outcome:
        number, solve = index * self._length + position, self._solve_at(index, position)
        settings = self._solver.settings
        if tol is None:
            tol = settings.tol if solve.task.fold is None else self._solver.effort.tol
        if not self._stands(number, tol) and (number, tol) not in self._shared:
            penalty = self._solver.penalties[position]
            if block := self._solver.block_of(solve.task, solve.output, penalty):
                self._solve_together(index - solve.output, block, position, tol)
        if not self._stands(number, tol):
            start = self._start(index, solve)
            cold = start or Start(
                self._solver.cold_start(solve.task, self._solver.penalties[position])
            )
            self._solve(number, solve, cold, tol)
        return self._journal.outcomes[number]

    def _stands(self, number: int, tol: float) -> bool:
        known = self._journal.outcomes.get(number)
        return bool(known and known.stands(tol, self._solver.settings.max_rounds))

    def _solve_together(self, first: int, block: range, position: int, tol: float) -> None:
        """`first` is the index of the fold's first task. An output that is done stays as it is."""
        solver, journal = self._solver, self._journal
        solves = [self._solve_at(first + output, position) for output in block]
        numbers = [(first + output) * self._length + position for output in block]
        starts = [self._start(first + solve.output, solve) for solve in solves]
        wanted = [k for k, number in enumerate(numbers) if not self._stands(number, tol)]
        self._shared.update((number, tol) for number in numbers)

        def noted(k: int, now: Solution, reason: Reason | None) -> Outcome:
            earlier = start.rounds if (start := starts[k]) else 0
            state = earlier + now.rounds, now.objective, now.gap, now.point, now.notes
            return Outcome(reason, *state, tol, solver.settings.max_rounds)

        def report(found: list[Solution]) -> None:
            journal.record({numbers[k]: noted(k, found[k], None) for k in wanted})
            objective, gap = sum(x.objective for x in found), sum(x.gap or 0 for x in found)
            rounds = max(x.rounds for x in found)
            self._progress.countdown.note_round(rounds, gap, tol * objective, len(wanted))
            self._log(solves[0], replace(found[0], rounds=rounds, objective=objective, gap=gap))

        fold, points = solves[0].task.fold, [x.point if x else None for x in starts]
        found, held_out = solver.solve_together(
            fold, block, solver.penalties[position], points, report, tol
        )
        outcomes = {numbers[k]: noted(k, found[k], found[k].reason) for k in wanted}
        if held_out:
            losses, weight = held_out
            for k in wanted:
                outcomes[numbers[k]] = replace(
                    outcomes[numbers[k]], held_out_loss=float(losses[k]), held_out_weight=weight
                )
                self._let_go(numbers[k], solves[k])
        journal.record(outcomes)
        self._progress.countdown.note_end(len(wanted))

    def _nearest(self, index: int, position: int) -> Vector | None:
        """A task's solution for the nearest penalty, which on a path is an earlier one."""
        outcomes, first = self._journal.outcomes, index * self._length
        others = range(self._length if self._solver.effort.strides else position)
        for other in sorted(others, key=lambda other: abs(other - position)):
            if (known := outcomes.get(first + other)) and known.point:
                return known.point
        return None

    def _start(self, index: int, solve: Solve) -> Start | None:
        """None where nothing is known yet."""
        solver, init, position = self._solver, self._init, solve.position
        if (own := self._journal.outcomes.get(index * self._length + position)) and own.point:
            return Start(own.point, own.rounds, own.notes)
        point = self._nearest(index, position)
        if solve.task.fold is not None and solver.effort.tol > solver.settings.tol:
            init = None  # it may have learnt the held-out rows, and a loose solve would keep that
        elif not (point or init) and solve.task.fold is None and solver.effort.strides:
            point = self._nearest(solve.output, position)  # the first fold's
        if point or init is None:
            return Start(point) if point else None
        rows = slice(solve.output, solve.output + solve.task.outputs)
        kept, point = init
        present = solver.targets.present
        coef, intercept = point.coef[present][rows], point.intercept[present][rows]
        return Start(
            solver.columns.inward(Vector(coef, intercept * solve.task.has_intercept), kept)
        )

    def _let_go(self, number: int, solve: Solve) -> None:
        """Of a fold's points that no later solve will start from."""
        outcomes, first = self._journal.outcomes, number - solve.position
        reach = STRIDE if self._solver.effort.strides else 0
        for other in range(first, first + self._length):
            if abs(other - number) > reach and other in outcomes and outcomes[other].point:
                outcomes[other] = replace(outcomes[other], point=None)

    def _solve(self, number: int, solve: Solve, start: Start, tol: float) -> None:
        solver, task, journal = self._solver, solve.task, self._journal
        penalty, limits = solver.penalties[solve.position], (tol, solver.settings.max_rounds)

        def noted(now: Solution, reason: Reason | None) -> Outcome:
            state = now.rounds, now.objective, now.gap, now.point, now.notes
            return Outcome(reason, *state, *limits)

        def report(now: Solution) -> None:
            if task.fold is not None and now.rounds == start.rounds:
                self._let_go(number, solve)
            journal.record({number: noted(now, None)})  # before the log says so
            self._progress.countdown.note_round(now.rounds, now.gap, tol * now.objective)
            self._log(solve, now)

        solution = solver.solve(task, penalty, start, report, tol)
        outcome = noted(solution, solution.reason)
        if task.fold is not None or (penalty.is_absent and task.loss.has_classes):
            is_separated, loss, weight = solver.assess(task, solution.point)
            outcome = replace(
                outcome, is_separated=is_separated, held_out_loss=loss, held_out_weight=weight
            )
        journal.record({number: outcome})
        self._progress.countdown.note_end()

    def _place(self, solve: Solve) -> dict[str, Any]:
        targets = self._solver.targets
        classes = targets.classes if targets.outputs is None else targets.outputs
        is_one_of_many = len(self._tasks) - self._first_whole > 1
        label = classes[solve.output].item() if classes is not None and is_one_of_many else None
        return {"fold": solve.task.fold, "class": label}

    def _log(self, solve: Solve, now: Solution) -> None:
        penalty = self._solver.penalties[solve.position]
        state = {"round": now.rounds, "step": now.step, "objective": now.objective, "gap": now.gap}
        place = {"l1": penalty.l1, "l2": penalty.l2, **self._place(solve)}
        self._progress.emit("round", **state, **place, **self._timer.lap())
