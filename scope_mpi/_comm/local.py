"""A team inside one process: for running without MPI, and for simulating many ranks."""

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
        answers = []
        for rank, crew in enumerate(self._crews):
            start = perf_counter()
            crew.resize(self.threads)
            own = crew.perform(requests)
            busy[rank] = perf_counter() - start
            if total is None:
                answers += own
            elif rank == 0:
                crew.sum(own, total.reshape(-1))
            else:
                total += crew.sum(own, np.empty(total.size, total.dtype)).reshape(total.shape)
        size = sum(array.nbytes for array in codec.encode(requests, arrays_only=True)[1])
        size += 0 if total is None else total.nbytes
        self.meter.add(busy, perf_counter() - began, size)
        return answers
