"""Dropping the rows that an absorbed level fits exactly, and so tell nothing of other terms.

A singleton is a level's only row. A level is separated if its labels are all at one end, as where
it has no event, since its effect is then infinite. Dropping either may leave more of both.
"""

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Served, Team, WorkerContext
from scope_mpi._solver.terms.parts import Parts
from scope_mpi._solver.terms.worker import TermWorker

_FAR = 20.0  # the score that stands for an infinite one: e^−20 is 2e-9
_ROUNDING = 1e-6  # of a row: counts need not be whole, so what is left of a sum may not be 0


class Pruner(Served):
    def __init__(self, context: WorkerContext, worker: TermWorker) -> None:
        self._worker, self._parts, loss = worker, worker.parts, worker.task.loss
        self._dropped: list[tuple[int, np.ndarray]] = []
        """An effect and its rows, for each call of `drop`."""
        self._marks = [worker.copies()]
        if loss.link.has_asymptote:
            self._marks.append(self._marks[0] * (worker.targets > 0))
        if loss.has_classes:
            self._marks.append(self._marks[0] * (worker.targets <= 0))

    def _codes(self, effect: int, rows: np.ndarray | slice) -> np.ndarray:
        """A row that lacks this effect's level has the one after the last."""
        own, table = self._parts.of_effect(effect), self._worker.rows
        codes = table.codes[rows, effect] - own.start
        if table.amounts is None:
            return codes
        return np.where(table.amounts[rows, effect] == 0, own.stop - own.start, codes)

    def _tally(self, rows: np.ndarray | slice) -> np.ndarray:
        sums = np.zeros((len(self._marks), self._parts.levels))
        for effect in self._parts.absorbed:
            codes = self._codes(effect, rows).astype(np.intp)
            for marks, out in zip(self._marks, sums[:, self._parts.of_effect(effect)], strict=True):
                out[:] = np.bincount(codes, marks[rows], len(out) + 1)[:-1]
        return sums

    def tally(self) -> np.ndarray:
        """For each level: its rows; those with a label above the least; and below the greatest."""
        return self._tally(slice(None))

    def drop(self, effect: int, is_dropped: np.ndarray) -> np.ndarray:
        """The rows of these levels of one effect. Returns their `tally`, and how many they are."""
        weights, codes = self._worker.weights, self._codes(effect, slice(None))
        rows = np.flatnonzero(np.append(is_dropped, False).take(codes))
        rows = rows[weights[rows] > 0]
        weights[rows] = 0
        self._dropped.append((effect, rows))
        return np.append(self._tally(rows), len(rows))

    def score_dropped(self, point: np.ndarray) -> None:
        worker, loss = self._worker, self._worker.task.loss
        wanted = worker.targets * (_FAR if loss.has_classes else 1)
        if loss.takes_exposure:
            wanted = np.log(wanted, out=np.full(len(wanted), -_FAR), where=wanted > 0)
        self._short = wanted - worker.scores(point)

    def shortfalls(self) -> np.ndarray:
        """For the levels of the last `drop`: their rows, and Σ (label's score − score)."""
        effect, rows = self._dropped[-1]
        own, codes = self._parts.of_effect(effect), self._codes(effect, rows)
        size = own.stop - own.start
        return np.array([np.bincount(codes, x, size) for x in (None, self._short[rows])], float)

    def restore(self, effects: np.ndarray) -> None:
        """Give those levels their effects, which the rows that were dropped before may have too."""
        effect, _ = self._dropped.pop()
        rows = np.concatenate([np.zeros(0, np.intp), *(own for _, own in self._dropped)])
        self._short[rows] -= np.append(effects, 0)[self._codes(effect, rows)]


class Pruning:
    """Making one drops the rows, by setting their weights to 0."""

    def __init__(self, team: Team, workers: Handle, parts: Parts, marks: int) -> None:
        """`marks` is how many numbers `Pruner.tally` has for a level."""
        self._team, self._parts, self._effects = team, parts, list[int]()
        self.singletons = self.separated = 0
        self.is_kept = np.ones(parts.levels, bool)
        """For each level."""
        if not parts.absorbed:
            return
        self._pruners = team.create(Pruner, workers)
        sums = team.sum(self._pruners, Pruner.tally, out=np.empty((marks, parts.levels)))
        while count := self._drop_all(sums):
            self.singletons += count
        self.separated = self._drop_all(sums, are_separated=True)
        while count := self._drop_all(sums) + self._drop_all(sums, are_separated=True):
            self.separated += count
        for effect in parts.absorbed:
            self.is_kept[parts.of_effect(effect)] = sums[0, parts.of_effect(effect)] > _ROUNDING
        if self._effects and not self.is_kept[parts.of_effect(parts.absorbed[0])].any():
            raise InputError(
                "no row is left: each is the only one of an absorbed level, or has the same label "
                "as all others of such a level"
            )

    def _drop_all(self, sums: np.ndarray, are_separated: bool = False) -> int:
        """The singletons, or the separated levels, of each effect in turn. It updates the sums."""
        count = 0
        for effect in self._parts.absorbed:
            rows, *others = sums[:, self._parts.of_effect(effect)]
            is_due = np.any(np.less(others, _ROUNDING), axis=0) if are_separated else rows < 1.5
            if (is_dropped := is_due & (rows > _ROUNDING)).any():
                out = np.empty(sums.size + 1)
                self._team.sum(self._pruners, Pruner.drop, effect, is_dropped, out=out)
                sums -= out[:-1].reshape(sums.shape)
                self._effects.append(effect)
                count += int(out[-1])
        return count

    def restored(self, point: np.ndarray) -> np.ndarray:
        """The levels of a point in the Workers' columns, where the dropped ones fit their rows."""
        team, levels = self._team, point[self._parts.block :].copy()
        if self._effects:
            team.post(self._pruners, Pruner.score_dropped, point)
        for effect in reversed(self._effects):
            own = levels[self._parts.of_effect(effect)]
            rows, short = team.sum(self._pruners, Pruner.shortfalls, out=np.empty((2, len(own))))
            own += (effects := short / np.maximum(rows, 1))
            team.post(self._pruners, Pruner.restore, effects)
        return levels
