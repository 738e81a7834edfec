"""A team inside one process: for running without MPI, and for simulating many ranks."""

import itertools
from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np

from scope_mpi._comm import codec
from scope_mpi._comm.crew import Crew
from scope_mpi._comm.team import Request, Team, WorkerContext


class LocalTeam(Team):
    takes_turns = True

    def __init__(self, own: Sequence[Any] = (None,)) -> None:
        """One rank for each item of `own`, which becomes its `WorkerContext.own`."""
        super().__init__(len(own))
        self._crews = [Crew(k, len(own), self._tick, item) for k, item in enumerate(own)]

    @property
    def _contexts(self) -> list[WorkerContext]:
        return [context for crew in self._crews for context in crew.contexts]

    def close(self) -> None:
        for crew in self._crews:
            crew.close()

    def _tick(self) -> None:
        if reason := self.pause_reason():
            self.pause(reason)

    def _exchange(
        self, requests: list[Request], total: np.ndarray | None, listed: bool
    ) -> list[Any]:
        began = perf_counter()
        busy = np.zeros(self.ranks)
        answers, size = [], codec.array_bytes(requests) + (0 if total is None else total.nbytes)
        if requests[0].is_trade:
            size += self._trade(requests.pop(0), busy)
        for rank, crew in enumerate(self._crews if requests else ()):
            start = perf_counter()
            crew.resize(self.threads)
            own = crew.perform(requests)
            busy[rank] += perf_counter() - start
            if total is None:
                answers += own
            elif rank == 0:
                crew.sum(own, total.reshape(-1))
            else:
                total += crew.sum(own, np.empty(total.size, total.dtype)).reshape(total.shape)
        self.meter.add(busy, perf_counter() - began, size)
        return answers

    def _trade(self, request: Request, busy: np.ndarray) -> int:
        """Returns the most bytes that go to and from one rank."""
        trades, moved = [crew.trade(request) for crew in self._crews], np.zeros(self.ranks, int)
        while True:
            offers: list[tuple[list[np.ndarray], list[np.ndarray]]] = []
            for rank, trade in enumerate(trades):
                start = perf_counter()
                offers += itertools.islice(trade, 1)
                busy[rank] += perf_counter() - start
            if not offers:
                return int(moved.max())
            for rank, (outgoing, incoming) in enumerate(offers):
                for other, array in zip(offers, incoming, strict=True):
                    array[...] = other[0][rank]
                own = 2 * incoming[rank].nbytes
                moved[rank] += sum(array.nbytes for array in (*outgoing, *incoming)) - own
