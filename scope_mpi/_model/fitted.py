"""All that is known of a fitted model, as plain data, and the scores that it gives."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from scope_mpi._base import sparse
from scope_mpi._base.message import Message
from scope_mpi._data.memory import matrix
from scope_mpi._data.rows import Batch, Csr
from scope_mpi._data.source import Encoding
from scope_mpi._objective import losses
from scope_mpi._objective.loss import Loss

SCORES_AT_ONCE = 1 << 22


def class_numbers(scores: np.ndarray) -> np.ndarray:
    return (scores[0] > 0).astype(np.intp) if len(scores) == 1 else scores.argmax(axis=0)


@dataclass(frozen=True)
class Errors(Message):
    """Standard errors, in the shapes of the model's own arrays. One that is not known is NaN."""

    kind: str
    coef: np.ndarray
    intercept: np.ndarray
    dispersion: float | None
    clusters: int | None
    notes: Sequence[str]
    """What a reader must know of them."""
    freedom: float | None = None
    """The degrees of freedom of Student's t, for p and the intervals. None is the normal."""


@dataclass(frozen=True)
class Chosen(Message):
    """How the default penalty came about."""

    how: str
    curve: np.ndarray
    """A row for each l2 that was tried, with its held-out loss."""
    columns: np.ndarray
    factors: np.ndarray
    """On l2, for those `columns`. The others have 1."""


@dataclass(frozen=True)
class Fitted(Message):
    coef: np.ndarray
    intercept: np.ndarray
    classes: np.ndarray | None
    loss: Loss
    encoding: Encoding
    status: str
    rounds: int
    objective: float
    gap: float | None = None
    l2: float = 0.0
    l1: float = 0.0
    normalize_rows: bool = False
    standardize: bool = False
    """For the record only: `coef` is on the input's own scale."""
    has_offsets: bool = False
    """Whether it was trained with offsets."""
    held_out_loss: float | None = None
    path: Sequence["Fitted"] = ()
    """The model of each penalty, if there were several. They may be `narrowed`."""
    held_out_error: float | None = None
    """The standard error of the held-out loss, among the folds."""
    errors: Errors | None = None
    columns: np.ndarray | None = None
    """Only in a narrowed model: those that `coef` has."""
    chosen: Chosen | None = None
    needs_float64: bool = False
    """Whether rounding its training rows to float32 would change its predictions."""

    def __getstate__(self) -> dict[str, Any]:
        """Users' tools save estimators by this. The loss goes by its name, as in a model's file."""
        return vars(self) | {"loss": self.loss.name, **self.loss.parameters}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that an earlier release lacked has its default."""
        own = {name: x for name, x in state.items() if name not in losses.PARAMETERS}
        vars(self).update(own, loss=losses.named(state["loss"], state))

    @property
    def width(self) -> int:
        return self.coef.shape[1]

    def narrowed(self) -> "Fitted":
        """Without its columns of zeros, where that saves much. It can't score like that."""
        columns, coef = sparse.narrowed(self.coef)
        return replace(self, coef=coef, columns=columns)

    def widened(self, width: int) -> "Fitted":
        return replace(self, coef=sparse.widened(self.columns, self.coef, width), columns=None)

    def coefficient(self, output: int, column: int) -> float:
        """Of a model that may be narrowed."""
        if self.columns is None:
            return self.coef[output, column]
        return self.coef[output, self.columns == column].sum()

    @property
    def has_own_offsets(self) -> bool:
        return self.encoding.has_own_offsets(self.has_offsets)

    def learnt_columns(self) -> np.ndarray | None:
        """Whether the training rows had each column, if a coefficient of 0 means just that."""
        is_learnt = np.asarray(self.coef.any(axis=0))
        return is_learnt if self.loss.likelihood and not self.l1 and is_learnt.any() else None

    def scores(self, batch: Batch) -> np.ndarray:
        """outputs × rows, with the offsets. Columns beyond the model's are ignored."""
        block = batch.X
        if isinstance(block, Csr) and block.indices.max(initial=0) >= self.width:
            block = block.keep(block.indices < self.width)
        rows, spans = matrix.build([block], self.width)
        if self.normalize_rows:
            rows.scale_rows(matrix.unit_scales(rows, spans))
        scores = np.empty((len(self.coef), len(block)))
        coef = rows.arranged(self.coef) if block.size > self.width else self.coef
        rows.multiply(spans[0], coef, self.intercept, scores)
        return scores if batch.offsets is None else scores + batch.offsets

    def scored(self, batch: Batch) -> Iterator[tuple[Batch, np.ndarray]]:
        """The same in pieces, whose size does not grow with the classes."""
        for piece in batch.pieces(SCORES_AT_ONCE // len(self.coef)):
            yield piece, self.scores(piece)

    def predictions(self, scores: np.ndarray) -> np.ndarray:
        if self.classes is not None:
            return self.classes[class_numbers(scores)]
        return self.loss.link.inverse(scores)[0]
