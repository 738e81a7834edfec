"""A rank's columns, and its copies of the vectors over them."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._base import quantiles
from scope_mpi._base.message import Message
from scope_mpi._comm.team import Leader, Trade, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.passes.own import OwnColumns
from scope_mpi._solver.passes.spread.census import Census

IDS, COUNTS = -1, -2
"""The keys of two arrays on every rank: the columns' numbers in the input, and their rows."""


@dataclass(frozen=True)
class Holding(Message):
    """The sizes of what one rank has."""

    columns: int
    owned: int
    threads_columns: int
    """Of all its threads together."""


class RankColumns(Leader):
    """The Master knows a vector by its key. Once a vector is complete, nothing writes to it."""

    def __init__(
        self, context: WorkerContext, census: Census, examples: list[Examples], gives_all: bool
    ) -> None:
        ids, counts = census.settle(gives_all)
        self.arrays: dict[int, np.ndarray] = {IDS: ids[None], COUNTS: counts[None]}
        self.width, self.is_owned, self._sharing = len(ids), census.is_owned, census.sharing
        self.own = OwnColumns(census.numbers)
        """The rank's, among the solver's."""
        self._spare: list[np.ndarray] = []
        self._lent: set[int] = set()
        self._threads_columns = sum(each.matrix.width for each in examples)
        self._places = [x.own.places for x in examples if x.own.places is not None]
        self._edges = [0, self.width]
        if self._places:  # a slice's work is in the threads' terms, and in its own arithmetic
            edges = quantiles.even_edges(self._places, context.threads, self.width)
            self._cuts = [own.searchsorted(edges) for own in self._places]
            self._edges = edges.tolist()

    def holding(self) -> Holding:
        owned = self.width if self.is_owned is None else int(np.count_nonzero(self.is_owned))
        return Holding(self.width, owned, self._threads_columns)

    # What the Master asks for.

    def make(self, key: int, rows: int, dtype: str, freed: list[int]) -> None:
        """Room for a vector. It takes that of one which is `freed`, since fresh pages are slow."""
        for old in freed:
            array = self.arrays.pop(old, None)
            self._spare += [] if array is None or old in self._lent else [array]
            self._lent.discard(old)
        alike = [k for k, x in enumerate(self._spare) if (len(x), x.dtype) == (rows, dtype)]
        self.arrays[key] = (
            self._spare.pop(alike[0]) if alike else np.empty((rows, self.width), dtype)
        )
        del self._spare[:-2]

    def receive(self, key: int, whole: np.ndarray | None) -> None:
        """None stands for zeros."""
        self.arrays[key][:] = 0 if whole is None else self.own.take(whole)

    def give(self, key: int) -> tuple[np.ndarray | None, np.ndarray]:
        """The solver's numbers of the columns that it owns, or None for all; and the entries."""
        if self.is_owned is None or self.own.numbers is None:
            self._lent.add(key)  # the Master may be in this process, and keep the array
            return None, self.arrays[key]
        return self.own.numbers[self.is_owned], self.arrays[key].compress(self.is_owned, axis=1)

    def entries(self, key: int, columns: np.ndarray) -> np.ndarray:
        """Its term of the entries in some of the solver's columns."""
        places, found = self.own.find(columns), np.zeros((len(self.arrays[key]), len(columns)))
        is_here = places >= 0
        if self.is_owned is not None:
            is_here[is_here] = self.is_owned[places[is_here]]
        found[:, is_here] = self.arrays[key][:, places[is_here]]
        return found

    def add_up(self, key: int) -> Trade:
        """Complete a sum of which each rank has its own rows' terms."""
        assert self._sharing
        return self._sharing.add_up(self.arrays[key])

    # What its threads do.

    def slice_of(self, thread: int) -> slice:
        return slice(*self._edges[thread : thread + 2])

    def take(self, thread: int, array: np.ndarray, out: np.ndarray) -> np.ndarray:
        """A thread's entries: in `out`, unless the array will do as it is."""
        if self._places:
            return kernels.take(array, self._places[thread], out)
        if (array.dtype, array.strides) != (out.dtype, out.strides):
            out[:] = array
            return out
        return array

    def term(self, thread: int, values: np.ndarray) -> "kernels.Addend | np.ndarray":
        """What `add` takes of a thread's values. It follows their later changes."""
        return (
            kernels.Addend(values, self._places[thread], self._cuts[thread])
            if self._places
            else values
        )

    def add(self, thread: int, terms: list, out: np.ndarray) -> None:
        """Set a thread's slice to the sum of all threads' terms."""
        if self._places:
            out[:, self.slice_of(thread)] = 0
            kernels.add_terms(terms, thread, out)
        else:
            out[:] = terms[0]
