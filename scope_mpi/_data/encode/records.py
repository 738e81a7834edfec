"""Records, as dicts, to rows: what `encoding` makes of a table, but soon for one, and in Python."""

import math
import numbers
import unicodedata
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data import arrays
from scope_mpi._data.cells import notation, times
from scope_mpi._data.cells.scalars import is_missing, spelt, spelt_otherwise
from scope_mpi._data.features import vocabulary
from scope_mpi._data.features.vocabulary import UNSEEN
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import Batch
from scope_mpi._data.schema import (
    CATEGORY,
    NUMBER,
    TEXT,
    TIME,
    VECTOR,
    Feature,
    Names,
    Schema,
    pair,
    unpair,
)
from scope_mpi._data.source import Head, Notes
from scope_mpi._data.types import column_roles

_HEAD = Head(())
_SHAPES = 64  # sets of keys that are remembered


def are_records(X: Any) -> bool:
    is_list = isinstance(X, list | tuple) and (not X or isinstance(X[0], Mapping))
    return is_list or (isinstance(X, Mapping) and not hasattr(X, "tocsr"))


class Recorder:
    """It holds what is slow to prepare, and any number of threads may use it."""

    def __init__(self, schema: Schema) -> None:
        self.schema, self._na, self._leaves = schema, schema.na_values, schema.leaves()
        self._marks = notation.missing_numbers(self._na)
        self._scales = {leaf.name: leaf.scale or () for leaf in self._leaves}
        spans, known = list(schema.spans()), vocabulary.of(schema)
        self._numeric = [(f, columns) for f, columns in spans if f.kind in (NUMBER, VECTOR)]
        worded = list(zip(schema.of_kind(CATEGORY, TEXT), known, strict=True))
        self._texts = [(f, x) for f, x in worded if f.kind == TEXT]
        self._categories = [
            (f, f.factors, f.multiplier, x) for f, x in worded if f.kind == CATEGORY
        ]
        self._known: dict[str, set[str]] = {}
        self._shapes: dict[Any, tuple[dict[str, Any], dict[str, Any]]] = {}

    def _keys(self, record: Any, beside: tuple[str, ...]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The record's own, for each column that is read, and for each role."""
        if not isinstance(record, Mapping):
            raise InputError(f"it is a {type(record).__name__}, where the first record is a dict")
        own = tuple(record)
        if (found := self._shapes.get((own, beside))) is None:
            names = Names("the record", [str(name).strip() for name in own])
            options = ReadOptions(purpose="predict", beside=[*beside, "id"])
            roles = column_roles.role_positions(names, self.schema, options)
            columns = {x: own[names.find(x, "which is a feature")] for x in self.schema.sources()}
            found = columns, {role: own[k] for role, k in roles.items()}
            if len(self._shapes) < _SHAPES:
                self._shapes[own, beside] = found
        return found

    def _number(self, value: Any, name: str) -> float:
        if isinstance(value, str):
            word = notation.present(value, self._na)
            if math.isnan(number := notation.value(word, _HEAD) if word else math.nan) and word:
                raise InputError(f"{word!r:.60} in column {name!r} is not a number")
        elif isinstance(value, timedelta | np.timedelta64):
            if not self.schema.has_durations:
                raise InputError(notation.why_no_duration(name))
            number = np.timedelta64(value) / np.timedelta64(1, "s")
        elif isinstance(value, float | int | numbers.Real | Decimal | np.bool_):
            number = float(value) if not isinstance(value, int) or abs(value) < 1e308 else math.inf
        elif is_missing(value):
            return math.nan
        elif hasattr(value, "ordinal"):  # of pandas' Period, as Arrow has it
            number = float(value.ordinal)
        else:
            raise InputError(f"the column {name!r} needs a number, not {value!r:.60}")
        if math.isinf(number):
            raise InputError(f"the value of {name!r} is not finite")
        return math.nan if number in self._marks else number

    def _word(self, value: Any, leaf: Feature) -> str:
        if isinstance(value, str):
            return notation.level(value, self._na, leaf.is_verbatim)
        if isinstance(value, list | tuple | dict | set | np.ndarray):
            raise InputError(f"the column {leaf.source!r} needs one value, not {value!r:.60}")
        if is_missing(value):
            return ""
        word = notation.level(spelt(getattr(value, "ordinal", value)), self._na, False)
        if isinstance(value, int) or not word or not (known := self._levels(leaf)) or word in known:
            return word
        others = (notation.level(x, self._na, False) for x in spelt_otherwise(value))
        return next((x for x in others if x in known), word)

    def _levels(self, leaf: Feature) -> set[str]:
        """Of a column: its own, and those that it has in crosses."""
        if leaf.name not in self._known:
            found = set() if leaf.base is None else {leaf.base}
            for feature, factors, _, _ in self._categories:
                levels = [*feature.values, *feature.base_levels]
                for k in (k for k, factor in enumerate(factors) if factor.name == leaf.name):
                    found.update(unpair(x)[k] if factors[1:] else x for x in levels)
            self._known[leaf.name] = found
        return self._known[leaf.name]

    def _time(self, value: Any, leaf: Feature) -> tuple[float, bool]:
        """Its seconds, and whether it has a zone."""
        if is_missing(value):
            return math.nan, False
        if isinstance(value, date):
            has_zone = isinstance(value, datetime) and value.utcoffset() is not None
            return times.of_moment(value), has_zone
        if isinstance(value, np.datetime64):
            return float(value.astype("M8[s]").astype(np.int64)), False
        word = (
            notation.present(value, self._na) if isinstance(value, str) else self._word(value, leaf)
        )
        pattern = self.schema.date_format
        if math.isnan(seconds := times.of_word(word, pattern) if word else math.nan) and word:
            raise InputError(times.why_no_time(word[:60], leaf.source, pattern))
        return seconds, times.has_zone(word, pattern)

    def _seconds(self, value: Any, leaf: Feature) -> float:
        seconds, has_zone = self._time(value, leaf)
        if leaf.has_zone not in (None, has_zone) and not math.isnan(seconds):
            raise InputError(times.why_other_zone(str(value)[:60], leaf.source, has_zone))
        return seconds

    def _vector(self, value: Any, leaf: Feature) -> list[float]:
        items = value.toArray() if hasattr(value, "toArray") else value
        if not isinstance(items, list | tuple | np.ndarray) or len(items) != leaf.size:
            raise InputError(f"the column {leaf.name!r} needs a list of {leaf.size:,} numbers")
        return [self._needed(self._number(item, leaf.name), leaf.name) for item in items]

    def _needed(self, number: float, name: str, notes: Notes | None = None) -> float:
        """With `notes`, a mean may take its place."""
        if math.isnan(number):
            if notes is None or self.schema.missing != "mean":
                raise InputError(f"the value of {name!r} is missing")
            notes.missing[name] = notes.missing.get(name, 0) + 1
        return number

    def _cells(self, record: Any, keys: dict[str, Any], notes: Notes) -> dict[str, Any]:
        """Each leaf's number, level, vector or sentence."""
        found: dict[str, Any] = {}
        seconds: dict[str, float] = {}
        for leaf in self._leaves:
            name, source, reads = leaf.name, leaf.source, leaf.reads
            value, scale = record[keys[source]], self._scales[name]
            if reads == TIME:
                if source not in seconds:
                    seconds[source] = self._needed(self._seconds(value, leaf), source, notes)
                value = seconds[source]
                if scale and leaf.part:
                    found[name] = scale[
                        -1 if math.isnan(value) else times.place(leaf.part, np.int64(value))
                    ]
                else:
                    found[name] = (
                        leaf.mean if math.isnan(value) else value / times.YEAR - (leaf.origin or 0)
                    )
            elif leaf.edges is not None:
                value = self._number(value, name)
                found[name] = scale[-1 if math.isnan(value) else bisect_right(leaf.edges, value)]
            elif reads == NUMBER:
                value = self._needed(self._number(value, name), name, notes)
                found[name] = leaf.mean if math.isnan(value) else value
            elif reads == TEXT:
                value = (
                    notation.present(value, self._na)
                    if isinstance(value, str)
                    else self._word(value, leaf)
                )
                found[name] = unicodedata.normalize("NFC", value)
            else:
                found[name] = (self._vector if reads == VECTOR else self._word)(value, leaf)
        return found

    def _extend(
        self, cells: dict[str, Any], indices: list[int], values: list[float], notes: Notes
    ) -> None:
        for feature, columns in self._numeric:
            indices += columns
            values += cells[feature.name] if feature.kind == VECTOR else [cells[feature.name]]
        for feature, factors, multiplier, known in self._categories:
            words = [cells[factor.name] for factor in factors]
            column = known.column(pair(*words) if len(words) > 1 else words[0])
            if column == UNSEEN and all(x.base != cells[x.name] for x in feature.sides or ()):
                notes.unseen[feature.name] = notes.unseen.get(feature.name, 0) + 1
            indices.append(column)
            values.append(cells[multiplier.name] if multiplier else 1.0)
        for feature, known in self._texts:
            block = known.weighed(vocabulary.packed([cells[feature.name]]))
            indices += block.indices.tolist()
            values += block.values.tolist()

    def batch(
        self, records: Sequence[Any], first: int, beside: tuple[str, ...], notes: Notes
    ) -> Batch:
        """`beside` are the roles that are not to be read. `first` is the first record's number."""
        indices: list[int] = []
        values: list[float] = []
        indptr, by_role = [0], dict[str, list[float]]()
        for number, record in enumerate(records, first):
            try:
                keys, roles = self._keys(record, beside)
                self._extend(self._cells(record, keys, notes), indices, values, notes)
                for role, name in roles.items():
                    by_role.setdefault(role, []).append(
                        self._needed(self._number(record[name], name), name)
                    )
            except InputError as error:
                raise InputError(f"record {number}: {error}") from None
            indptr.append(len(indices))
        block = vocabulary.tidied(
            np.array(values, float), np.array(indices, np.int32), np.array(indptr, np.int64)
        )
        batch = Batch(block, None, None, None, lambda i: f"record {first + i}")
        for role, column in by_role.items():
            arrays.assign(batch, role, np.array(column))
        return batch
