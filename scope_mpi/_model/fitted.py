"""All that is known of a fitted model, as plain data, and the scores that it gives."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from scope_mpi._base import sparse
from scope_mpi._base.message import Message
from scope_mpi._data.memory import matrix
from scope_mpi._data.rows import Batch, Csr
from scope_mpi._data.source import Encoding
from scope_mpi._kernels import kernels
from scope_mpi._objective import losses
from scope_mpi._objective.loss import Loss

SCORES_AT_ONCE = 1 << 22
_WORTH_NARROWING = 1 << 20  # coefficients: fewer are faster to score with as they are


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
    """Only in a narrowed model: those that `coef` has, in any order. The others' are 0."""
    chosen: Chosen | None = None
    needs_float64: bool = False
    """Whether rounding its training rows to float32 would change its predictions."""
    whole_width: int | None = None
    """Only in a narrowed model."""

    def __getstate__(self) -> dict[str, Any]:
        """Users' tools save estimators by this. The loss goes by its name, as in a model's file."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        return own | {"loss": self.loss.name, **self.loss.parameters}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A field that an earlier release lacked has its default."""
        own = {name: x for name, x in state.items() if name not in losses.PARAMETERS}
        vars(self).update(own, loss=losses.named(state["loss"], state))
        vars(self)["path"] = [member.within(self.width) for member in self.path]

    @property
    def width(self) -> int:
        return self.whole_width or self.coef.shape[1]

    def within(self, width: int) -> "Fitted":
        """For one that may be narrowed, and does not know from how many columns."""
        return self if self.columns is None else replace(self, whole_width=width)

    def widened(self) -> "Fitted":
        """With a coefficient for every column."""
        if self.columns is None:
            return self
        coef = sparse.widened(self.columns, self.coef, self.width)
        return replace(self, coef=coef, columns=None, whole_width=None)

    def widened_if_small(self) -> "Fitted":
        return self.widened() if len(self.coef) * self.width <= _WORTH_NARROWING else self

    def in_order(self) -> "Fitted":
        """With rising `columns`."""
        if self.columns is None or (self.columns[1:] > self.columns[:-1]).all():
            return self
        order = np.argsort(self.columns)
        return replace(self, coef=self.coef.take(order, axis=1), columns=self.columns[order])

    def numbers(self, places: np.ndarray) -> np.ndarray:
        """The input's columns, for places in `coef`."""
        return places if self.columns is None else self.columns[places]

    def take(self, columns: np.ndarray) -> np.ndarray:
        """The coefficients of some of the input's columns."""
        if self.columns is None:
            return self.coef[:, columns]
        table, coef = self._lookup
        return coef[:, table.find(columns.astype(np.int32), len(self.columns))]

    @functools.cached_property
    def _lookup(self) -> tuple["kernels.IdTable", np.ndarray]:
        """For a narrowed model: a table of its columns, and `coef` with a 0 for all others."""
        table = matrix.table_of(self.columns)
        assert table
        return table, np.pad(self.coef, ((0, 0), (0, 1)))

    @property
    def has_own_offsets(self) -> bool:
        return self.encoding.has_own_offsets(self.has_offsets)

    def learnt_columns(self) -> np.ndarray | None:
        """Those that the training rows had, if a coefficient of 0 means just that."""
        if not self.loss.likelihood or self.l1:
            return None
        learnt = np.flatnonzero(self.coef.any(axis=0))
        return self.numbers(learnt) if len(learnt) else None

    def scores(self, batch: Batch) -> np.ndarray:
        """outputs × rows, with the offsets. Columns beyond the model's are ignored."""
        block = batch.X
        if isinstance(block, Csr) and block.indices.max(initial=0) >= self.width:
            block = block.keep(block.indices < self.width)
        if self.columns is not None and isinstance(block, Csr):
            table, coef = self._lookup
            block = replace(block, indices=table.find(block.indices, len(self.columns)))
        else:
            coef = self.widened().coef
        rows, spans = matrix.build([block], coef.shape[1])
        if self.normalize_rows:
            rows.scale_rows(matrix.unit_scales(rows, spans))
        scores = np.empty((len(self.coef), len(block)))
        coef = rows.arranged(coef) if block.size > coef.shape[1] else coef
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
