"""Training on any number of Workers inside one process, for counting rounds and bytes."""

from itertools import pairwise
from typing import Any

import numpy as np

from scope_mpi._comm.local import LocalTeam
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions
from scope_mpi._model.fitted import Fitted
from scope_mpi._options.settings import Settings
from scope_mpi._run import training
from scope_mpi._run.progress import Progress


class _MemoryLog(Progress):
    def __init__(self) -> None:
        super().__init__(print)
        self.rounds: list[dict[str, Any]] = []

    def emit(self, event: str, **fields: Any) -> None:
        if event == "round":
            self.rounds.append(fields)


def fit(
    X: Any, y: np.ndarray, workers: int, offset: np.ndarray | None = None, **settings: Any
) -> tuple[Fitted, list[dict[str, Any]]]:
    """The model and the log's round records, with the rows dealt to the Workers in runs."""
    team, log = team_of(X, y, workers, offset), _MemoryLog()
    data = loader.from_memory(team, ReadOptions())
    return training.fit(team, data, Settings(**settings), log).model, log.rounds


def team_of(X: Any, y: np.ndarray, workers: Any, offset: np.ndarray | None = None) -> LocalTeam:
    """`workers` is their number, or the edges of their runs of rows."""
    edges = workers if np.ndim(workers) else np.linspace(0, len(y), workers + 1).astype(int)
    runs = [slice(a, b) for a, b in pairwise(edges)]
    return LocalTeam([[(X[r], y[r], None, None if offset is None else offset[r])] for r in runs])
