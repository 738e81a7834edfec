"""The columns that several ranks have.

The ids are cut into ranges, and each rank keeps the directory of one. It learns who has each
column there, numbers the columns, and from then on adds up the ranks' terms of the shared ones.
So every link carries about what its own rank shares, and the Master's carries none of it.
"""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from scope_mpi._comm.team import Trade, WorkerContext
from scope_mpi._kernels import kernels
from scope_mpi._solver.passes.spread.ids import Union, cut, starts_by_class

_PRIVATE, _FIRST, _LATER = range(3)  # what a column is to a rank: of its sharers, the first owns it

_Swap = Generator[tuple[list[np.ndarray], list[np.ndarray]], None, np.ndarray]


def _swapped(values: np.ndarray, edges: np.ndarray, their_edges: np.ndarray) -> _Swap:
    """Each rank gets a part of the values. Returns the parts that they send in their turn."""
    theirs = np.empty((their_edges[-1], *values.shape[1:]), values.dtype)
    yield cut(values, edges.tolist()), cut(theirs, their_edges.tolist())
    return theirs


def _edges_among(is_kept: np.ndarray, edges: np.ndarray) -> np.ndarray:
    return np.cumsum([0, *map(np.count_nonzero, cut(is_kept, edges.tolist()))])


class Sharing:
    """One rank's side. `meet` comes first, and then `place`."""

    def __init__(self, context: WorkerContext) -> None:
        self._rank, self._threads = context.index // context.threads, context.threads
        self._together: Callable[[Callable[[int], Any]], list[Any]] = context.together
        self._buffers: dict[str, np.ndarray] = {}

    def meet(
        self, ids: np.ndarray, counts: np.ndarray, ranges: np.ndarray
    ) -> Generator[Any, None, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each of its ids: the solver's number, all ranks' count, and whether it owns it."""
        edges, each = ids.searchsorted(ranges), np.arange(len(ranges))
        their_edges = np.cumsum([0, *(yield from _swapped(np.diff(edges), each, each))])
        theirs = yield from _swapped(ids, edges, their_edges)
        weights = yield from _swapped(counts, edges, their_edges)
        union = Union(cut(theirs, their_edges.tolist()), cut(weights, their_edges.tolist()))
        del theirs, weights
        own_sizes = np.tile(kernels.class_sizes(union.counts), (len(each) - 1, 1))
        sizes = yield from _swapped(own_sizes, each, each)
        self.width = int(sizes.sum())
        """Of the solver."""
        numbers = kernels.place_by_class(union.counts, starts_by_class(sizes)[self._rank])
        kinds = self._keep_directory(union, their_edges)
        numbers = yield from _swapped(union.for_entries(numbers), their_edges, edges)
        counts = yield from _swapped(union.for_entries(union.counts), their_edges, edges)
        kinds = yield from _swapped(kinds, their_edges, edges)
        self._shared = np.flatnonzero(kinds != _PRIVATE)
        self._edges = _edges_among(kinds != _PRIVATE, edges)
        return numbers, counts, kinds != _LATER

    def _keep_directory(self, union: Union, their_edges: np.ndarray) -> np.ndarray:
        """Returns what each column that a rank has sent is to that rank."""
        is_shared = union.sharers > 1
        self._size = int(np.count_nonzero(is_shared))
        slots = union.for_entries(np.where(is_shared, is_shared.cumsum() - 1, -1).astype(np.int32))
        self._slots, self._their_edges = slots[slots >= 0], _edges_among(slots >= 0, their_edges)
        self._parts = (self._size * np.arange(self._threads + 1) // self._threads).astype(np.int32)
        self._by_rank = cut(self._slots, self._their_edges.tolist())
        self._cuts = [own.searchsorted(self._parts) for own in self._by_rank]
        kinds, seen, found = (
            np.zeros(len(slots), np.uint8),
            np.full(self._size, _FIRST, np.uint8),
            [],
        )
        for own in self._by_rank:
            found.append(seen[own])
            seen[own] = _LATER
        kinds[slots >= 0] = np.concatenate(found)
        return kinds

    def place(self, places: np.ndarray) -> None:
        """The rank's number of each of its ids."""
        self._shared = places[self._shared]

    def _buffer(self, name: str, length: int, like: np.ndarray) -> np.ndarray:
        """Columns × outputs. The memory is kept, since fresh pages are slow."""
        size = length * len(like) * like.itemsize
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = np.empty(size, np.uint8)
        return np.ndarray((length, len(like)), like.dtype, self._buffers[name])

    def _in_slices(self, length: int, job: Callable[[slice], Any]) -> None:
        count = self._threads
        self._together(lambda k: job(slice(length * k // count, length * (k + 1) // count)))

    def add_up(self, vector: np.ndarray) -> Trade:
        """Replace its shared entries by the sums of all ranks', which are added in one order."""
        shared, slots = self._shared, self._slots
        ours, theirs = (
            self._buffer("ours", len(shared), vector),
            self._buffer("theirs", len(slots), vector),
        )
        sums = self._buffer("sums", self._size, vector)
        parts = cut(ours, self._edges.tolist()), cut(theirs, self._their_edges.tolist())
        self._in_slices(len(shared), lambda some: kernels.take(vector, shared[some], ours[some].T))
        yield parts
        terms = [
            kernels.Addend(values.T, own, cuts)
            for values, own, cuts in zip(parts[1], self._by_rank, self._cuts, strict=True)
        ]

        def add_part(part: int) -> None:
            sums[self._parts[part] : self._parts[part + 1]] = 0
            kernels.add_terms(terms, part, sums.T)

        self._together(add_part)
        self._in_slices(len(slots), lambda some: kernels.take(sums.T, slots[some], theirs[some].T))
        yield parts[1], parts[0]
        self._in_slices(len(shared), lambda some: kernels.put(ours[some].T, shared[some], vector))
