"""All that is known of a fitted model, as plain data, and the scores that it gives."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from scope_mpi._base import sparse
from scope_mpi._base.errors import InputError
from scope_mpi._base.message import Message
from scope_mpi._data.memory import matrix
from scope_mpi._data.rows import Batch, Csr, as_csr
from scope_mpi._data.source import Encoding
from scope_mpi._kernels import kernels
from scope_mpi._objective import losses
from scope_mpi._objective.loss import Loss
from scope_mpi._options import spelling

SCORES_AT_ONCE = 1 << 22
_WORTH_TURNING = 16  # outputs: more are scored side by side
_WORTH_NARROWING = 1 << 20  # coefficients: fewer are faster to score with as they are


def class_numbers(scores: np.ndarray) -> np.ndarray:
    return (scores[0] > 0).astype(np.intp) if len(scores) == 1 else scores.argmax(axis=0)


def by_class(scores: np.ndarray) -> np.ndarray:
    """With a row for each of two classes too."""
    return np.vstack([-scores, scores]) if len(scores) == 1 else scores


def top_numbers(scores: np.ndarray, count: int) -> np.ndarray:
    """count × rows, with the best first. Of equal scores, the earlier output's is the better."""
    by_row = np.ascontiguousarray(scores.T)
    least = np.partition(by_row, -count, axis=1)[:, -count, None]
    is_above, is_tied = by_row > least, by_row == least
    if np.count_nonzero(is_tied) > len(by_row):
        is_tied &= is_tied.cumsum(axis=1) <= count - is_above.sum(axis=1, keepdims=True)
    numbers = np.nonzero(is_above | is_tied)[1].reshape(-1, count)
    order = np.argsort(-np.take_along_axis(by_row, numbers, axis=1), axis=1, kind="stable")
    return np.take_along_axis(numbers, order, axis=1).T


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
    own_freedoms: np.ndarray | None = None
    """In place of `freedom`: the intercept's, and then each plain column's."""

    def freedom_of(self, column: int) -> float:
        """−1 is the intercept."""
        if self.own_freedoms is None:
            return self.freedom or math.inf
        return float(self.own_freedoms[column + 1])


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
class Curve(Message):
    """Of a smooth."""

    name: str
    freedom: float
    covariance: np.ndarray
    """Of its coefficients."""


@dataclass(frozen=True)
class Facts(Message):
    """What a summary says of the fit as a whole."""

    figures: dict[str, float]
    """Such as the rows and R²; docs/statistics.md lists them."""
    variances: dict[str, float]
    curves: Sequence[Curve] = ()
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Baseline(Message):
    """Of a Cox model: the cumulative hazard of a row whose score is 0, in each stratum."""

    strata: Sequence[str] | None
    starts: np.ndarray
    """Where each stratum's times begin, and where the last one's end."""
    times: np.ndarray
    log_hazards: np.ndarray
    """From each time on."""


@dataclass(frozen=True)
class Profile(Message):
    """Of the training rows' columns. Those that it lacks were empty, or have no coefficient."""

    columns: np.ndarray | None
    """In any order; None for all."""
    deviations: np.ndarray
    means: np.ndarray | None
    """Only for a table's columns. The next two are only for a model with levels or curves."""
    exposures: np.ndarray | None
    """Σ s·exposure·x; or Σ s·x, where the rows had none."""
    total: float

    @functools.cached_property
    def _table(self) -> "kernels.IdTable | None":
        return matrix.table_of(self.columns)

    def of(self, what: str, columns: np.ndarray) -> np.ndarray:
        """One of its arrays, for some of the input's columns."""
        known = getattr(self, what)
        if known is None:
            return np.zeros(len(columns))
        table, count = self._table, len(known)
        places = (
            np.minimum(columns, count)
            if table is None
            else table.find(columns.astype(np.int32), count)
        )
        return np.append(known, 0.0)[places]

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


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
    has_entries: bool = False
    has_strata: bool = False
    """Likewise, of a Cox model. Every member of a path knows, though it has no baseline."""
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
    outputs: np.ndarray | None = None
    """Where a row has several labels or targets: their names or numbers, and no `classes`."""
    facts: Facts | None = None
    baseline: Baseline | None = None
    profile: Profile | None = None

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

    @property
    def plain_width(self) -> int:
        """The columns before those of the smooth, random and absorbed terms."""
        features = self.encoding.schema.features if self.encoding.schema else ()
        return self.width - sum(feature.size for feature in features if feature.is_special)

    @property
    def output_names(self) -> list[Any]:
        """What each row of `coef` stands for, if there are several."""
        names = self.classes if self.outputs is None else self.outputs
        return names.tolist() if names is not None and len(self.coef) > 1 else []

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

    @functools.cached_property
    def _turned(self) -> np.ndarray:
        """As `OutputPass` takes it."""
        coef = self.coef if self.columns is None else self._lookup[1]
        turned = np.zeros((1 + coef.shape[1], kernels.output_stride(len(coef))))
        turned[0, : len(coef)], turned[1:, : len(coef)] = self.intercept, coef.T
        return turned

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
        coef = self.coef
        if self.columns is not None:
            (table, coef), block = self._lookup, as_csr(block)
            block = replace(block, indices=table.find(block.indices, len(self.columns)))
        rows, spans = matrix.build([block], coef.shape[1])
        if self.normalize_rows:
            rows.scale_rows(matrix.unit_scales(rows, spans))
        scores = np.empty((len(self.coef), len(block)))
        if len(coef) > _WORTH_TURNING and len(block):
            turned, centres = self._turned, np.zeros(coef.shape[1])
            given = (centres, centres.astype(np.float32)), len(coef), turned, None, turned[0].copy()
            kernels.OutputPass(rows, None, 1.0, *given, False).scores(spans[0], scores)
        else:
            coef = rows.arranged(coef) if block.size > coef.shape[1] else coef
            rows.multiply(spans[0], coef, self.intercept, scores)
        return scores if batch.offsets is None else scores + batch.offsets

    def scored(self, batch: Batch) -> Iterator[tuple[Batch, np.ndarray]]:
        """The same in pieces, whose size does not grow with the classes."""
        for piece in batch.pieces(SCORES_AT_ONCE // len(self.coef)):
            yield piece, self.scores(piece)

    def predictions(self, scores: np.ndarray) -> np.ndarray:
        """For each row; and with separate outputs, rows × those."""
        if self.classes is not None:
            return self.classes[class_numbers(scores)]
        if self.outputs is None:
            return self.loss.link.inverse(scores)[0]
        return (
            (scores.T > 0).astype(np.int8)
            if self.loss.has_classes
            else self.loss.link.inverse(scores).T
        )

    def probabilities(self, scores: np.ndarray) -> np.ndarray:
        """Of each class, or of each separate label, for each row."""
        if self.outputs is None:
            return self.loss.link.inverse(scores)
        return np.exp(-np.logaddexp(0, -scores))

    def best(self, scores: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of each row's `count` best classes or labels, and their probabilities.

        Both are count × rows, with the best first. A loss with no probabilities gives its scores.
        """
        both = by_class(scores)
        numbers = top_numbers(both, count)
        shown = self.probabilities(scores) if self.loss.has_probabilities else both
        return numbers, np.take_along_axis(shown, numbers, axis=0)

    def check_top(self, count: int | None) -> None:
        if count is None:
            return
        if not self.loss.has_classes:
            raise InputError(
                f"{spelling.of('top')} is for classes and labels, "
                f"and the {self.loss.name} loss has none"
            )
        if count > (most := max(len(self.coef), 2)):
            raise InputError(
                f"{spelling.given('top', count)} is more than the model's {most:,} labels"
            )
