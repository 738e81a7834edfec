"""A Worker's passes over its rows, for Cox regression."""

import numpy as np

from scope_mpi._comm.team import WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.gram import BlockColumns, GramWorker
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.survival.risks import RiskWorker, Running
from scope_mpi._solver.survival.slots import Spells


class CoxWorker(GramWorker, RiskWorker):
    """It has all of the solver's columns. Its sums of rows end with the sum of their factors."""

    def __init__(
        self, context: WorkerContext, worker: Worker, spells: Spells, total_weight: float, rows: str
    ) -> None:
        super().__init__(context, worker, total_weight, rows)
        self.weigh(spells, self._row_weights)
        self._copy: kernels.Matrix | None = None

    def focus(self, columns: np.ndarray) -> None:
        """Copy some columns of dense rows. Each is then a row of the copy."""
        self._copy = None
        if self._worker.rows:
            copies = self._worker.examples.copy_columns(columns)
            self._copy = kernels.Matrix([copies], self._worker.rows)
        self._copied = len(columns)

    def _times(self, coef: np.ndarray, shift: float, is_focused: bool = False) -> np.ndarray:
        found = np.full((1, self._worker.rows), shift)
        if not is_focused:
            self._worker.multiply_own(coef[None], np.array([shift]), found)
        elif self._copy:
            self._copy.add_rows((0, self._copy.block_starts[-1]), coef[None], found)
        return found[0]

    def _summed_rows(self, factors: np.ndarray, is_focused: bool = False) -> np.ndarray:
        sums = np.zeros((1, (self._copied if is_focused else self._worker.width) + 1))
        if not is_focused:
            for span in self._worker.examples.spans():
                self._worker.matrix.add_rows(span, factors[None], sums)
        elif self._copy:
            self._copy.multiply((0, self._copy.block_starts[-1]), factors[None], np.zeros(1), sums)
        sums[0, -1] = factors.sum()
        return sums[0]

    def count(self) -> int:
        return int(np.count_nonzero(self.weights))

    def event_rows(self) -> np.ndarray:
        """Over the events: Σ s·x, and then Σ s·offset."""
        sums, offsets = self._summed_rows(self.event_weights), self._worker.examples.offsets
        sums[-1] = 0.0 if offsets is None else kernels.dot(self.event_weights, offsets)
        return sums

    def risks_at(self, coef: np.ndarray, shift: float, is_focused: bool) -> np.ndarray:
        margins, offsets = self._times(coef, shift, is_focused), self._worker.examples.offsets
        return self.risk_sums(margins if offsets is None else margins + offsets)

    def take_hazards(self, table: np.ndarray) -> None:
        self.curvatures = self.sums.taken(table)[None]
        self._expected = self.curvatures[0] * self.weights

    def gradient(self, is_focused: bool) -> np.ndarray:
        return self._summed_rows(self._expected - self.event_weights, is_focused)

    def aim(self, step: np.ndarray, shift: float) -> np.ndarray:
        """The change of the `risk_sums` along a step."""
        self._changes = self._times(step, shift)
        return self.sums.summed(self._changes)

    def _bent(self, table: np.ndarray) -> np.ndarray:
        return self._expected * self._changes + self.weights * self.sums.taken(table)

    def curved(self, table: np.ndarray) -> np.ndarray:
        """The Hessian's product with that step, given the change of the hazards."""
        return self._summed_rows(self._bent(table))

    def scores_along(self, table: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Each row's term of the gradient along that step, with what it does to others' terms."""
        return self._bent(table) - self.event_weights * (self._changes - means[self.spells.exits])

    def take_bins(self, bins: np.ndarray, lacking: np.ndarray | None, step: int) -> None:
        """`bins` has each slot's, and −1 for the sink. They will be asked for `step` at a time.

        A row's first factor is its risk. Its second is that times what the table `lacking` says.
        """
        assert isinstance(self.sums, Running)
        spells, self._binned = self.spells, []
        for places, sign in ((spells.exits, 1), (spells.befores, -1)):
            if places is not None:
                factors = [sign * self.sums.risks]
                if lacking is not None:
                    spared = lacking[spells.ties] if sign > 0 and spells.ties is not None else 0
                    factors.append(factors[0] * (lacking[places] - spared))
                ranges, groups = np.divmod(bins[places], np.int32(step))
                ranges = (ranges + 1).astype(np.min_scalar_type(len(bins) // step + 1))
                edges = np.cumsum(np.bincount(ranges, minlength=bins.max() // step + 2))
                order = np.argsort(ranges, kind="stable")
                self._binned.append((np.split(order, edges)[1:], groups, np.column_stack(factors)))

    def bin_sums(self, on: BlockColumns, index: int, shape: tuple[int, int]) -> np.ndarray:
        """For each factor, and each bin of a range: Σ factor·x over the rows that leave in it."""
        block, sums = on.rows_of(self._worker), np.zeros((*shape, on.size))
        for span in self._worker.examples.spans():
            own = self._worker.matrix.rows_of(span)
            for ranges, groups, factors in self._binned:
                rows = ranges[index][slice(*ranges[index].searchsorted([own.start, own.stop]))]
                block.add_to_groups(rows, groups.take(rows), factors.take(rows, axis=0), sums)
        return sums
