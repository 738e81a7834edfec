"""Predictions as Parquet. Ids and classes have the types and the values that they came with."""

from collections.abc import Iterator
from contextlib import suppress
from typing import IO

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
    classes, names = columns.model.classes, columns.names
    first = [arrow.named_type(columns.id_type) if columns.id_type else pa.string()] * bool(
        columns.id_name
    )
    first += [] if classes is None else [pa.array(classes).type]
    return pa.schema(
        zip(names, first + [pa.float64()] * (len(names) - len(first)), strict=True), _MARK
    )


def write_part(file: IO[bytes], columns: Columns, pieces: Iterator[Piece]) -> int:
    """As Arrow's own stream, which costs nothing to read again."""
    schema, model = _schema(columns), columns.model
    with pa.ipc.new_stream(file, schema) as stream:
        for scores, kept, ids in pieces:
            classes = [] if model.classes is None else [model.predictions(scores)]
            found = [pa.array(x, mask=~kept) for x in (*classes, *columns.numbers(scores))]
            if columns.id_name:
                words = pa.array(ids, pa.binary()).cast(pa.string())
                found.insert(0, pc.if_else(pc.equal(words, ""), None, words).cast(schema.types[0]))
            stream.write_batch(pa.record_batch(found, schema=schema))
    return 0


def join(file: IO[bytes], columns: Columns, parts: Iterator[IO[bytes]]) -> None:
    with pq.ParquetWriter(file, _schema(columns)) as writer:
        for batch in (batch for part in parts for batch in pa.ipc.open_stream(part)):
            writer.write_batch(batch)
