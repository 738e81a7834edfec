"""From a table's checked cells to rows of numbers. This is the `Reader` of every table format."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scope_mpi._data import rows
from scope_mpi._data.arrays import check_finite
from scope_mpi._data.features import kinds
from scope_mpi._data.features.base import Cells, Field, Span
from scope_mpi._data.features.vocabulary import tidied
from scope_mpi._data.rows import Batch, Block, Csr
from scope_mpi._data.schema import CATEGORY, SMOOTH, TEXT, VECTOR, Schema
from scope_mpi._data.source import Notes, Reading, Source
from scope_mpi._data.types.checker import Checker


def _of_fields(fields: list[Field], count: int) -> Csr:
    """Filling a column at a time is slow where rows lie one after the other, so it is turned."""
    values, indices = np.empty((len(fields), count)), np.empty((len(fields), count), np.int32)
    for k, field in enumerate(fields):
        indices[k], values[k] = field
    return tidied(values.T.ravel(), indices.T.ravel(), np.arange(count + 1) * len(fields))


def _placed(span: Span) -> Csr:
    """With the model's own indices."""
    block = rows.as_csr(span.block)
    return replace(block, indices=block.indices + span.first) if span.first else block


class Encoder:
    def __init__(self, schema: Schema, dense: bool) -> None:
        self._kinds, self._dense = kinds.shared(schema), dense
        has_products = any(len(feature.multipliers) > 1 for feature in schema.features)
        self._may_overflow = schema.hash_bits or has_products
        self._is_in_order = not schema.of_kind(CATEGORY, TEXT, SMOOTH)
        """Whether each value's column follows from its place: numbers first, and then vectors."""
        self._widths = [feature.size for feature in schema.of_kind(VECTOR)]

    def _block(self, cells: Cells, notes: Notes) -> Block:
        found = (kind.encode(cells, notes) for kind in self._kinds)
        parts = [part for own in found for part in (own if isinstance(own, list) else [own])]
        fields = [part for part in parts if isinstance(part, Field)]
        spans = [part for part in parts if isinstance(part, Span)]
        if self._is_in_order:
            blocks = list(zip((span.block for span in spans), self._widths, strict=True))
            numbers = [(np.array([x.values for x in fields]).T, len(fields))] if fields else []
            return rows.side_by_side([*numbers, *blocks], self._dense)
        placed = [_of_fields(fields, len(cells.batch))] if fields else []
        placed += map(_placed, spans)
        if len(placed) == 1:
            return placed[0]
        return tidied(*vars(rows.side_by_side([(block, 0) for block in placed], False)).values())

    def encode(self, cells: Cells, dtype: str, notes: Notes) -> Batch:
        batch = cells.batch
        with np.errstate(over="ignore"):
            block = rows.as_dtype(self._block(cells, notes), dtype)
        if self._widths or self._may_overflow:
            check_finite(batch, block, False)
        batch.X = (
            block.compacted() if isinstance(block, Csr) else np.require(block, None, ["C", "A"])
        )
        return batch


def _checked(
    source: Source, start: int, stop: int, schema: Schema, reading: Reading
) -> Iterator[Cells]:
    if stashed := reading.stash.pop((source.path, start, stop), None):
        found, notes = stashed
        reading.notes.add(notes)
        return (found.pop(0) for _ in range(len(found)))
    return Checker(source, schema, reading).read(start, stop)


def read(source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
    options, schema = reading.options, reading.options.schema
    assert schema is not None
    encoder, dtype = Encoder(schema, source.dense), options.dtype or "float64"
    keeps_type = source.format == "anndata" and [x.kind for x in schema.features] == [VECTOR]
    for cells in _checked(source, start, stop, schema, reading):
        if keeps_type:
            dtype = options.dtype or str(cells.columns[schema.features[0].slot].dtype)
        yield encoder.encode(cells, dtype, reading.notes)
