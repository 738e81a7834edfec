"""The models that a run makes, and which of them it keeps."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from scope_mpi._model.fitted import Fitted
from scope_mpi._run import assembly, selection
from scope_mpi._run.assembly import Results
from scope_mpi._run.journal import Choice, Journal
from scope_mpi._run.path import PathRunner
from scope_mpi._run.progress import Progress
from scope_mpi._run.search import Search
from scope_mpi._solver.certificate.stopping import Reason
from scope_mpi._solver.solver import Solver


@dataclass(frozen=True)
class Kept:
    model: Fitted
    """It may be narrowed, and has no `path` yet."""
    results: Results
    path: list[Fitted]
    """Every penalty's model, the kept one too."""
    place: int
    doubts: int
    """How many penalties were measured so badly that another might have been kept."""


class Candidates:
    def __init__(
        self,
        solver: Solver,
        runner: PathRunner,
        progress: Progress,
        assemble: Callable[[Results], Fitted],
        validate: Callable[[Fitted], float] | None,
    ) -> None:
        """`validate` gives a model's mean loss on the validation rows."""
        self._solver, self._runner, self._progress = solver, runner, progress
        self._assemble, self._validate = assemble, validate

    def _model(self, results: Results) -> Fitted:
        model = self._assemble(results)
        return replace(model, held_out_loss=self._validate(model)) if self._validate else model

    def _search(self) -> Choice:
        def validate(position: int) -> float:
            return self._model(self._runner.results(position)).held_out_loss or 0.0

        return Search(self._solver, self._runner, self._progress, self._validate and validate).run()

    def _doubts(self, kept: int, losses: dict[int, float]) -> int:
        solver, gaps = self._solver, dict[int, float]()
        for position in losses:
            for solve, found in self._runner.results(position):
                ranks = solve.task.fold is not None or not solver.effort.folds
                if ranks and found.reason not in (Reason.CONVERGED, Reason.ROUNDING):
                    gap = math.inf if found.gap is None else found.gap / (found.objective or 1)
                    gaps[position] = max(gaps.get(position, 0.0), gap)
        if len(losses) < 2 or not solver.settings.tol:
            return 0
        nearest = min(losses, key=lambda position: abs(position - kept))
        return len(selection.could_change(nearest, losses, gaps, solver.penalties))

    def by_default(self, journal: Journal) -> Kept:
        """One model, whose penalty a search has chosen."""
        solver, progress, choice, doubts = self._solver, self._progress, journal.choice, 0
        if choice is None:
            choice = self._search()
            doubts = self._doubts(choice.position, {k: loss for k, loss, _ in choice.curve})
            journal.choice = None if doubts else choice
        progress.is_path = False
        results = self._runner.solve_whole(choice.position)
        model = assembly.with_choice(self._model(results), solver, choice)
        rows: dict[int, dict[str, Any]] = {
            k: selection.trial_row(solver.penalties[k].l2, loss, error)
            for k, loss, error in choice.curve
        }
        rows = dict(sorted((rows | {choice.position: selection.row(model)}).items()))
        progress.log("path", penalties=list(rows.values()), kept=[*rows].index(choice.position))
        progress.choice = f". Chose l2 = {model.l2:.3g} {choice.how}"
        return Kept(model, results, [], 0, doubts)

    def _path(self) -> Iterable[Results]:
        if not self._solver.effort.strides:
            return self._runner.run()
        return (self._runner.solve_whole(position) for position, *_ in self._search().curve)

    def along_path(self) -> Kept:
        """A model for each penalty that was given, or that `auto` tries."""
        solver, progress, settings = self._solver, self._progress, self._solver.settings
        by_penalty, models, held_out = [], [], []
        for results in self._path():
            model = self._model(results)
            progress.note_penalty(selection.row(model), model.rounds)
            by_penalty.append(results)
            models.append(model)
            held_out.append(model.held_out_loss or 0.0)
            if self._validate and not solver.effort.strides and self._runner.has_turned(held_out):
                break
        kept, doubts = selection.choose(models, settings), 0
        if len(models) > 1 or models[0].held_out_loss is not None:
            progress.emit("path", penalties=list(map(selection.row, models)), kept=kept)
        if models[0].held_out_loss is not None:
            positions = [results[0][0].position for results in by_penalty]
            doubts = self._doubts(positions[kept], dict(zip(positions, held_out, strict=True)))
        reasons = [found.reason for results in by_penalty for _, found in results]
        short = sum(reason is not Reason.CONVERGED for reason in reasons)
        if short and settings.tol and len(reasons) > 1:
            progress.warn(f"{short} of the {len(reasons)} solves did not converge")
        if not doubts:
            selection.warn_of_edge(models, kept, settings, progress)
        return Kept(models[kept], by_penalty[kept], models, kept, doubts)
