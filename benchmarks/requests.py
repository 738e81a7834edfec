"""The Master's own time for a request, with more Workers than one machine can run.

Its code and its MPI calls are the real ones, but every message is complete at once.
"""

from time import perf_counter
from typing import Any

import numpy as np

from benchmarks import results
from scope_mpi._comm.team import Served

_A_HOST = 64  # ranks


class _Instant:
    """Stands for a communicator of many ranks, of which this is the first."""

    rank = 0

    def __init__(self, mpi: Any, size: int) -> None:
        self._mpi, self._alone, self.size = mpi, mpi.COMM_SELF, size
        self.Ibcast, self.Ireduce = self._alone.Ibcast, self._alone.Ireduce

    def Idup(self) -> tuple["_Instant", Any]:
        return self, self._alone.Ibarrier()

    def Iallgather(self, _: Any, names: np.ndarray) -> Any:
        names.view("S64")[1:] = [str(rank // _A_HOST) for rank in range(self.size - 1)]
        return self._alone.Ibarrier()

    def Isend(self, data: np.ndarray, rank: int, tag: int = 0) -> Any:
        return self._alone.Isend(data, self._mpi.PROC_NULL)

    Issend = Isend

    def Irecv(self, data: np.ndarray, rank: int, tag: int) -> Any:
        """A note on the sideband, whose tag is 1, never comes."""
        data.fill(0)
        return self._alone.Irecv(data, 0 if tag == 1 else self._mpi.PROC_NULL, tag)


class Idle(Served):
    def answer(self, vector: np.ndarray) -> np.ndarray:
        return vector


def _milliseconds(workers: int) -> float:
    from mpi4py import MPI

    from scope_mpi._comm.link import Link
    from scope_mpi._comm.mpi import _MpiTeam

    link = Link(_Instant(MPI, workers + 1))
    team, vector, times = _MpiTeam(link), np.zeros(1000), []
    handle = team.create(Idle)
    for _ in range(5):
        began = perf_counter()
        for _ in range(1000):
            team.sum(handle, Idle.answer, vector, out=np.empty(1000))
            link.while_waiting()
        times.append(perf_counter() - began)
    for request in team._sideband._receiving:
        request.Cancel()
        request.Wait()
    return float(np.median(times))


def run() -> None:
    rows = [[f"{workers:,}", f"{_milliseconds(workers):.3f}"] for workers in (16, 128, 1024, 8192)]
    results.print_table(["Workers", "The Master's time for a request, ms"], rows)
