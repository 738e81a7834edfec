"""Predictions as Parquet. Ids and classes have the types and the values that they came with."""

from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from scope_mpi._base import storage
from scope_mpi._data.cells import arrow
from scope_mpi._model.predictions.columns import Columns, Piece, are_own

_MARK = {b"scope_mpi": b"predictions"}


def is_own(path: str) -> bool:
    with suppress(pa.ArrowException, OSError):
        schema = pq.read_schema(storage.of(path).for_library(path))
        return _MARK.items() <= (schema.metadata or {}).items() and are_own(schema.names)
    return False


def _schema(columns: Columns) -> pa.Schema:
    labels, names = columns.labels, columns.names
    first = [arrow.named_type(columns.id_type) if columns.id_type else pa.string()] * bool(
        columns.id_name
    )
    if labels is not None:
        kind = pa.array(labels).type
        first += [pa.list_(kind)] if columns.has_sets else [kind] * (columns.top or 1)
    last = [pa.string(), pa.float64()] * columns.extras.explain
    kinds = first + [pa.float64()] * (len(names) - len(first) - len(last)) + last
    return pa.schema(zip(names, kinds, strict=True), _MARK)


def write_part(file: IO[bytes], columns: Columns, pieces: Iterator[Piece]) -> int:
    """As Arrow's own stream, which costs nothing to read again."""
    schema, labels = _schema(columns), np.asarray(columns.labels)
    with pa.ipc.new_stream(file, schema) as stream:
        for piece in pieces:
            (numbers, amounts), kept, ids = columns.cells(piece), piece.kept, piece.ids
            if columns.has_sets:
                starts = np.append(0, (numbers & kept).sum(axis=0).cumsum()).astype(np.int32)
                own = pa.array(
                    labels[np.nonzero((numbers & kept).T)[1]],
                    schema.types[bool(columns.id_name)].value_type,
                )
                found = [pa.ListArray.from_arrays(starts, own, mask=pa.array(~kept))]
            else:
                found = [pa.array(labels[own], mask=~kept) for own in numbers]
            found += [pa.array(x, mask=~kept) for x in amounts]
            for names, values in zip(*piece.reasons, strict=True):
                terms = pa.array(names, pa.string())
                found += [terms, pa.array(values, mask=terms.is_null().to_numpy(False))]
            if columns.id_name:
                words = pa.array(ids, pa.binary()).cast(pa.string())
                found.insert(0, pc.if_else(pc.equal(words, ""), None, words).cast(schema.types[0]))
            stream.write_batch(pa.record_batch(found, schema=schema))
    return 0


def join(file: IO[bytes], columns: Columns, parts: Iterator[IO[bytes]]) -> None:
    with pq.ParquetWriter(file, _schema(columns)) as writer:
        for batch in (batch for part in parts for batch in pa.ipc.open_stream(part)):
            writer.write_batch(batch)
