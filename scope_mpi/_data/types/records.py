"""One record's checked cells: what `checker` makes of a table, but soon for one, and in Python."""

import math
import numbers
import unicodedata
from collections.abc import Callable, Mapping
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data.cells import notation, tags, times
from scope_mpi._data.cells.scalars import is_missing, spelt, spelt_otherwise
from scope_mpi._data.features import steps
from scope_mpi._data.features.base import Record
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import (
    CATEGORY,
    NUMBER,
    SMOOTH,
    TAGS,
    TEXT,
    TIME,
    VECTOR,
    Feature,
    Names,
    Schema,
    Steps,
    parted,
)
from scope_mpi._data.source import Head, Notes
from scope_mpi._data.types import column_roles

_HEAD = Head(())
_SHAPES = 64  # sets of keys that are remembered


def _stepped(own: Steps | None, number: float, column: str) -> float:
    if not own or math.isnan(number):
        return number
    if not math.isfinite(found := float(steps.applied(own, number))):
        raise InputError(steps.why_bad(own, number, column))
    return found


class RecordChecker:
    """It holds what is slow to prepare, and any number of threads may use it."""

    def __init__(self, schema: Schema) -> None:
        self.schema, self._na = schema, schema.na_values
        self._marks = notation.missing_numbers(self._na)
        checks: dict[str, Callable[[Any, Feature, Notes], Any]] = {
            NUMBER: self._amount,
            TIME: self._seconds,
            VECTOR: self._vector,
            CATEGORY: self._word,
            TEXT: self._sentence,
            TAGS: lambda value, leaf, _: tags.cut(value, str(leaf.separator), self._na),
        }
        in_order = sorted(schema.leaves(), key=lambda leaf: leaf.kind != CATEGORY)  # bins give way
        leaves = {leaf.slot: leaf for leaf in in_order}
        self._checks = [(x, leaf.source, leaf, checks[leaf.reads]) for x, leaf in leaves.items()]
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

    def _amount(self, value: Any, leaf: Feature, notes: Notes) -> float:
        """A bin has a level for one that is missing."""
        number = self._number(value, leaf.source)
        if isinstance(value, str) and abs(number) > 0:
            if leaf.currency:
                notes.saw_unit(leaf.source, leaf.currency, "in training")
            notes.saw_unit(leaf.source, notation.sign(value), f"in {value!r:.40}")
        number = _stepped(leaf.steps, number, leaf.source)
        return number if leaf.kind == CATEGORY else self._needed(number, leaf.source, notes)

    def _sentence(self, value: Any, leaf: Feature, notes: Notes) -> str:
        word = value if isinstance(value, str) else self._word(value, leaf)
        return unicodedata.normalize("NFC", notation.present(word, self._na))

    def _word(self, value: Any, leaf: Feature, notes: Notes | None = None) -> str:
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
            for feature in self.schema.of_kind(CATEGORY, SMOOTH):
                levels, factors = [*feature.values, *feature.base_levels], feature.factors
                for k in (k for k, factor in enumerate(factors) if factor.name == leaf.name):
                    found.update(parted(x, len(factors))[k] for x in levels)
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

    def _seconds(self, value: Any, leaf: Feature, notes: Notes) -> float:
        seconds, has_zone = self._time(value, leaf)
        if leaf.has_zone not in (None, has_zone) and not math.isnan(seconds):
            raise InputError(times.why_other_zone(str(value)[:60], leaf.source, has_zone))
        return self._needed(seconds, leaf.source, notes)

    def _vector(self, value: Any, leaf: Feature, notes: Notes) -> list[float]:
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

    def check(
        self, record: Any, beside: tuple[str, ...], notes: Notes
    ) -> tuple[Record, dict[str, float]]:
        """Its cells, and the numbers of its roles other than those that come `beside` it."""
        keys, roles = self._keys(record, beside)
        cells = {
            slot: check(record[keys[name]], leaf, notes) for slot, name, leaf, check in self._checks
        }
        found = {role: self._needed(self._number(record[x], x), x) for role, x in roles.items()}
        if "offset" in found:
            found["offset"] = _stepped(self.schema.offset_steps, found["offset"], roles["offset"])
        return cells, found
