"""Collectives along the two trees, with each array in segments that follow each other closely.

The libraries' own non-blocking ones do not scale: Open MPI's `Ibcast` sends a whole array from the
root log₂ P times, and its `Igather` has the root receive from every rank.
"""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from mpi4py import MPI

from scope_mpi._comm.trees import Tree

Steps = Iterator[list[MPI.Request]]
"""A rank's part in a collective. It goes on once the requests that it has yielded are complete."""

_TAGS, _GATHERING = (2, 3), 4
_SHORTEST, _LONGEST = 1 << 14, 1 << 21  # bytes of a segment
_SEGMENTS_A_LEVEL = 16  # the first segment takes two segments' time for each level that it passes
_AHEAD = 2  # segments that a rank asks its children for, before it needs them
_UNDER_WAY = 4  # segments
_SLOTS = 2 * _AHEAD


class Relay:
    def __init__(self, comm: MPI.Intracomm, hosts: Sequence[str]) -> None:
        self._comm, self._rank = comm, comm.rank
        trees = Tree(hosts, 0), Tree(hosts, 1)
        self._parents = [tree.parents[self._rank] for tree in trees]
        self._children = [tree.children[self._rank] for tree in trees]
        self._count = _SEGMENTS_A_LEVEL * (len(set(hosts)) - 1).bit_length()
        self._count = self._count or 2 * (trees[0].depth - 1) or 1  # memory needs no fine grain
        self._scratch = [np.empty(0, np.uint8) for _ in trees]
        sizes = [len(trees[0].below(child)) for child in self._children[0]]
        self._edges = list(itertools.accumulate(sizes, initial=1))
        self._order = np.argsort(trees[0].below(self._rank))

    def _segments(self, array: np.ndarray) -> list[list[np.ndarray]]:
        """Each tree's."""
        flat = array.reshape(-1)
        size = min(max(array.nbytes // self._count, _SHORTEST), _LONGEST)
        count = -(-array.nbytes // size)
        count += count % 2 * (self._count > 1)
        edges = [len(flat) * k // count for k in range(count + 1)]
        segments = [flat[start:stop] for start, stop in itertools.pairwise(edges)]
        return [segments[::2], segments[1::2]]

    def broadcast(self, data: np.ndarray) -> list[Steps]:
        return [self._down(k, own) for k, own in enumerate(self._segments(data))]

    def _down(self, tree: int, segments: list[np.ndarray]) -> Steps:
        comm, tag, parent = self._comm, _TAGS[tree], self._parents[tree]
        coming = [[comm.Irecv(x, parent, tag)] if self._rank else [] for x in segments]
        return self._passed_on(zip(segments, coming, strict=True), self._children[tree], tag)

    def _passed_on(
        self, segments: Iterable[tuple[np.ndarray, list[MPI.Request]]], ranks: list[int], tag: int
    ) -> Steps:
        """Each goes once it has arrived. Unpaced, one tree would take the link from the other."""
        sending: deque[list[MPI.Request]] = deque()
        for segment, arrival in segments:
            yield arrival + (sending.popleft() if len(sending) == _UNDER_WAY else [])
            sending.append([self._comm.Issend(segment, rank, tag) for rank in ranks])
        yield from sending

    def sum(self, array: np.ndarray) -> list[Steps]:
        """The root's array becomes the sum of the others', which are left as they are."""
        return [self._up(k, own) for k, own in enumerate(self._segments(array)) if own]

    def _up(self, tree: int, segments: list[np.ndarray]) -> Steps:
        """The terms are added in one order, whenever they arrive, so the bits repeat."""
        comm, tag, parent = self._comm, _TAGS[tree], self._parents[tree]
        if not (children := self._children[tree]):
            yield from self._passed_on(((segment, []) for segment in segments), [parent], tag)
            return
        slots = self._slots(tree, min(len(segments), _SLOTS), max(segments, key=len))

        def ask(k: int) -> tuple[list[np.ndarray], list[MPI.Request]]:
            terms = list(slots[k % _SLOTS, :, : len(segments[k])])
            terms[0] = terms[0] if self._rank else segments[k]
            return terms, [
                comm.Irecv(x, rank, tag) for x, rank in zip(terms, children, strict=True)
            ]

        coming = deque(map(ask, range(min(_AHEAD, len(segments)))))
        sending: list[MPI.Request] = []
        for k, own in enumerate(segments):
            (total, *terms), arrivals = coming.popleft()
            yield arrivals
            for term in terms + [own] * (self._rank > 0):
                total += term
            if self._rank:
                sending.append(comm.Isend(total, parent, tag))
            if k + _AHEAD < len(segments):
                yield sending[: -(_SLOTS - _AHEAD)][-1:]  # that slot is needed again
                coming.append(ask(k + _AHEAD))
        yield sending[-_SLOTS:]

    def _slots(self, tree: int, count: int, longest: np.ndarray) -> np.ndarray:
        """slots × children × values. The memory is kept, since fresh pages are slow."""
        shape = count, len(self._children[tree]), len(longest)
        if len(self._scratch[tree]) < (size := shape[0] * shape[1] * longest.nbytes):
            self._scratch[tree] = np.empty(size, np.uint8)
        return np.ndarray(shape, longest.dtype, self._scratch[tree])

    def gather(self, own: np.ndarray, found: np.ndarray | None = None) -> Steps:
        """A few numbers from each rank, into the rows of the root's `found`."""
        comm, rows = self._comm, np.empty((self._edges[-1], len(own)), own.dtype)
        rows[0], ranges = own, zip(self._children[0], itertools.pairwise(self._edges), strict=True)
        yield [comm.Irecv(rows[start:stop], child, _GATHERING) for child, (start, stop) in ranges]
        if found is None:
            yield [comm.Isend(rows, self._parents[0], _GATHERING)]
        else:
            rows.take(self._order, axis=0, out=found)
