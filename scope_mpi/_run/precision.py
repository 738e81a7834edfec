"""Whether a model needs its input in float64, as one of Unix times may.

The solver changes the rows in place, so what float32 would do to them is noted before it starts.
"""

import numpy as np

from scope_mpi._comm.team import Served, Team, WorkerContext
from scope_mpi._data.load.loader import Dataset, Share
from scope_mpi._data.rows import as_csr
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective.links import IDENTITY

_VALUES, _COLUMNS = 1 << 13, 64  # that a Worker looks at, and reports
_HARMLESS = 1e-4  # of a score; or of the labels' spread, where the score is the prediction


class Rounder(Served):
    def __init__(self, context: WorkerContext, share: Share) -> None:
        self._batches = share.rows.batches[:1]

    def errors(self) -> tuple[np.ndarray, np.ndarray, float]:
        """Of its first rows: the columns that float32 changes most, by how much, and y's spread."""
        for batch in self._batches:
            rows = max(_VALUES * len(batch) // max(batch.X.size, 1), 1)
            block, labels = as_csr(next(batch.pieces(rows)).X), np.asarray(batch.labels)[:_VALUES]
            errors = np.abs(block.values - block.values.astype(np.float32))
            order = np.argsort(-errors)
            firsts = np.sort(np.unique(block.indices[order], return_index=True)[1])[:_COLUMNS]
            spread = float(np.ptp(labels * 1.0, axis=0).min()) if labels.dtype.kind in "fi" else 0.0
            return block.indices[order[firsts]], errors[order[firsts]], spread
        return np.zeros(0, np.int32), np.zeros(0), 0.0


class Rounding:
    def __init__(self, team: Team, data: Dataset) -> None:
        self._found = []
        if data.layout.dtype == "float64":
            rounders = team.create(Rounder, data.shares)
            self._found = team.gather(rounders, Rounder.errors)
            team.drop(rounders)

    def matters_to(self, model: Fitted, places: np.ndarray | None) -> bool:
        """`places` are the model's columns for those of the rows, if they differ."""
        if model.normalize_rows or not self._found:
            return False
        columns, errors, spreads = zip(*self._found, strict=True)
        own = np.concatenate(columns) if places is None else places[np.concatenate(columns)]
        has_units = not model.loss.has_classes and model.loss.link is IDENTITY
        scale = (max(spreads) if has_units else 0) or 1
        return bool((np.abs(model.take(own)) * np.concatenate(errors) > _HARMLESS * scale).any())
