"""A table that a caller holds, as Arrow's columns."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import pyarrow as pa

from scope_mpi._base.errors import InputError
from scope_mpi._data.read.tables.frames import Frame
from scope_mpi._data.source import Reading, Source

_UNFIT = pa.ArrowException, OverflowError, TypeError, UnicodeError


def _from_pandas(series: Any) -> Any:
    """Intervals, such as `pandas.cut` makes, and mixed objects are taken as their CSV has them."""
    series = series.sparse.to_dense() if hasattr(series, "sparse") else series
    is_coded = hasattr(series, "cat")
    kind = series.cat.categories.dtype if is_coded else series.dtype
    try:
        if not str(kind).startswith("interval"):
            with suppress(*_UNFIT if kind.kind == "O" else ()):
                return pa.array(series)
        found = pa.array(series.astype(str).to_numpy(), pa.string(), series.isna().to_numpy())
    except _UNFIT as error:
        raise InputError(f"the column {series.name!r} can't hold {kind}: {error}") from None
    return found.dictionary_encode() if is_coded else found


def _from_polars(table: Any) -> Any:
    """Polars hands over a column of Python's objects as their addresses."""
    for name in (name for name, kind in table.schema.items() if str(kind) == "Object"):
        raise InputError(f"the column {name!r} can't hold Python's objects; make them strings")
    return pa.table(table)


def of_records(records: list[Any]) -> pa.Table:
    try:
        return pa.Table.from_pylist(records)
    except _UNFIT as error:
        raise InputError(f"these records make no table: {error}") from None


def frames(
    source: Source, positions: list[int], start: int, stop: int, reading: Reading
) -> Iterator[Frame]:
    held = reading.held
    for rows, beside in held.pieces(source, start, stop, reading):
        part = held.part(positions, rows)
        if held.is_pandas:
            found = [_from_pandas(series) for _, series in part.items()]
        else:
            found = (part if isinstance(part, pa.Table) else _from_polars(part)).columns
        columns = dict(zip(positions, found, strict=True))
        yield Frame(len(beside), columns, beside.locate, beside=beside)
