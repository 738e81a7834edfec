"""What threads gain a whole solve: two by the clock, and more than the machine has in turn."""

import subprocess
import sys
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

import scope_mpi
from benchmarks import in_turn, problems, results
from scope_mpi._base import memory

PENALTIES = {
    "wordnet": 1e-5,
    "webster": 1e-5,
    "reviews": 1e-5,
    "counts": 1e-5,
    "clicks": 1e-6,
    "hashed": 1e-6,
    "dense": 1e-4,
}
_REPEATS, _MANY = 9, (16, 64)


def _best_seconds(X: Any, y: np.ndarray, l2: float) -> list[float]:
    """With one thread and with two, by turns."""
    times = np.empty((_REPEATS, 2))
    for repeat, way in np.ndindex(times.shape):
        began = perf_counter()
        scope_mpi.train(X, y, l2=l2, threads=way + 1)
        times[repeat, way] = perf_counter() - began
    return times.min(axis=0).tolist()


def beyond_rows(name: str, l2: float, threads: int) -> int:
    """What training adds to the peak memory of a fresh process that holds the rows."""
    command = [sys.executable, "-m", __name__, name, str(l2), str(threads)]
    return int(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def two() -> None:
    rows = []
    for name, l2 in PENALTIES.items():
        one, both = _best_seconds(*problems.load(name), l2)
        rows.append([name, f"{l2:.0e}", f"{one:.3f}", f"{both:.3f}", f"{one / both:.2f}×"])
    results.print_table(["Data", "l2", "One thread, s", "Two, s", "Gain"], rows)


def many() -> None:
    rows = []
    for name, l2 in PENALTIES.items():
        run = partial(scope_mpi.train, *problems.load(name), l2=l2)
        one, *more = costs = [in_turn.cost(partial(run, threads=n)) for n in (1, *_MANY)]
        sizes = [beyond_rows(name, l2, n) / 1e6 for n in (1, _MANY[0])]
        cells = [", ".join(str(each.result.rounds) for each in costs)]
        cells += [f"{each.work / one.work:.1f}×" for each in more]
        cells += [f"{one.path / more[0].path:.1f}×", f"{more[0].serial / more[0].path:.0%}"]
        rows.append([name, *cells, f"{sizes[0]:.0f}, {sizes[1]:.0f}: {sizes[1] / sizes[0]:.1f}×"])
    header = ["Data", "Rounds on 1, 16, 64", "Work on 16", "On 64", "Gain on the path, on 16"]
    results.print_table([*header, "Its serial share", "MB beyond the rows on 1, 16"], rows)


if __name__ == "__main__":
    data, train = problems.load(sys.argv[1]), scope_mpi.train
    before = memory.peak()
    train(*data, l2=float(sys.argv[2]), threads=int(sys.argv[3]))
    print(memory.peak() - before)
