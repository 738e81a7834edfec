"""Records, as dicts, to rows: what `encoder` makes of a table, a column at a time, in Python."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scope_mpi._data import arrays
from scope_mpi._data.features import kinds
from scope_mpi._data.features.base import Entries
from scope_mpi._data.features.vocabulary import tidied
from scope_mpi._data.rows import Batch, Csr
from scope_mpi._data.schema import Schema
from scope_mpi._data.source import Notes
from scope_mpi._data.types.records import RecordChecker


def _as_mapping(record: Any) -> Any:
    """A named tuple, a row of Spark, or a pandas Series whose index has names."""
    if hasattr(record, "_asdict") or hasattr(record, "asDict"):
        return record._asdict() if hasattr(record, "_asdict") else record.asDict()
    is_series = hasattr(record, "iloc") and record.ndim == 1
    return record.to_dict() if is_series and any(type(x) is str for x in record.index) else record


def _is_record(X: Any) -> bool:
    return isinstance(_as_mapping(X), Mapping) and not hasattr(X, "tocsr")


def records_in(X: Any) -> list[Any] | None:
    """X as a list of them, if it is a record, or a list or a tuple of records."""
    if type(X) is dict:
        return [X]
    if _is_record(X):
        return [_as_mapping(X)]
    if isinstance(X, list | tuple) and (not X or _is_record(X[0])):
        return [x if type(x) is dict else _as_mapping(x) for x in X]
    return None


def _rows(entries: list[Entries], blocks: list[Csr], count: int) -> Csr:
    """All features' values, row by row."""
    if entries:
        columns, amounts = zip(*entries, strict=True)
        values, indices = np.array(amounts, float), np.array(columns, np.int32)
        indptr = np.arange(0, values.size + 1, len(entries))
        blocks = [Csr(values.ravel("F"), indices.ravel("F"), indptr), *blocks]
    if len(blocks) == 1:
        return tidied(blocks[0].values, blocks[0].indices, blocks[0].indptr)
    values = np.concatenate([block.values for block in blocks])
    indices = np.concatenate([block.indices for block in blocks])
    if count > 1:
        order = np.concatenate([block.row_numbers() for block in blocks]).argsort(kind="stable")
        values, indices = values[order], indices[order]
    return tidied(values, indices, functools.reduce(np.add, (block.indptr for block in blocks)))


class RecordEncoder:
    """It holds what is slow to prepare, and any number of threads may use it."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self._checker, self._kinds = RecordChecker(schema), kinds.of_all(schema)

    def batch(
        self, records: Sequence[Any], first: int, beside: tuple[str, ...], notes: Notes
    ) -> Batch:
        """Of one or more, which are numbered from `first`. The roles `beside` are not read."""
        cells, by_role = self._checker.check(records, first, beside, notes)
        entries: list[Entries] = []
        blocks: list[Csr] = []
        for kind in self._kinds:
            if isinstance(found := kind.encode_records(cells, notes), Csr):
                blocks.append(found)
            else:
                entries += found
        block = _rows(entries, blocks, len(records))
        batch = Batch(block, None, None, None, lambda i: f"record {first + i}")
        for role, column in by_role.items():
            arrays.assign(batch, role, np.array(column))
        return batch
