"""What more threads than the machine has cores would gain, by running their parts in turn."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter, process_time
from typing import Any
from unittest import mock

from scope_mpi._base.pool import Pool


@dataclass(frozen=True)
class Cost:
    work: float
    """The CPU time of all threads together, as they really run."""
    path: float
    """The critical path: the slowest part of each job, and all that is serial."""
    serial: float
    result: Any


def _path(run: Callable[[], Any]) -> tuple[float, float]:
    whole = slowest = 0.0

    def in_turn(pool: Pool, job: Callable[[int], Any]) -> list[Any]:
        nonlocal whole, slowest
        found, times = [], []
        for part in range(pool.size):
            began = perf_counter()
            found.append(job(part))
            times.append(perf_counter() - began)
        whole, slowest = whole + sum(times), slowest + max(times)
        return found

    with mock.patch.object(Pool, "run", in_turn):
        began = perf_counter()
        run()
        serial = perf_counter() - began - whole
    return serial + slowest, serial


def cost(run: Callable[[], Any], repeats: int = 3) -> Cost:
    """The best of some runs."""
    works, paths = [], []
    for _ in range(repeats):
        began, result = process_time(), run()
        works.append(process_time() - began)
        paths.append(_path(run))
    return Cost(min(works), *min(paths), result)
