"""A table that a caller holds, as Arrow's columns."""

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from scope_mpi._base.errors import InputError
from scope_mpi._data.formats.tables.frames import Frame
from scope_mpi._data.source import Reading, Source


def _from_pandas(series: Any) -> Any:
    """Spans, such as `pandas.cut` makes, and mixed objects are taken as their CSV has them."""
    series = series.sparse.to_dense() if hasattr(series, "sparse") else series
    is_coded = hasattr(series, "cat")
    kind = series.cat.categories.dtype if is_coded else series.dtype
    if not str(kind).startswith(("period", "interval")):
        try:
            return pa.array(series)
        except (pa.ArrowException, OverflowError, TypeError):
            if kind.kind != "O":
                raise InputError(f"the column {series.name!r} can't hold {kind}") from None
    found = pa.array(series.astype(str).to_numpy(), pa.string(), series.isna().to_numpy())
    return found.dictionary_encode() if is_coded else found


def frames(
    source: Source, positions: list[int], start: int, stop: int, reading: Reading
) -> Iterator[Frame]:
    held = reading.held
    for rows, beside in held.pieces(source, start, stop, reading):
        part = held.part(positions, rows)
        if held.is_pandas:
            found = [_from_pandas(series) for _, series in part.items()]
        else:
            found = pa.table(part).columns
        columns = dict(zip(positions, found, strict=True))
        yield Frame(len(beside), columns, beside.locate, beside=beside)
