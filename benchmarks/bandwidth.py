"""Each pass over dense rows, against the machine's read bandwidth. Run it under mpiexec -n 3.

Both Workers read at once, and the measurements are interleaved.
"""

import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from benchmarks import problems, results
from scope_mpi._comm import launch
from scope_mpi._comm.team import Served, Team, WorkerContext
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions
from scope_mpi._options.settings import Settings
from scope_mpi._solver.columns import scaling
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.passes.local.rows import Neighbours
from scope_mpi._solver.passes.local.worker import LocalWorker
from scope_mpi._solver.passes.worker import Worker
from scope_mpi._solver.solver import Solver


class Reader(Served):
    def __init__(self, context: WorkerContext, examples: Examples, auto: LocalWorker) -> None:
        self._blocks, self._auto = [batch.X for batch in examples.rows.batches], auto

    def read(self) -> float:
        """The seconds for the fastest plain read that NumPy has: a vectorised max, or BLAS."""
        times = []
        for way in (np.max, lambda X: X @ X[0], lambda X: np.vdot(X, X)):
            began = time.perf_counter()
            for block in self._blocks:
                way(block)
            times.append(time.perf_counter() - began)
        return min(times)

    def visits(self) -> int:
        return self._auto._local._sampler.count


def _measure(team: Team, name: str) -> list[str]:
    data = loader.from_files(team, [str(problems.path(name))], ReadOptions())
    solver = Solver(team, data, Settings(l2=1e-6, fit_intercept=False))
    problem = solver.problem(solver.tasks(None)[0])
    penalty = solver.penalties[0]
    examples = solver.examples
    chosen = scaling.choose(problem.statistics, penalty, None)
    neighbours = team.create(Neighbours, replace(problem.workers, is_for_rank=True), False)
    auto = team.create(LocalWorker, problem.workers, neighbours, chosen, problem.total_weight, 0)
    reader, point = team.create(Reader, examples, auto), problem.zero()
    first = problem.asking(auto, LocalWorker.first_gradient, False)
    z = problem.evaluate(point, penalty, True, first).gradient.coef.astype(np.float32)
    passes: dict[str, Callable[[], object]] = {
        "moments": lambda: team.call(problem.workers, Worker.moments),
        "gradient": lambda: problem.evaluate(point, penalty, False),
        "local": lambda: team.call(auto, LocalWorker.local_update, z, point.intercept, 0, False),
        "margins": lambda: team.call(
            auto, LocalWorker.take_direction, z, None, point.intercept, np.ones(2)
        ),
        "margins and gradient": lambda: problem.evaluate(point, penalty, True),
    }
    times = defaultdict(list)
    for _ in range(10):
        times["read"].append(max(team.gather(reader, Reader.read)))
        for title, action in passes.items():
            before = team.meter.longest
            action()
            times[title].append(team.meter.longest - before)
    best = {title: min(seconds) for title, seconds in times.items()}
    best["local"] *= data.layout.rows / sum(team.gather(reader, Reader.visits))
    speed = 4 * data.layout.values / best["read"] / 1e9
    return [name, f"{speed:.1f}", *(f"{best['read'] / best[title]:.0%}" for title in passes)]


def _lead(team: Team) -> None:
    header = [
        "Data",
        "Read, GB/s",
        "Moments",
        "Gradient",
        "Local pass",
        "Margins",
        "Margins and gradient",
    ]
    results.print_table(header, [_measure(team, name) for name in ("fashion", "dense")])


if __name__ == "__main__":
    launch.run(launch.join_world(), _lead)
