"""Parquet files."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.parquet as pq

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.tables import held
from scope_mpi._data.read.tables.frames import Frame
from scope_mpi._data.rows import BATCH_VALUES
from scope_mpi._data.source import Head, Reading, Source


@contextmanager
def _opened(path: str) -> Iterator[pq.ParquetFile]:
    try:
        with pq.ParquetFile(
            storage.of(path).for_library(path),
            buffer_size=1 << 16,
            pre_buffer=False,
            coerce_int96_timestamp_unit="us",  # Spark's times reach past the years of nanoseconds
            page_checksum_verification=True,
        ) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        if isinstance(error, MemoryError):
            raise
        raise InputError(f"{path} is damaged, or not Parquet that can be read: {error}") from None


def survey(path: str, options: ReadOptions) -> Source:
    with _opened(path) as file:
        rows, cells = file.metadata.num_rows, 1
        if rows:
            group = file.metadata.row_group(0)
            values = sum(group.column(k).num_values for k in range(group.num_columns))
            cells += max(values, group.total_byte_size // 8) // max(group.num_rows, 1)
        names = [name.strip() for name in file.schema_arrow.names]
        indices = held.index_columns(file.schema_arrow)
        described = (file.schema_arrow.pandas_metadata or {}).get("columns", ())
    coded = [str(x["name"]).strip() for x in described if x.get("pandas_type") == "categorical"]
    return Source(
        path,
        "parquet",
        rows * cells,
        rows=rows,
        head=Head(names, options.decimal, coded=coded, indices=indices),
    )


def frames(
    source: Source, positions: list[int], start: int, stop: int, reading: Reading
) -> Iterator[Frame]:
    cells = source.work // max(source.rows, 1) or 1
    start, stop = -(-start // cells), -(-stop // cells)
    with _opened(source.path) as file:
        groups: list[int] = []
        names, row, first = file.schema_arrow.names, 0, 0
        for number in range(file.metadata.num_row_groups):
            end = row + file.metadata.row_group(number).num_rows
            if max(row, start) < min(end, stop):
                groups, first = [*groups, number], first if groups else row
            row = end
        wanted = [names[k] for k in positions]
        for number in groups:  # one at a time, or pyarrow holds on to them all
            size = max(BATCH_VALUES // 4 // cells, 64)
            for batch in file.iter_batches(size, [number], wanted, use_threads=False):
                low, high = max(start - first, 0), min(stop - first, batch.num_rows)
                if low < high:
                    columns = {k: batch.column(names[k]).slice(low, high - low) for k in positions}
                    yield Frame(
                        high - low,
                        columns,
                        lambda i, at=first + low: f"{source.path}, row {at + i}",  # type: ignore[misc]
                    )
                first += batch.num_rows
                reading.tick()
                if first >= stop:
                    return
