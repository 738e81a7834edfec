"""The Workers of one rank, one on each thread. They share a request, and give one sum."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from scope_mpi._base.errors import Changed
from scope_mpi._base.pool import Pool
from scope_mpi._base.quantiles import even_edges
from scope_mpi._comm.team import Common, Joinable, Leader, Request, Scattered, Trade, WorkerContext
from scope_mpi._kernels import kernels, mappings

_WORTH_SHARING = 1 << 17  # additions
_IN_CACHE = 1 << 15  # entries of a sum


def _add_up(terms: Sequence[np.ndarray], total: np.ndarray, start: int, stop: int) -> None:
    """Two or more flat terms, always in their order."""
    step = _IN_CACHE if len(terms) > 2 else stop + 1
    for first in range(start, stop, step):
        some = slice(first, min(first + step, stop))
        np.add(terms[0][some], terms[1][some], out=total[some])
        for term in terms[2:]:
            total[some] += term[some]


class Crew:
    def __init__(self, rank: int, ranks: int, tick: Callable[[], None], own: Any) -> None:
        """`rank` counts from the first Worker's."""
        self._rank, self._ranks, self._tick, self._own = rank, ranks, tick, own
        self._pool = Pool(1, tick)
        self.contexts = [WorkerContext(rank, ranks, tick, own)]

    def close(self) -> None:
        self._pool.close()
        for context in self.contexts:
            context.objects.clear()

    def resize(self, threads: int) -> None:
        """With fewer, neighbours become one Worker. Only `Common` and `Joinable` objects stay."""
        if threads == self._pool.size:
            return
        self._pool.close()
        self._pool, before = Pool(threads, self._tick), self.contexts
        run, self.contexts, first = math.ceil(len(before) / threads), [], before[0].objects
        for thread in range(threads):
            group = before[thread * run : (thread + 1) * run]
            context = _joined(group) if group else WorkerContext(0, 0, self._tick, self._own)
            context.index, context.count = self._rank * threads + thread, self._ranks * threads
            context.threads, context.tick = threads, partial(self._pool.tick, thread)
            context.together = self._pool.run
            self.contexts.append(context)
        for number in [n for n, x in first.items() if isinstance(x, Common)]:
            self._share(first, number)

    def perform(self, requests: list[Request]) -> list[Any]:
        """Each Worker's last answer. All finish one request before any begins the next."""
        try:
            return [self._perform(request) for request in requests][-1]
        finally:
            if path := mappings.lost():  # whatever came of the request, it came from zeros
                raise Changed(path, "was cut short, or its disk failed,")

    def trade(self, request: Request) -> Trade:
        return self.contexts[0].perform(request, self.contexts)

    def _perform(self, request: Request) -> list[Any]:
        contexts = self.contexts
        if isinstance(request.action, type) and issubclass(request.action, Common):
            contexts[0].perform(request, contexts)
            self._share(contexts[0].objects, request.target)
            return [None] * len(contexts)
        if request.action is None:  # not worth waking the threads
            return [context.perform(request, contexts) for context in contexts]
        if isinstance(contexts[0].objects.get(request.target), Leader):
            return [contexts[0].perform(request, contexts)]
        return self._pool.run(lambda thread: contexts[thread].perform(request, contexts))

    def _share(self, objects: dict[int, Any], number: int) -> None:
        for context in self.contexts:
            context.objects[number] = objects[number]

    def sum(self, answers: list[Any], total: np.ndarray) -> np.ndarray:
        """Into a flat array. Each thread adds up a slice of a large one."""
        if isinstance(answers[0], Scattered):
            return self._sum_scattered(answers, total)
        terms, threads = [answer.reshape(total.shape) for answer in answers], len(answers)
        if threads == 1:
            total[:] = terms[0]
        elif total.size * threads < _WORTH_SHARING:
            _add_up(terms, total, 0, total.size)
        else:
            edges = [total.size * k // threads for k in range(threads + 1)]
            self._pool.run(lambda thread: _add_up(terms, total, *edges[thread : thread + 2]))
        return total

    def _sum_scattered(self, answers: list[Scattered], total: np.ndarray) -> np.ndarray:
        rows, parts = answers[0].rows, self._pool.size
        tails = [answer.values[rows * len(answer.places) :] for answer in answers]
        end = total.size - len(tails[0])
        sums, total[end:] = total[:end].reshape(rows, -1), np.sum(tails, axis=0)
        edges = even_edges([answer.places for answer in answers], parts, sums.shape[1])
        terms = [
            kernels.Addend(
                x.values[: rows * len(x.places)].reshape(rows, -1),
                x.places,
                x.places.searchsorted(edges),
            )
            for x in answers
        ]

        def add_part(part: int) -> None:
            sums[:, edges[part] : edges[part + 1]] = 0
            kernels.add_terms(terms, part, sums)

        self._pool.run(add_part)
        return total


def _joined(group: list[WorkerContext]) -> WorkerContext:
    first, *later = group
    first.objects = {n: x for n, x in first.objects.items() if isinstance(x, Joinable)}
    for number, kept in first.objects.items():
        for context in later:
            kept.join(context.objects[number])
    return first
