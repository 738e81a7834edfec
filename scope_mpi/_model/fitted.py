"""All that is known of a fitted model, as plain data, and the scores that it gives."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._comm.team import Message
from scope_mpi._data import matrix
from scope_mpi._data.rows import Batch, Csr
from scope_mpi._data.source import Encoding


@dataclass(frozen=True)
class Fitted(Message):
    coef: np.ndarray
    intercept: np.ndarray
    classes: np.ndarray | None
    loss: str
    encoding: Encoding
    l2: float
    status: str
    rounds: int
    objective: float
    gap: float | None

    @property
    def width(self) -> int:
        return self.coef.shape[1]

    @property
    def has_probabilities(self) -> bool:
        return self.loss == "logistic"

    def scores(self, batch: Batch) -> np.ndarray:
        """outputs × rows, with the offsets. Columns beyond the model's are ignored."""
        block = batch.X
        if isinstance(block, Csr) and block.indices.max(initial=0) >= self.width:
            block = block.keep(block.indices < self.width)
        rows, spans = matrix.build([block], self.width)
        scores = np.empty((len(self.coef), len(block)))
        rows.multiply(spans[0], self.coef, self.intercept, scores)
        return scores if batch.offsets is None else scores + batch.offsets

    def class_numbers(self, scores: np.ndarray) -> np.ndarray:
        return (scores[0] > 0).astype(np.intp)

    def predictions(self, scores: np.ndarray) -> np.ndarray:
        return scores[0] if self.classes is None else self.classes[self.class_numbers(scores)]

    def log_probabilities(self, scores: np.ndarray) -> np.ndarray:
        """classes × rows."""
        return -np.logaddexp(0, np.stack([scores[0], -scores[0]]))
