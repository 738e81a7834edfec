"""The distinct ids among some lists. An id is the input's number of a column."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from scope_mpi._kernels import kernels

_PLACES_AN_ENTRY = 2  # a plain table is faster than a hash table, unless it is mostly empty
_ENTRIES_AN_ID, _FIRST_IDS = 4, 1 << 22  # a guess, from which a hash table grows


class Distinct:
    """Its time and its memory follow the lists, however large the ids are."""

    def __init__(
        self,
        lists: Sequence[np.ndarray],
        stop: int,
        may_overwrite: bool,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        """The lists are int32, and below `stop`."""
        self._tick, entries = tick, sum(map(len, lists))
        self._outs = [own if may_overwrite else np.empty_like(own) for own in lists]
        if stop <= _PLACES_AN_ENTRY * entries:
            self._marked, counts = lists, np.zeros(stop, np.uint32)
            for own in lists:
                kernels.count_columns(own, counts)
                tick()
            self.ids = self._marks = np.flatnonzero(counts > 0).astype(np.int32)
        else:
            self._marked, table = (
                self._outs,
                kernels.IdTable(min(entries // _ENTRIES_AN_ID, _FIRST_IDS)),
            )
            for own, out in zip(lists, self._outs, strict=True):
                table.add(own, out)
                tick()
            counts, keys = table.counts[: table.size], table.ids[: table.size].astype(np.int64)
            del table
            keys <<= 32
            keys |= np.arange(len(keys), dtype=np.int32)
            keys.sort()
            self._marks = keys.astype(np.int32)
            self.ids = np.right_shift(keys, 32, out=keys).astype(np.int32)
        self.counts = kernels.take(counts, self._marks, np.empty(len(self.ids), np.uint32))
        """How often each of the `ids`, which rise, occurs."""
        self._numbers = counts.view(np.int32)

    def renumbered(self, numbers: np.ndarray) -> list[np.ndarray]:
        """The lists, with each of the `ids` replaced by its entry of `numbers`. Call it once."""
        kernels.put(numbers, self._marks, self._numbers)
        for marked, out in zip(self._marked, self._outs, strict=True):
            kernels.renumber(marked, self._numbers, out)
            self._tick()
        return self._outs


class Union:
    """Of several rising lists of ids, each with a count."""

    def __init__(self, lists: Sequence[np.ndarray], counts: Sequence[np.ndarray]) -> None:
        self._edges = np.cumsum([0, *map(len, lists)]).tolist()
        self._places: np.ndarray | None = None
        if len(lists) == 1:
            self.ids, self.counts = lists[0], counts[0].astype(np.float64)
            return
        joined = np.concatenate(lists)
        first = joined.min() if len(joined) else 0
        joined -= first
        found = Distinct([joined], int(joined.max(initial=-1)) + 1, may_overwrite=True)
        (self._places,) = found.renumbered(np.arange(len(found.ids), dtype=np.int32))
        self.ids, self.sharers = found.ids + first, found.counts
        self.counts = np.zeros(len(self.ids))
        weights, cuts = np.concatenate(counts, dtype=np.float64), np.array([0, len(joined)])
        kernels.add_terms([kernels.Addend(weights, self._places, cuts)], 0, self.counts)

    def for_entries(self, values: np.ndarray) -> np.ndarray:
        """From a value for each of its ids, one for each entry of the lists."""
        if self._places is None:
            return values
        return kernels.take(values, self._places, np.empty(len(self._places), values.dtype))

    def for_lists(self, values: np.ndarray) -> list[np.ndarray]:
        """The same, list by list."""
        return cut(self.for_entries(values), self._edges)


def cut(values: np.ndarray, edges: Sequence[int]) -> list[np.ndarray]:
    return [values[start:stop] for start, stop in pairwise(edges)]


def starts_by_class(sizes: np.ndarray) -> np.ndarray:
    """Where each part's columns of each class begin, if all go by class and then by part."""
    return (sizes.T.cumsum().reshape(sizes.T.shape) - sizes.T).T
