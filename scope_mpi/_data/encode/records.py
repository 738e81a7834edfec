"""Records, as dicts, to rows: what `encoder` makes of a table, but soon for one, and in Python."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data import arrays
from scope_mpi._data.features import kinds
from scope_mpi._data.features.vocabulary import tidied
from scope_mpi._data.rows import Batch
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
    if _is_record(X):
        return [_as_mapping(X)]
    if isinstance(X, list | tuple) and (not X or _is_record(X[0])):
        return [x if type(x) is dict else _as_mapping(x) for x in X]
    return None


class RecordEncoder:
    """It holds what is slow to prepare, and any number of threads may use it."""

    def __init__(self, schema: Schema) -> None:
        self.schema = schema
        self._checker, self._kinds = RecordChecker(schema), kinds.of_all(schema)

    def batch(
        self, records: Sequence[Any], first: int, beside: tuple[str, ...], notes: Notes
    ) -> Batch:
        """`beside` are the roles that are not to be read. `first` is the first record's number."""
        indices: list[int] = []
        values: list[float] = []
        indptr, by_role = [0], dict[str, list[float]]()
        for number, record in enumerate(records, first):
            try:
                cells, roles = self._checker.check(record, beside, notes)
            except InputError as error:
                raise InputError(f"record {number}: {error}") from None
            for kind in self._kinds:
                columns, amounts = kind.encode_record(cells, notes)
                indices += columns
                values += amounts
            for role, amount in roles.items():
                by_role.setdefault(role, []).append(amount)
            indptr.append(len(indices))
        block = tidied(
            np.array(values, float), np.array(indices, np.int32), np.array(indptr, np.int64)
        )
        batch = Batch(block, None, None, None, lambda i: f"record {first + i}")
        for role, column in by_role.items():
            arrays.assign(batch, role, np.array(column))
        return batch
