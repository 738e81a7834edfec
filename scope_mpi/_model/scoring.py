"""Scoring what a Python caller holds: an array, a table, or records."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._base.pool import Pool
from scope_mpi._comm.threads import alone as threads_alone
from scope_mpi._data import arrays
from scope_mpi._data.encode import batches, plain, records
from scope_mpi._data.load import familiarity
from scope_mpi._data.memory import matrix
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.tables import held
from scope_mpi._data.rows import Batch
from scope_mpi._data.schema import Names, Schema
from scope_mpi._data.source import Notes, Reading
from scope_mpi._kernels import kernels
from scope_mpi._model import usability
from scope_mpi._model.fitted import SCORES_AT_ONCE, Fitted
from scope_mpi._objective import losses

Keep = Callable[[np.ndarray], np.ndarray]
"""From some rows' scores, as outputs × rows, to the numbers that are wanted of each row."""

_RECORDS = 1 << 12  # at a time
_UNNAMED, _TOLD = Schema(()), ReadOptions(missing="mean")  # any other policy has refused by then


def _counted(names: Sequence[str]) -> bool:
    """Whether they are the ones that pandas gives to columns that have none."""
    return list(names) == [str(j) for j in range(len(names))]


class Scorer:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def scores(
        self, X: Any, offset: Any, exposure: Any, threads: int | None, keep: Keep
    ) -> tuple[np.ndarray, list[str]]:
        """What is kept of the scores, and warnings."""
        usability.check_status(self._fitted)
        losses.check_exposure(exposure is not None, self._fitted.loss)
        notes, schema = Notes(), None
        X = self._as_array(X, offset, exposure)
        if (found := self._records_in(X)) is not None:
            schema = self._record_encoder.schema
            scores = self._of_records(found, offset, exposure, notes, keep)
        elif held.is_table(X) and (
            schema := self._table_schema(table := held.Held(X, None, None, offset, exposure), notes)
        ):
            scores = self._of_table(table, schema, threads, notes, keep)
        else:
            scores = self._of_array(X, offset, exposure, threads, keep)
        notes.check_units()
        read = schema or _UNNAMED
        has_offset = offset is not None or bool(read.offset)
        usability.check_given(self._fitted, has_offset, exposure is not None or bool(read.exposure))
        return scores, notes.lines(_TOLD)

    @functools.cached_property
    def _plain_names(self) -> list[str] | None:
        """Of the columns, if the model reads nothing but those, and takes them as they are."""
        schema = self._fitted.encoding.schema
        if not schema or schema.offset or schema.exposure or schema.missing == "mean":
            return None
        return list(schema.names()) if schema.is_bare_numbers else None

    def _as_array(self, X: Any, *beside: Any) -> Any:
        """A table that has just the model's numbers, in their order, needs no matching."""
        if not (held.is_table(X) and self._plain_names) or any(isinstance(x, str) for x in beside):
            return X
        names = (
            X.column_names if isinstance(X.columns, list) and hasattr(X, "num_rows") else X.columns
        )
        if np.asarray(names, object).tolist() != self._plain_names:
            return X
        values = np.asarray(X)
        return values if values.dtype.kind in "fiub" and np.isfinite(values.sum()) else X

    def _records_in(self, X: Any) -> list[Any] | None:
        """Named tuples and Series are plain rows to a model whose columns have no names."""
        encoding, is_list = self._fitted.encoding, isinstance(X, list | tuple) and len(X)
        has_names = encoding.schema or encoding.titles
        return (
            records.records_in(X)
            if has_names or isinstance(X[0] if is_list else X, Mapping | list)
            else None
        )

    @functools.cached_property
    def _record_encoder(self) -> records.RecordEncoder:
        encoding = self._fitted.encoding
        if schema := encoding.for_table(encoding.titles).schema:
            return records.RecordEncoder(schema)
        raise InputError("a record's values are found by name, and this model's columns have none")

    def _table_schema(self, table: held.Held, notes: Notes) -> Schema | None:
        """None where the columns can only be matched by their order."""
        names = table.head.names
        schema = self._fitted.encoding.for_table(names).schema
        if not (schema and schema.is_plain and len(names) == schema.width):
            return schema
        own, wanted = Names("X", list(dict.fromkeys(names))), schema.sources()
        if (_counted(names) or _counted(wanted)) and all(own.get(name) is None for name in wanted):
            notes.warnings["order"] = (
                "X or the model has no column names, so they are matched by their order"
            )
            return None
        return schema

    @functools.cached_property
    def _learnt(self) -> "kernels.IdTable | None":
        return matrix.table_of(self._fitted.learnt_columns())

    def _in_threads(
        self, rows: int, count: int, run: Callable[[int], tuple[int, Iterator[Batch]]], keep: Keep
    ) -> tuple[np.ndarray, bool]:
        """`run` gives a thread's first row, and its batches. Also: are the rows at all familiar?"""
        scores, knows_some = (
            np.empty((len(keep(np.zeros((len(self._fitted.coef), 1)))), rows)),
            rows < familiarity.FEWEST_ROWS,
        )

        def score_run(thread: int) -> None:
            nonlocal knows_some
            row, own = run(thread)
            for batch in own:
                if not knows_some and familiarity.has_known(
                    [batch], self._fitted.width, self._learnt
                ):
                    knows_some = True
                for piece, found in self._fitted.scored(batch):
                    scores[:, row : row + len(piece)], row = keep(found), row + len(piece)
                    pool.tick(thread)

        with closing(Pool(count)) as pool:
            pool.run(score_run)
        return scores, knows_some

    def _of_array(
        self, X: Any, offset: Any, exposure: Any, asked: int | None, keep: Keep
    ) -> np.ndarray:
        table, width = arrays.from_memory(X, offsets=offset, exposures=exposure), self._fitted.width
        is_open = table.is_sparse and self._fitted.encoding.index_base is not None  # as LIBSVM is
        if table.shape[1] != width and not is_open:
            raise InputError(f"X has {table.shape[1]} columns, but the model has {width}")
        schema = self._fitted.encoding.schema
        if schema and not (schema.is_plain or table.is_sparse) and len(schema.sources()) == width:
            raise InputError(
                f"X could be the table's own {width} columns, or the {width} that the model makes "
                "of them, in another order. Give the table itself, or records"
            )
        count = threads_alone(asked, table.work_before(table.shape[0]), not table.is_sparse)

        def run(thread: int) -> tuple[int, Iterator[Batch]]:
            ((_, start, stop),) = arrays.run_of([table], thread, count)
            return start, table.batches(start, stop)

        scores, knows_some = self._in_threads(table.shape[0], count, run, keep)
        if not knows_some and table.values.size:
            familiarity.refuse(table.shape[0], None, {}, "the model")
        return scores

    def _of_table(
        self, table: held.Held, schema: Schema, asked: int | None, notes: Notes, keep: Keep
    ) -> np.ndarray:
        missing = "mean" if schema.missing == "mean" else "error"
        options = ReadOptions(
            purpose="predict",
            missing=missing,
            schema=schema,
            habits=self._fitted.encoding.habits,
            beside=[*table.beside, "id"],
            **table.named,
        )
        source = replace(table.source(), dense=all(feature.is_dense for feature in schema.features))
        if plain.schema_for([source], options):
            source = replace(source, format=plain.FORMAT)
        count = threads_alone(asked, source.work, source.dense)
        readings = [Reading(options, held=table) for _ in range(count)]

        def run(thread: int) -> tuple[int, Iterator[Batch]]:
            start, stop = (table.rows * k // count for k in (thread, thread + 1))
            return start, batches.read(
                source, start * table.cells, stop * table.cells, readings[thread]
            )

        scores, knows_some = self._in_threads(table.rows, count, run, keep)
        for reading in readings:
            notes.add(reading.notes)
        if not knows_some:
            familiarity.refuse(table.rows, schema, notes.unseen, "the model")
        return scores

    def _of_records(
        self, X: Sequence[Any], offset: Any, exposure: Any, notes: Notes, keep: Keep
    ) -> np.ndarray:
        given = tuple(
            role for role, x in (("offset", offset), ("exposure", exposure)) if x is not None
        )
        parts = [] if X else [keep(np.zeros((len(self._fitted.coef), 1)))[:, :0]]
        beside = (
            arrays.from_memory(np.empty((len(X), 0)), None, None, offset, exposure)
            if given and X
            else None
        )
        step = min(_RECORDS, SCORES_AT_ONCE // len(self._fitted.coef))
        for first in range(0, len(X), step):
            batch = self._record_encoder.batch(X[first : first + step], first, given, notes)
            if beside:
                batch.add_offsets(
                    np.asarray(beside.batch(first, first + len(batch), "float64").offsets)
                )
            parts.append(keep(self._fitted.scores(batch)))
        return parts[0] if len(parts) == 1 else np.hstack(parts)
