"""Scoring what a Python caller holds: an array, a table, or records."""

import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._base.pool import Pool
from scope_mpi._comm.threads import alone as threads_alone
from scope_mpi._data import arrays
from scope_mpi._data.cells.scalars import is_missing, spelt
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


class _Sink(Protocol):
    """Takes the rows as they are encoded, from any thread, and few enough at a time to score."""

    def begin(self, rows: int) -> None: ...

    def take(self, batch: Batch, row: int) -> None: ...


class _Scores:
    def __init__(self, fitted: Fitted, keep: Keep) -> None:
        self._fitted, self._keep = fitted, keep
        self.found: np.ndarray | None = None

    def begin(self, rows: int) -> None:
        self._rows, self._lock = rows, threading.Lock()
        if not rows:
            self.found = self._keep(np.zeros((len(self._fitted.coef), 1)))[:, :0]

    def take(self, batch: Batch, row: int) -> None:
        kept = self._keep(self._fitted.scores(batch))
        with self._lock:
            if self.found is None and len(batch) == self._rows:
                self.found = kept
                return
            self.found = np.empty((len(kept), self._rows)) if self.found is None else self.found
        self.found[:, row : row + len(batch)] = kept


class _Batches(dict[int, Batch]):
    def begin(self, rows: int) -> None:
        pass

    def take(self, batch: Batch, row: int) -> None:
        self[row] = batch


class Beside(NamedTuple):
    """What comes with X. Each is an array, or names a column."""

    offset: Any = None
    exposure: Any = None
    strata: Any = None

    def for_arrays(self) -> tuple[Any, ...]:
        """As `arrays.from_memory` takes them after X."""
        return None, None, self.offset, self.exposure, {"strata": self.strata}


class Scorer:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def scores(
        self, X: Any, beside: Beside, threads: int | None, keep: Keep
    ) -> tuple[np.ndarray, list[str]]:
        """What is kept of the scores, and warnings."""
        lines = self._read(X, beside, threads, sink := _Scores(self._fitted, keep))
        assert sink.found is not None
        return sink.found, lines

    def batches(self, X: Any, beside: Beside, threads: int | None) -> tuple[list[Batch], list[str]]:
        """The encoded rows, and warnings."""
        lines = self._read(X, beside, threads, sink := _Batches())
        return [sink[row] for row in sorted(sink)], lines

    def has_cells(self, X: Any) -> bool:
        """Whether X is a table or records, and not yet encoded."""
        return held.is_table(X) or self._records_in(X) is not None

    def _read(self, X: Any, beside: Beside, threads: int | None, sink: _Sink) -> list[str]:
        offset, exposure, _ = beside
        usability.check_status(self._fitted)
        losses.check_exposure(exposure is not None, self._fitted.loss)
        notes, schema = Notes(), None
        X = self._as_array(X, *beside)
        if (found := self._records_in(X)) is not None:
            schema = self._record_encoder.schema
            self._of_records(found, beside, notes, sink)
        elif held.is_table(X) and (
            schema := self._table_schema(table := held.Held(X, *beside.for_arrays()), notes)
        ):
            self._of_table(table, schema, threads, notes, sink)
        else:
            self._of_array(X, beside, threads, sink)
        notes.check_units()
        read = schema or _UNNAMED
        has_offset = offset is not None or bool(read.offset)
        usability.check_given(self._fitted, has_offset, exposure is not None or bool(read.exposure))
        return notes.lines(_TOLD)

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
        self, rows: int, count: int, run: Callable[[int], tuple[int, Iterator[Batch]]], sink: _Sink
    ) -> bool:
        """`run` gives a thread's first row, and its batches. Returns whether any is familiar."""
        knows_some = rows < familiarity.FEWEST_ROWS
        sink.begin(rows)

        def score_run(thread: int) -> None:
            nonlocal knows_some
            row, own = run(thread)
            for batch in own:
                if not knows_some and familiarity.has_known(
                    [batch], self._fitted.width, self._learnt
                ):
                    knows_some = True
                for piece in batch.pieces(SCORES_AT_ONCE // len(self._fitted.coef)):
                    sink.take(piece, row)
                    row += len(piece)
                    pool.tick(thread)

        with closing(Pool(count)) as pool:
            pool.run(score_run)
        return knows_some

    def _of_array(self, X: Any, beside: Beside, asked: int | None, sink: _Sink) -> None:
        table, width = arrays.from_memory(X, *beside.for_arrays()), self._fitted.width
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

        knows_some = self._in_threads(table.shape[0], count, run, sink)
        if not knows_some and table.values.size:
            familiarity.refuse(table.shape[0], None, {}, "the model")

    def _of_table(
        self, table: held.Held, schema: Schema, asked: int | None, notes: Notes, sink: _Sink
    ) -> None:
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

        knows_some = self._in_threads(table.rows, count, run, sink)
        for reading in readings:
            notes.add(reading.notes)
        if not knows_some:
            familiarity.refuse(table.rows, schema, notes.unseen, "the model")

    def _of_records(self, X: Sequence[Any], beside: Beside, notes: Notes, sink: _Sink) -> None:
        given = tuple(role for role in ("offset", "exposure") if getattr(beside, role) is not None)
        if isinstance(beside.strata, str):
            beside = beside._replace(strata=_words_in(X, beside.strata))
        others = None
        if X and (given or beside.strata is not None):
            others = arrays.from_memory(np.empty((len(X), 0)), *beside.for_arrays())
        sink.begin(len(X))
        step = min(_RECORDS, SCORES_AT_ONCE // len(self._fitted.coef))
        for first in range(0, len(X), step):
            batch = self._record_encoder.batch(X[first : first + step], first, given, notes)
            if others:
                own = others.batch(first, first + len(batch), "float64")
                batch.keys = own.keys
                if own.offsets is not None:
                    batch.add_offsets(own.offsets)
            sink.take(batch, first)


def _words_in(X: Sequence[Any], column: str) -> list[str]:
    """As a table's column would have them."""
    found = []
    for number, record in enumerate(X):
        names = Names(f"record {number}", [str(name).strip() for name in record])
        value = list(record.values())[names.find(column, "for strata")]
        found.append(value if isinstance(value, str) else "" if is_missing(value) else spelt(value))
    return found
