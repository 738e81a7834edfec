"""What threads gain `train(X, y, l2=1e-4)`, what they cost, and what stays serial."""

import json
import subprocess
import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any
from unittest import mock

import numpy as np

import scope_mpi
from benchmarks import problems, results
from scope_mpi._base import cores, memory
from scope_mpi._base.pool import Pool
from scope_mpi._data.memory import budget
from scope_mpi._run.progress import Progress

_PROBLEMS = "clicks", "dense", "wordnet"
_L2 = 1e-4
_REPEATS, _FEW_ROWS, _MANY_THREADS = 5, 1000, 16


def _best_seconds(X: Any, y: np.ndarray, repeats: int) -> list[float]:
    """With one thread and with the default, by turns."""
    times = np.empty((repeats, 2))
    for repeat, way in np.ndindex(times.shape):
        began = perf_counter()
        scope_mpi.train(X, y, l2=_L2, **({} if way else {"threads": 1}))
        times[repeat, way] = perf_counter() - began
    return times.min(axis=0).tolist()


def _peak(name: str, threads: str) -> int:
    """Of a fresh process that holds the rows, and trains."""
    command = [sys.executable, "-m", "benchmarks.threads", name, threads]
    return int(subprocess.run(command, capture_output=True, check=True).stdout)


def speed_up() -> None:
    rows = []
    for name in _PROBLEMS:
        X, y = problems.load(name)
        one, default = _best_seconds(X, y, _REPEATS)
        few = _best_seconds(X[:_FEW_ROWS], y[:_FEW_ROWS], 4 * _REPEATS)
        peaks = _peak(name, "1"), _peak(name, "null")
        used = X.shape[1] if isinstance(X, np.ndarray) else np.count_nonzero(X.getnnz(axis=0))
        vectors = budget.for_columns(X.shape[1], used, 1) * (cores.usable() - 1)
        times = f"{one:.2f}", f"{default:.2f}", f"{one / default:.2f}×", f"{few[0] / few[1]:.2f}×"
        sizes = f"{peaks[1] / peaks[0]:.2f}×", f"{(peaks[1] - vectors) / peaks[0]:.2f}×"
        rows.append([name, *times, *sizes])
    header = ["Data", "One thread, s", "Default, s", "Gain", "On 1,000 rows", "Memory"]
    results.print_table([*header, "Less the further vectors"], rows)


def _serial_share(name: str) -> float:
    """The threads' parts are done in turn, and timed. The rest of a round is serial."""
    parallel, marks = 0.0, []

    def in_turn(pool: Pool, job: Callable[[int], Any]) -> list[Any]:
        nonlocal parallel
        began, found = perf_counter(), [job(part) for part in range(pool.size)]
        parallel += perf_counter() - began
        return found

    def mark(progress: Progress, event: str, **fields: Any) -> None:
        if event == "round":
            marks.append((perf_counter(), parallel))

    with mock.patch.object(Pool, "run", in_turn), mock.patch.object(Progress, "emit", mark):
        scope_mpi.train(*problems.load(name), l2=_L2, threads=_MANY_THREADS)
    whole, shared = np.subtract(marks[-1], marks[0])
    return float(1 - shared / whole)


def serial_share() -> None:
    rows = [[name, f"{_serial_share(name):.1%}"] for name in _PROBLEMS]
    results.print_table(["Data", f"Serial share of a round, with {_MANY_THREADS} threads"], rows)


def run() -> None:
    speed_up()
    serial_share()


if __name__ == "__main__":
    scope_mpi.train(*problems.load(sys.argv[1]), l2=_L2, threads=json.loads(sys.argv[2]))
    print(memory.peak())
