"""A team inside one process: for running without MPI, and for simulating many Workers."""

from collections.abc import Sequence
from time import perf_counter
from typing import Any

import numpy as np

from scope_mpi._comm import codec
from scope_mpi._comm.team import Request, Team, WorkerContext


class LocalTeam(Team):
    takes_turns = True

    def __init__(self, own: Sequence[Any] = (None,)) -> None:
        """One Worker for each item of `own`, which becomes its `WorkerContext.own`."""
        super().__init__(len(own))
        self._contexts = [
            WorkerContext(k, len(own), self._tick, item) for k, item in enumerate(own)
        ]

    def _tick(self) -> None:
        if reason := self.pause_reason():
            self.pause(reason)

    def _exchange(
        self, requests: list[Request], total: np.ndarray | None, listed: bool
    ) -> list[Any]:
        began = perf_counter()
        busy = np.zeros(self.size)
        answers = []
        for context in self._contexts:
            start = perf_counter()
            answer = context.perform(requests)
            busy[context.index] = perf_counter() - start
            if total is None:
                answers.append(answer)
            elif context.index == 0:
                total[...] = answer.reshape(total.shape)
            else:
                total += answer.reshape(total.shape)
        size = sum(array.nbytes for array in codec.encode(requests)[1])
        size += 0 if total is None else total.nbytes
        self.meter.add(busy, perf_counter() - began, size)
        return answers
