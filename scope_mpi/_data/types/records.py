"""Records' checked cells: what `checker` makes of a table, but soon for a few, and in Python."""

import math
import numbers
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import partial
from types import NoneType
from typing import Any, NamedTuple

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data.cells import notation, tags, times
from scope_mpi._data.cells.scalars import is_missing, spelt, spelt_otherwise
from scope_mpi._data.features import steps
from scope_mpi._data.features.base import Records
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
_NUMBERS = frozenset({float, int, bool, np.float64, np.float32, np.int64, np.int32})
_ALIKE = frozenset({str, int, NoneType}), frozenset({str, float, NoneType})
"""Types whose equal values are read alike. 1 and True are not, nor one moment in two zones."""

_Column = Sequence[Any]


class _Keys(NamedTuple):
    """A record's own: first those of the columns that the features read, then those of roles."""

    all: list[Any]
    roles: list[str]


def _each(check: Callable[[Any], Any], values: _Column) -> list[Any]:
    """Where it is safe, each distinct value is checked only once."""
    if len(values) > 1 and any(map(set(map(type, values)).issubset, _ALIKE)):
        found = {value: check(value) for value in dict.fromkeys(values)}
        return [found[value] for value in values]
    return list(map(check, values))


def _stepped(own: Steps | None, given: list[float], column: str) -> list[float]:
    if not own:
        return given
    found: list[float] = steps.applied(own, np.array(given)).tolist()
    for before, after in zip(given, found, strict=True):
        if not (math.isfinite(after) or math.isnan(before)):
            raise InputError(steps.why_bad(own, before, column))
    return found


class RecordChecker:
    """It holds what is slow to prepare, and any number of threads may use it."""

    def __init__(self, schema: Schema) -> None:
        self.schema, self._na = schema, schema.na_values
        self._marks = notation.missing_numbers(self._na)
        checks: dict[str, Callable[[_Column, Feature, Notes], _Column]] = {
            NUMBER: self._amounts,
            TIME: self._times,
            VECTOR: lambda values, leaf, _: [self._vector(value, leaf) for value in values],
            CATEGORY: self._words,
            TEXT: lambda values, leaf, _: [self._sentence(value, leaf) for value in values],
            TAGS: self._tags,
        }
        in_order = sorted(schema.leaves(), key=lambda leaf: leaf.kind != CATEGORY)  # bins give way
        leaves = {leaf.slot: leaf for leaf in in_order}
        self._sources = {name: k for k, name in enumerate(schema.sources())}
        self._checks = [
            (slot, self._sources[leaf.source], leaf, checks[leaf.reads])
            for slot, leaf in leaves.items()
        ]
        amounts = [x for x in leaves.values() if x.reads == NUMBER and x.kind != CATEGORY]
        self._needing = {leaf.source: leaf for leaf in reversed(amounts)}
        """A formula may read a column in several ways. The first counts its missing numbers."""
        self._known: dict[str, set[str]] = {}
        self._shapes: dict[Any, _Keys] = {}

    def _keys(self, record: Any, beside: tuple[str, ...]) -> _Keys:
        if not (type(record) is dict or isinstance(record, Mapping)):
            raise InputError(f"it is a {type(record).__name__}, where the first record is a dict")
        own = tuple(record)
        if (found := self._shapes.get((own, beside))) is None:
            names = Names("the record", [str(name).strip() for name in own])
            options = ReadOptions(purpose="predict", beside=[*beside, "id"])
            roles = column_roles.role_positions(names, self.schema, options)
            places = [names.find(x, "which is a feature") for x in self._sources]
            found = _Keys([own[k] for k in (*places, *roles.values())], list(roles))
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

    def _plain_numbers(self, values: _Column) -> list[float] | None:
        """None unless all are finite numbers, of which there is then nothing more to check."""
        if not self._marks and _NUMBERS.issuperset(map(type, values)):
            try:
                found = list(map(float, values))
            except OverflowError:
                return None
            return found if math.hypot(*found) < 1e308 else None
        return None

    def _needed_numbers(self, values: _Column, name: str) -> list[float]:
        if (found := self._plain_numbers(values)) is None:
            found = [self._number(value, name) for value in values]
            self._count_missing(found, name, None)
        return found

    def _amount(self, leaf: Feature, notes: Notes, value: Any) -> float:
        number = self._number(value, leaf.source)
        if isinstance(value, str) and abs(number) > 0:
            if leaf.currency:
                notes.saw_unit(leaf.source, leaf.currency, "in training")
            notes.saw_unit(leaf.source, notation.sign(value), f"in {value!r:.40}")
        return number

    def _amounts(self, values: _Column, leaf: Feature, notes: Notes) -> list[float]:
        """A bin has a level for one that is missing."""
        if (found := self._plain_numbers(values)) is None:
            found = _each(partial(self._amount, leaf, notes), values)
            if self._needing.get(leaf.source) is leaf:
                self._count_missing(found, leaf.source, notes)
        return _stepped(leaf.steps, found, leaf.source) if leaf.steps else found

    def _sentence(self, value: Any, leaf: Feature) -> str:
        word = value if isinstance(value, str) else self._word(leaf, value)
        return unicodedata.normalize("NFC", notation.present(word, self._na))

    def _tags(self, values: _Column, leaf: Feature, notes: Notes) -> _Column:
        return _each(lambda value: tags.cut(value, str(leaf.separator), self._na), values)

    def _words(self, values: _Column, leaf: Feature, notes: Notes) -> _Column:
        if len(values) == 1:
            return [self._word(leaf, values[0])]
        if float in (types := set(map(type, values))):  # pandas has NaN for a missing word
            values = [None if type(x) is float and math.isnan(x) else x for x in values]
            types = set(map(type, values))
        if not types <= {str, int, NoneType}:
            return _each(partial(self._word, leaf), values)
        if types != {str}:
            values = ["" if value is None else str(value) for value in values]
        return notation.levels(values, self._na, leaf.is_verbatim)

    def _word(self, leaf: Feature, value: Any) -> str:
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
        if isinstance(value, timedelta | np.timedelta64):  # its ticks may look like a Unix time
            raise InputError(f"the column {leaf.source!r} needs a time, not {value!r:.60}")
        if isinstance(value, str):
            word = notation.present(value, self._na)
        elif isinstance(value, float | np.floating | Decimal):  # `_word` would need pyarrow
            number = value if isinstance(value, Decimal) else float(value)
            word = notation.level(str(number), self._na, False)
        else:
            word = self._word(leaf, value)
        pattern = self.schema.date_format
        seconds = times.of_word(word, pattern) if word else math.nan
        if math.isnan(seconds) and word and not notation.is_mark(word, self._marks):
            raise InputError(times.why_no_time(word[:60], leaf.source, pattern))
        return seconds, times.has_zone(word, pattern)

    def _seconds(self, leaf: Feature, value: Any) -> float:
        seconds, has_zone = self._time(value, leaf)
        if leaf.has_zone not in (None, has_zone) and not math.isnan(seconds):
            raise InputError(times.why_other_zone(str(value)[:60], leaf.source, has_zone))
        return seconds

    def _times(self, values: _Column, leaf: Feature, notes: Notes) -> list[float]:
        found = _each(partial(self._seconds, leaf), values)
        self._count_missing(found, leaf.source, notes)
        return found

    def _vector(self, value: Any, leaf: Feature) -> list[float]:
        items = value.toArray() if hasattr(value, "toArray") else value
        if not isinstance(items, list | tuple | np.ndarray) or len(items) != leaf.size:
            raise InputError(f"the column {leaf.name!r} needs a list of {leaf.size:,} numbers")
        return self._needed_numbers(list(items), leaf.name)

    def _count_missing(self, found: list[float], name: str, notes: Notes | None) -> None:
        """They are refused, unless there are `notes` and a mean may take their place."""
        if count := sum(map(math.isnan, found)):
            if notes is None or self.schema.missing != "mean":
                raise InputError(f"the value of {name!r} is missing")
            notes.missing[name] = notes.missing.get(name, 0) + count

    def _check(
        self, records: Sequence[Any], beside: tuple[str, ...], notes: Notes
    ) -> tuple[Records, dict[str, list[float]]]:
        rows = []
        for record in records:
            keys = self._keys(record, beside)
            rows.append([record[key] for key in keys.all])
        given = list(zip(*rows, strict=True))
        cells = {slot: check(given[k], leaf, notes) for slot, k, leaf, check in self._checks}
        roles = {}
        for k, role in enumerate(keys.roles, len(self._sources)):
            own = self.schema.offset_steps if role == "offset" else None
            roles[role] = _stepped(own, self._needed_numbers(given[k], keys.all[k]), keys.all[k])
        return Records(len(records), cells), roles

    def check(
        self, records: Sequence[Any], first: int, beside: tuple[str, ...], notes: Notes
    ) -> tuple[Records, dict[str, list[float]]]:
        """Their cells, and the numbers of their roles other than those that come `beside` them.

        They are checked a column at a time. If one is bad, the first such is found by halving,
        so that it has the message that it would have alone. `first` is the first one's number.
        """
        try:
            return self._check(records, beside, notes)
        except InputError as error:
            if half := len(records) // 2:
                self.check(records[:half], first, beside, Notes())
                self.check(records[half:], first + half, beside, Notes())
            raise InputError(f"record {first}: {error}") from None
