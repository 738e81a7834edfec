"""One problem on one team of Workers, and the accounts of a method's run on it."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import simulation
from benchmarks.paper.local import Local
from scope_mpi._comm import local
from scope_mpi._comm.local import LocalTeam
from scope_mpi._comm.team import Team
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions
from scope_mpi._objective.vector import Vector
from scope_mpi._options.settings import Settings
from scope_mpi._run import progress
from scope_mpi._run.progress import TIME_PARTS, RoundTimer
from scope_mpi._solver.master import Solution
from scope_mpi._solver.problem import Start
from scope_mpi._solver.solver import Solver

GAP = 1e-10
Trace = list[dict[str, float]]
"""After each round: its gap, and running totals of requests, bytes, seconds and their parts."""

_BANDWIDTH, _LATENCY = 10e9 / 8, 50e-6  # simulated Workers get the paper's 10 Gb Ethernet


def modelled_seconds(requests: float, size: float, workers: int) -> float:
    """Each request goes down a tree and up again; a pipelined collective sends each byte twice."""
    return requests * 2 * math.log2(workers + 1) * _LATENCY + 2 * size / _BANDWIDTH


def count_processor_time() -> None:
    """From now on, simulated teams in this process are not charged for the machine's other load."""
    local.perf_counter = progress.perf_counter = time.thread_time


class Arena:
    """The logistic loss with l2 and no intercept. Set-up that all methods share is not counted."""

    def __init__(self, team: Team, data: loader.Dataset, l2: float, optimum: float) -> None:
        self.team, self.l2, self.optimum, self.rows = team, l2, optimum, data.layout.rows
        settings = Settings(l2=l2, fit_intercept=False, method="paper")  # all Workers, all columns
        self._solver = Solver(team, data, settings)
        self._task = self._solver.tasks(None)[0]
        self._problem = problem = self._solver.problem(self._task)
        self.width, counts = problem.width, problem.columns.counts
        self.is_dense = counts is None
        shares = None if counts is None else np.maximum(counts, 1) / self.rows
        self.workers = team.create(Local, problem.workers, shares)
        self.begin()

    @classmethod
    def simulated(cls, X: Any, y: np.ndarray, workers: Any, l2: float, optimum: float) -> "Arena":
        team = simulation.team_of(X, y, workers)
        return cls(team, loader.from_memory(team, ReadOptions()), l2, optimum)

    def begin(self) -> None:
        self.team.call(self.workers, Local.reset)
        self.trace: Trace = []
        self._totals = dict.fromkeys([*TIME_PARTS, "requests", "bytes"], 0.0)
        self._timer = RoundTimer(self.team)

    def sum(self, method: Callable[..., np.ndarray], *args: Any, rows: int = 0) -> np.ndarray:
        shape = (rows, self.width) if rows else self.width
        return self.team.sum(self.workers, method, *args, out=np.empty(shape))

    def evaluate(self, w: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective and the full gradient."""
        at = self._problem.evaluate(Vector(w[None], np.zeros(1)), self._solver.penalties[0], True)
        return at.objective, at.gradient.coef[0]

    def record(self, w: np.ndarray, objective: float | None) -> None:
        """End a round. A method that does not know its objective gets it for nothing."""
        lap = self._timer.lap()
        if isinstance(self.team, LocalTeam):
            lap["comm_seconds"] = modelled_seconds(lap["requests"], lap["bytes"], self.team.size)
        self._totals = {key: total + lap[key] for key, total in self._totals.items()}
        if objective is None:
            loss = self.team.sum(self.workers, Local.loss, w, out=np.empty(1))[0]
            objective = loss / self.rows + self.l2 / 2 * (w @ w)
            self._timer.lap()
        gap = objective - self.optimum if math.isfinite(objective) else math.inf
        seconds = sum(self._totals[key] for key in TIME_PARTS)
        self.trace.append({"gap": gap, "seconds": seconds, **self._totals})

    def scope(self, rounds: int, **options: Any) -> Trace:
        """The product's own solver, up to the first round that is truly within the gap."""
        shared = {"l2": self.l2, "fit_intercept": False, "tol": GAP / self.optimum}
        self._solver.settings = Settings(**shared, max_rounds=rounds, **options)
        self.begin()

        def report(now: Solution) -> None:
            if not (self.trace and self.trace[-1]["gap"] < GAP):
                self.record(now.point.coef[0], now.objective)

        with np.errstate(all="ignore"):
            start = Start(self._problem.zero())
            self._solver.solve(self._task, self._solver.penalties[0], start, report)
        return self.trace
