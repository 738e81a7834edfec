"""Parting each row's score among the model's terms."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError, needing
from scope_mpi._data.rows import MAX_COLUMNS, Batch, Block, Csr, as_csr, as_dense
from scope_mpi._data.schema import TEXT, VECTOR, Feature
from scope_mpi._model.effects import HASHED
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.summary import INTERCEPT

OFFSET = "(offset)"
MOST_CELLS = 500_000_000
"""Of a frame from `Model.explain`."""
MOST_TERMS = 100
"""That the command gives for each row."""


def encoded(model: Fitted, block: Block) -> Block:
    """As `coef` multiplies it."""
    if isinstance(block, Csr):
        block = block.keep(block.indices < model.width)
    if not model.normalize_rows:
        return block
    if isinstance(block, np.ndarray):
        lengths = np.linalg.norm(block.astype(np.float64), axis=1, keepdims=True)
        return block / np.where(lengths > 0, lengths, 1)
    rows = block.row_numbers()
    lengths = np.sqrt(np.bincount(rows, block.values.astype(np.float64) ** 2))[rows]
    return replace(block, values=block.values / np.where(lengths > 0, lengths, 1))


def matrix(model: Fitted, batches: Sequence[Batch]) -> Any:
    blocks = [encoded(model, batch.X) for batch in batches]
    schema = model.encoding.schema
    if (
        all(x.is_dense for x in schema.features)
        if schema
        else not any(isinstance(x, Csr) for x in blocks)
    ):
        return np.vstack([np.zeros((0, model.width)), *(as_dense(x, model.width) for x in blocks)])
    import scipy.sparse as sp  # slow to import

    each = (sp.csr_matrix(tuple(vars(as_csr(x)).values()), (len(x), model.width)) for x in blocks)
    return sp.vstack([sp.csr_matrix((0, model.width)), *each], "csr", np.float64)


def has_parts(feature: Feature) -> bool:
    """Whether a row has any number of its columns, so that each is worth naming."""
    return feature.kind in (TEXT, VECTOR) or feature.has_tags


def for_reading(model: Fitted) -> Fitted:
    """One by which to read a table, so that hashed features do not share their columns."""
    schema = model.encoding.schema
    if not (schema and schema.hashed_features):
        return model
    if (apart := replace(schema, hashes_apart=True)).width > MAX_COLUMNS:
        return model
    encoding, columns = replace(model.encoding, schema=apart), np.zeros(0, np.int32)
    blank = replace(model, coef=model.coef[:, :0], columns=columns, whole_width=apart.width)
    return replace(blank, encoding=encoding, path=())


class Explainer:
    """A part is a term; or one column, of a term that is `split` or of a model with no terms."""

    def __init__(self, model: Fitted, is_apart: bool, split: Collection[str]) -> None:
        """`is_apart` says that the rows were read `for_reading`."""
        self._model, schema = model, model.encoding.schema
        spans = [(x.name, own.start) for x, own in schema.spans() if own] if schema else []
        self._named = sum(x.size for x in schema.features) if schema else 0
        self._bits = (schema.hash_bits or 0) if schema and is_apart else 0
        if schema and (hashed := schema.hashed_features):
            names = [x.name for x in hashed] if is_apart else [HASHED]
            spans += [(name, self._named + (k << self._bits)) for k, name in enumerate(names)]
        self.terms, self._starts = [x for x, _ in spans], np.array([x for _, x in spans], int)
        self._is_split = np.array([x in split and first < self._named for x, first in spans], bool)

    def folded(self, batch: Batch) -> Batch:
        """As the model itself would have read it."""
        if not self._bits:
            return batch
        block = as_csr(batch.X)
        return replace(batch, X=replace(block, indices=self._columns(block.indices)).summed())

    def _columns(self, read: np.ndarray) -> np.ndarray:
        hashes = self._named + (read - self._named) % (1 << self._bits)
        return np.where(read < self._named, read, hashes).astype(np.int32) if self._bits else read

    def parts(self, batch: Batch, outputs: np.ndarray) -> Csr:
        """Of each row's score for its own output. A whole term's index counts from the end."""
        model, block = self._model, as_csr(batch.X)
        block = block if self._bits else as_csr(encoded(model, block))
        rows, (used, places) = (
            block.row_numbers(),
            np.unique(self._columns(block.indices), return_inverse=True),
        )
        values = block.values * model.take(used)[outputs[rows], places]
        if self._bits and model.normalize_rows:
            whole = as_csr(self.folded(batch).X)
            lengths = np.sqrt(np.bincount(whole.row_numbers(), whole.values**2, len(block)))
            values /= np.where(lengths > 0, lengths, 1)[rows]
        indices = block.indices
        if self.terms:
            terms = self._starts.searchsorted(indices, "right") - 1
            indices = np.where(self._is_split[terms], indices, terms - len(self.terms))
        return Csr(values, indices, block.indptr).summed()

    def names(self, indices: np.ndarray) -> list[str]:
        columns = iter(
            self._model.encoding.names_of(self._model.width, indices[indices >= 0].tolist())
        )
        return [self.terms[k] if k < 0 else next(columns) for k in indices.tolist()]

    def largest(
        self, batch: Batch, scores: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Of each row's highest score: the parts' names and values, as count × rows.

        Where a row has fewer that are not 0, the name is None.
        """
        parts = self.parts(batch, scores.argmax(axis=0))
        parts = parts.keep(parts.values != 0)
        rows = parts.row_numbers()
        order, ranks = (
            np.lexsort((-np.abs(parts.values), rows)),
            np.arange(parts.size) - parts.indptr[rows],
        )
        order, places = order[ranks < count], (ranks[ranks < count], rows[ranks < count])
        names, values = np.full((count, len(parts)), None, object), np.zeros((count, len(parts)))
        used, codes = np.unique(parts.indices[order], return_inverse=True)
        names[places], values[places] = (
            np.array(self.names(used), object)[codes],
            parts.values[order],
        )
        return names, values

    def frame(self, batches: Sequence[Batch], output: int | None, index: Any) -> Any:
        """With no `output`, each row's is that of its highest score."""
        with needing("all", "explain"):
            import pandas as pd
        model, schema, rows = self._model, self._model.encoding.schema, sum(map(len, batches))
        outputs = [
            np.concatenate([x.argmax(axis=0) for _, x in model.scored(self.folded(batch))])
            if output is None
            else np.full(len(batch), output)
            for batch in batches
        ]
        each = list(map(self.parts, batches, outputs))
        whole = np.flatnonzero(~self._is_split) - len(self.terms)
        is_narrow = not schema and not any(isinstance(x.X, Csr) for x in batches)
        own = np.arange(model.width * is_narrow)
        used = np.unique(np.concatenate([whole, own, *(x.indices for x in each if not is_narrow)]))
        if rows * len(used) > MOST_CELLS:
            raise InputError(
                f"{rows:,} rows with {len(used):,} terms are more than the limit of {MOST_CELLS:,} "
                "cells; explain fewer rows at a time"
            )
        blocks = (
            as_dense(replace(x, indices=used.searchsorted(x.indices)), len(used)) for x in each
        )
        cells, names = np.vstack([np.zeros((0, len(used))), *blocks]), self.names(used)
        places = {x.name: k for k, (x, _) in enumerate(schema.in_order())} if schema else {}
        owners = [self.terms[k] if k < 0 else self._owner(k) for k in used.tolist()]
        order = np.argsort([places.get(name, len(places)) for name in owners], kind="stable")
        found = pd.DataFrame(cells[:, order], index, [names[k] for k in order])
        beside = {INTERCEPT: model.intercept[np.concatenate([np.zeros(0, int), *outputs])]}
        if batches and batches[0].offsets is not None:
            beside[OFFSET] = np.concatenate([np.asarray(batch.offsets) for batch in batches])
        return pd.concat([found, pd.DataFrame(beside, index)], axis=1)

    def _owner(self, column: int) -> str:
        return self.terms[self._starts.searchsorted(column, "right") - 1] if self.terms else ""
