"""Finding a rank's columns, and numbering them. Each stage is shared among its threads."""

from dataclasses import replace

import numpy as np

from scope_mpi._base import quantiles
from scope_mpi._comm.team import Leader, Trade, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.passes.own import OwnColumns
from scope_mpi._solver.passes.spread.ids import Distinct, Union, cut, starts_by_class
from scope_mpi._solver.passes.spread.sharing import Sharing


class Census(Leader):
    """Each thread lists its own ids, and then merges all threads' lists in one range of ids."""

    def __init__(self, context: WorkerContext, examples: list[Examples]) -> None:
        self._context, self._examples = context, examples
        self._found: dict[int, Distinct] = dict(enumerate(context.together(self._list)))
        lists = [found.ids for found in self._found.values()]
        ranges = quantiles.even_edges(lists, len(lists), examples[0].rows.width)
        self._cuts = [ids.searchsorted(ranges).tolist() for ids in lists]
        self._unions: list[Union] = context.together(self._merge)
        self._edges = np.cumsum([0, *(len(union.ids) for union in self._unions)]).tolist()
        self.sharing: Sharing | None = None
        self.numbers: np.ndarray | None = None
        self.is_owned: np.ndarray | None = None
        """With other ranks: as `Sharing.meet` gives them. `settle` puts them in order."""

    def _list(self, thread: int) -> Distinct:
        own = self._examples[thread]
        return Distinct(own.indices(), own.rows.width, own.rows.owned, own.context.tick)

    def _merge(self, part: int) -> Union:
        pairs = [
            (x, slice(*cuts[part : part + 2]))
            for x, cuts in zip(self._found.values(), self._cuts, strict=True)
        ]
        return Union([x.ids[some] for x, some in pairs], [x.counts[some] for x, some in pairs])

    def _ids(self) -> np.ndarray:
        return np.concatenate([union.ids for union in self._unions])

    def sample(self, ranks: int) -> tuple[np.ndarray, int]:
        return quantiles.sample_of(self._ids(), ranks)

    def meet(self, ranges: np.ndarray) -> Trade:
        self.sharing = sharing = Sharing(self._context)
        counts = np.concatenate([union.counts for union in self._unions])
        self.numbers, counts, self.is_owned = yield from sharing.meet(self._ids(), counts, ranges)
        for union, own in zip(self._unions, cut(counts, self._edges), strict=True):
            union.counts = own

    def settle(self, gives_all: bool) -> tuple[np.ndarray, np.ndarray]:
        """Renumber the rows. Returns the rank's ids, and their counts over all rows, in its order.

        With `gives_all`, each thread takes the solver's numbers, and so has all its columns.
        """
        together, unions = self._context.together, self._unions
        sizes = np.array(together(lambda part: kernels.class_sizes(unions[part].counts)))
        starts = starts_by_class(sizes)
        ids, counts = np.empty(self._edges[-1], np.int32), np.empty(self._edges[-1])

        def place(part: int) -> tuple[np.ndarray, list[np.ndarray]]:
            union = unions[part]
            places = kernels.place_by_class(union.counts, starts[part])
            kernels.put(union.ids, places, ids)
            kernels.put(union.counts, places, counts)
            return places, union.for_lists(places)

        placed = together(place)
        self._unions.clear()
        if self.sharing and self.numbers is not None and self.is_owned is not None:
            places = np.concatenate([own for own, _ in placed])
            self.sharing.place(places)
            self.numbers = kernels.put(self.numbers, places, np.empty_like(self.numbers))
            self.is_owned[places] = self.is_owned.copy()

        def renumber(thread: int) -> None:
            places = np.concatenate([lists[thread] for _, lists in placed])
            found, own = self._found.pop(thread), OwnColumns(rank_numbers=self.numbers)
            numbers, width = places, len(places)
            if gives_all:
                numbers, own = own.outward(places), OwnColumns()
                width = self.sharing.width if self.sharing else len(ids)
            elif len(placed) > 1:
                numbers = _in_order(kernels.take(counts, places, np.empty(len(places))))
                own = replace(own, places=kernels.put(places, numbers, np.empty_like(places)))
            own_counts = kernels.put(found.counts, numbers, np.zeros(width, np.uint32))
            self._examples[thread].renumber(found.renumbered(numbers), own_counts, own)

        together(renumber)
        return ids, counts


def _in_order(counts: np.ndarray) -> np.ndarray:
    """Each column's place, if the frequent ones come first."""
    return kernels.place_by_class(counts, starts_by_class(kernels.class_sizes(counts)[None])[0])
