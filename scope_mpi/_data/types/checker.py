"""From a frame to checked cells: labels, numbers, times, vectors, words and sentences."""

from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa

from scope_mpi._base.errors import InputError
from scope_mpi._data import label_sets
from scope_mpi._data.arrays import assign, check_finite
from scope_mpi._data.cells import arrow, notation, splits, tag_columns, times, vectors
from scope_mpi._data.features import steps
from scope_mpi._data.features.base import Cells, Coded
from scope_mpi._data.options import KEY_ROLES, NUMBERED_KEYS
from scope_mpi._data.read.tables import frames
from scope_mpi._data.read.tables.frames import Frame, Matrix
from scope_mpi._data.rows import Batch, Block, Csr, as_csr
from scope_mpi._data.schema import (
    CATEGORY,
    FLAG,
    NUMBER,
    TAGS,
    TEXT,
    TIME,
    VECTOR,
    Feature,
    Names,
    Schema,
    key,
)
from scope_mpi._data.source import Notes, Reading, Source, head_of
from scope_mpi._data.types import column_roles
from scope_mpi._options.spelling import of

_LOOKED_AT = 100  # rows, to tell times from numbers
_AT_ONCE = 1 << 17  # cells; one that is no plain number slows only so many
_SPELT_BACK = "int", "uint", "float", "double", "decimal", "bool", "date", "timestamp"
"""The types of an id that Arrow can make again from its text."""


class Checker:
    """Making one finds the schema's columns in a file, and refuses a file that lacks one."""

    def __init__(self, source: Source, schema: Schema, reading: Reading) -> None:
        self._source, self._schema, self._reading = source, schema, reading
        self._path, self._head, self._na = source.path, head_of(source), schema.na_values
        self._options, self._notes = reading.options, reading.notes
        names = Names(source.path, self._head.names)
        self._leaves: dict[str, list[tuple[Feature, int]]] = {
            kind: [] for kind in (NUMBER, TIME, VECTOR, CATEGORY, TEXT, TAGS)
        }
        amounts = [leaf for leaf in schema.leaves() if leaf.reads == NUMBER]
        self._amounts = {leaf.slot: leaf for leaf in amounts}
        self._needed = {leaf.source for leaf in amounts if leaf.kind != CATEGORY}
        self._grouping = {
            x.slot: x for f in schema.features if f.effect for x in f.factors
        }.values()
        for leaf in {(leaf.source, leaf.reads): leaf for leaf in schema.leaves()}.values():
            self._leaves[leaf.reads].append((leaf, names.find(leaf.source, "which is a feature")))
            if leaf.currency:
                self._notes.saw_unit(leaf.source, leaf.currency, "in training")
        self._roles = column_roles.role_positions(names, schema, self._options)
        self._positions = [k for pairs in self._leaves.values() for _, k in pairs]
        self._positions += self._roles.values()

    def read(self, start: int, stop: int) -> Iterator[Cells]:
        return map(
            self._check, frames.read(self._source, self._positions, start, stop, self._reading)
        )

    def _check(self, frame: Frame) -> Cells:
        batch = frame.beside or Batch(np.empty((frame.rows, 0)), None, None, None, frame.locate)
        batch.is_lenient = self._options.skip_bad_rows
        if frame.malformed:
            batch.refuse(*frame.malformed)
        self._check_types(frame)
        self._check_roles(batch, frame)
        columns = self._check_amounts(batch, frame)
        for kind, check in (
            (TIME, self._seconds),
            (VECTOR, self._vectors),
            (CATEGORY, self._words),
        ):
            for leaf, k in self._leaves[kind]:
                columns[leaf.slot] = check(batch, frame.columns[k], leaf)
        for leaf, k in self._leaves[TEXT]:
            columns[leaf.slot] = arrow.sentences(frame.columns[k], self._na)
        for leaf, k in self._leaves[TAGS]:
            columns[leaf.slot] = tag_columns.tagged(frame.columns[k], str(leaf.separator), self._na)
        if self._options.missing == "skip" and self._options.purpose != "predict":
            self._skip_ungrouped(batch, columns)
        return Cells(batch, columns)

    def _check_amounts(self, batch: Batch, frame: Frame) -> dict[str, Any]:
        """Bins have a level for a missing number, and so need no policy for one."""
        names = [leaf.source for leaf, _ in self._leaves[NUMBER]]
        found = self._numbers(batch, frame, [k for _, k in self._leaves[NUMBER]], names)
        given = dict(zip(names, found, strict=True))
        for name in compress(names, np.isnan(found).any(axis=1)):
            if name in self._needed:
                self._missing(batch, np.isnan(given[name]), name, may_fill=True)
        return {
            slot: steps.checked(leaf.steps, given[leaf.source], batch, leaf.source)
            for slot, leaf in self._amounts.items()
        }

    def _skip_ungrouped(self, batch: Batch, columns: dict[str, Any]) -> None:
        """Rows that lack the level of an absorbed or a random effect."""
        for leaf in (leaf for leaf in self._grouping if leaf.reads == CATEGORY):
            codes, words = columns[leaf.slot]
            is_missing = arrow.says_missing(words, () if leaf.is_verbatim else self._na)
            self._missing(batch, is_missing.to_numpy(False)[codes], leaf.source)

    def _check_roles(self, batch: Batch, frame: Frame) -> None:
        if several := [k for role, k in self._roles.items() if role.startswith("label ")]:
            columns = [self._needed_numbers(batch, frame, k) for k in several]
            assign(batch, "label", np.transpose(columns))
        for role, position in self._roles.items():
            if role.startswith("label"):
                batch.labels = batch.labels if several else self._labels(batch, frame)
            elif role == "id":
                ids = arrow.text(frame.columns[position])
                if str(kind := frame.columns[position].type).startswith(_SPELT_BACK):
                    batch.id_type = arrow.type_name(kind)
                batch.ids = np.array(ids.fill_null("").cast(pa.binary()).to_pylist(), "S")
            elif role == "event":
                assign(batch, role, self._keys(batch, frame, role))
            elif role == "validate_after":
                assign(batch, role, self._to_split(batch, frame, position))
            elif role in KEY_ROLES and role not in NUMBERED_KEYS:
                batch.keys[role] = self._keys(batch, frame, role)
            elif role == "offset":
                self._add_offsets(batch, self._needed_numbers(batch, frame, position))
            else:
                assign(batch, role, self._needed_numbers(batch, frame, position))
        if self._schema.label_steps and batch.labels is not None:
            name = self._schema.label or "y"
            if batch.labels.dtype.kind == "U" or batch.labels.ndim > 1:
                raise InputError(f"the formula's left side needs one number, and {name!r} is none")
            batch.labels = steps.checked(self._schema.label_steps, batch.labels * 1.0, batch, name)

    def _add_offsets(self, batch: Batch, values: np.ndarray) -> None:
        """A column that an option names in place of the formula's is an offset as it stands."""
        name = self._schema.offset or ""
        own = self._schema.offset_steps if key(self._options.offset or name) == key(name) else None
        assign(batch, "offset", steps.checked(own, values, batch, name))
        if own and own[-1][0] == "log" and batch.exposures is None:
            batch.exposures = steps.applied(own[:-1], values)

    def _times(self, batch: Batch, column: Any, name: str) -> arrow.Times:
        pattern = self._schema.date_format
        found = arrow.seconds(column, self._na, pattern)
        batch.refuse(
            found.is_word, lambda i: times.why_no_time(arrow.shown(column, i), name, pattern)
        )
        return found

    def _to_split(self, batch: Batch, frame: Frame, position: int) -> np.ndarray:
        """The column of `validate_after`, whose value says whether to read times or numbers."""
        if self._options.splits_by_time:
            return self._needed_seconds(batch, frame, position)
        first = frame.columns[position][:_LOOKED_AT]
        if (is_word := arrow.numbers(first, self._head, self._na).is_word).any():
            seconds = arrow.seconds(first, self._na, self._schema.date_format).values
            if np.isfinite(seconds[is_word]).any():
                raise splits.not_a_time(self._options)
        return self._needed_numbers(batch, frame, position)

    def _needed_seconds(self, batch: Batch, frame: Frame, position: int) -> np.ndarray:
        name = self._head.names[position]
        found = self._times(batch, frame.columns[position], name)
        self._missing(batch, np.isnan(found.values) & ~found.is_word, name)
        return np.nan_to_num(found.values)

    def _seconds(self, batch: Batch, column: Any, leaf: Feature) -> np.ndarray:
        found, name = self._times(batch, column, leaf.source), leaf.source
        if leaf.has_zone is not None:
            batch.refuse(
                (found.has_zone != leaf.has_zone) & ~np.isnan(found.values),
                lambda i: times.why_other_zone(arrow.shown(column, i), name, not leaf.has_zone),
            )
        self._missing(batch, np.isnan(found.values) & ~found.is_word, name, may_fill=True)
        return found.values

    def _check_types(self, frame: Frame) -> None:
        wide = {k for _, k in self._leaves[VECTOR]}
        listed = {k for _, k in self._leaves[TAGS]}
        listed |= {self._roles.get("label", -1)} if self._schema.separator else set()
        for k in self._positions if wide or not self._head.delimiter else ():
            column = frame.columns[k]
            if k in listed and not isinstance(column, Matrix) and arrow.is_list(column.type):
                column = column.flatten()
            is_vector = isinstance(column, Matrix) or vectors.is_vector(column.type)
            own = None if is_vector else arrow.plain(column[:0]).type
            is_unfit = own is not None and (pa.types.is_nested(own) or pa.types.is_interval(own))
            if is_unfit or is_vector != (k in wide):
                kind = "vectors" if is_vector else column.type
                raise InputError(
                    f"{self._path}: the column {self._head.names[k]!r} can't hold {kind}"
                )

    def _missing(
        self, batch: Batch, where: np.ndarray, name: str, may_fill: bool = False, hint: str = ""
    ) -> None:
        policy = self._options.missing or "error"
        if where.any() and (may_fill or policy != "mean"):
            self._notes.add(Notes(missing={name: int(where.sum())}))
        if policy == "error":
            cure = notation.cure_for_missing(self._options.purpose, may_fill)
            batch.refuse(where, lambda _: f"the value of {name!r} is missing{cure}{hint}")
        elif policy == "skip" or not may_fill:
            batch.skip(where, lambda _: f"the value of {name!r} is missing")

    def _of_numbers(self, frame: Frame, position: int) -> pa.Array:
        """A model with no habits takes a duration in the ticks of its type."""
        column = arrow.plain(frame.columns[position])
        if self._schema.has_durations or not pa.types.is_duration(column.type):
            return column
        if self._options.habits:
            raise InputError(
                f"{self._path}: {notation.why_no_duration(self._head.names[position])}"
            )
        return column.cast(pa.int64())

    def _note_units(self, names: list[str], found: arrow.Numbers) -> None:
        """Of columns of text, which lie one after the other. A bare 0 is the same in any unit."""
        is_bare, place = np.abs(found.values) > 0, f"in {self._path}"
        if found.signs is not None:
            is_bare &= found.signs == ""
            for sign in notation.SIGNS:
                has_sign = (found.signs == sign) & ~found.is_word
                for name in compress(names, has_sign.reshape(len(names), -1).any(axis=1)):
                    self._notes.saw_unit(name, sign, place)
        for name in compress(names, is_bare.reshape(len(names), -1).any(axis=1)):
            self._notes.saw_unit(name, "", place)

    def _numbers(
        self, batch: Batch, frame: Frame, positions: list[int], names: list[str]
    ) -> np.ndarray:
        """Columns of one type go through together, since a wide table has few rows in a frame."""
        columns, rows, parts = [frame.columns[k] for k in positions], frame.rows, []
        if not self._head.delimiter or self._head.constants:
            columns = [self._of_numbers(frame, k) for k in positions]
        is_alike = rows < 1000 and all(column.type == columns[0].type for column in columns)
        step = max(_AT_ONCE // rows, 1) if is_alike else 1
        for own in (slice(k, k + step) for k in range(0, len(columns), step)):
            column = pa.concat_arrays(columns[own]) if is_alike else columns[own][0]
            parts.append(arrow.numbers(column, self._head, self._na))
            if arrow.is_text(column.type):
                self._note_units(names[own], parts[-1])
        values = np.concatenate([np.zeros(0), *(p.values for p in parts)]).reshape(-1, rows)
        is_word = np.concatenate([np.zeros(0, bool), *(p.is_word for p in parts)]).reshape(-1, rows)
        largest = np.finfo(self._options.dtype or "float64").max
        bad = is_word | (np.abs(values) > np.float64(largest))

        def cause(row: int) -> str:
            index = int(bad[:, row].argmax())
            word, name = arrow.shown(columns[index], row), self._head.names[positions[index]]
            if is_word[index, row]:
                return notation.why_no_number(word, name)
            return f"{word!r} in column {name!r} is not finite, as {largest.dtype}"

        batch.refuse(bad.any(axis=0), cause)
        return np.where(bad, 0, values) if bad.any() else values

    def _needed_numbers(self, batch: Batch, frame: Frame, position: int) -> np.ndarray:
        name = self._head.names[position]
        values = self._numbers(batch, frame, [position], [name])[0]
        self._missing(batch, np.isnan(values), name)
        return np.nan_to_num(values)

    def _keys(self, batch: Batch, frame: Frame, role: str) -> np.ndarray:
        position, is_typed = self._roles[role], not self._head.delimiter
        codes, words = arrow.words(frame.columns[position], self._na, is_typed, role == "by")
        keys = np.array(words.cast(pa.binary()).to_pylist(), "S")[codes]
        if role != "by":
            self._missing(batch, keys == b"", self._head.names[position])
        return keys

    def _labels(self, batch: Batch, frame: Frame) -> np.ndarray:
        position, kind = self._roles["label"], self._schema.label_kind
        column, name = arrow.plain(frame.columns[position]), self._head.names[position]
        if separator := self._schema.separator:
            places, cells = tag_columns.cut(column, self._options.separator or separator, self._na)
            return np.array(list(map(label_sets.joined, cells)))[places]
        if kind == CATEGORY:
            is_verbatim = self._schema.has_verbatim_label
            codes, words = arrow.words(column, self._na, is_verbatim)
            labels = np.array(words.to_pylist())[codes]
            hint = f". If a row may have any number of labels, name it in {of('multi_label')}"
            has_sets = "" in labels and any(label_sets.SEPARATOR in x for x in words.to_pylist())
            self._missing(batch, labels == "", name, hint=hint * has_sets)
            return labels
        values = self._needed_numbers(batch, frame, position)
        if kind == FLAG:
            batch.refuse(~np.isin(values, (0, 1)), lambda _: "the label is neither true nor false")
            return values == 1
        large = np.flatnonzero(np.abs(values) >= 2**53)
        if len(large) and np.abs(values).max() < 2**63 and np.array_equal(values, np.rint(values)):
            exact = values.astype(np.int64)
            for row in large.tolist():
                word = arrow.shown(column, row)
                exact[row] = int(word) if word.lstrip("-").isdecimal() else exact[row]
            return exact
        return values

    def _words(self, batch: Batch, column: Any, feature: Feature) -> Coded:
        codes, words = arrow.words(column, self._na, feature.is_verbatim, keeps_na=True)
        if feature.source in self._options.doubtful:
            is_number = np.array([bool(notation.readings(word)) for word in words.to_pylist()])
            batch.refuse(
                is_number[codes],
                lambda i: (
                    f"the column {feature.source!r} starts with words, but here it has the "
                    f"number {arrow.shown(column, i)}. "
                    f"If it holds categories, name it in {of('categorical')}"
                ),
            )
        return codes, words

    def _vectors(self, batch: Batch, column: Any, feature: Feature) -> Block:
        if isinstance(column, Matrix):
            block, size = self._by_item_names(column, feature)
            sizes = np.full(len(batch), size)
        else:
            block, sizes = vectors.unpack(column)
        self._missing(batch, sizes < 0, feature.name)
        batch.refuse(
            (sizes >= 0) & (sizes != feature.size),
            lambda i: (
                f"{feature.name!r} has {sizes[i]:,} items, where {feature.size:,} are expected"
            ),
        )
        if (sizes != feature.size).any():
            block = as_csr(block)
            block = block.keep((sizes == feature.size)[block.row_numbers()])
        block = block.summed() if isinstance(block, Csr) else block
        check_finite(batch, block, self._options.missing in ("skip", "count"))
        return block

    def _by_item_names(self, column: Matrix, feature: Feature) -> tuple[Block, int]:
        if not (column.names and feature.values) or list(column.names) == list(feature.values):
            return column.block, column.size
        places = {name: j for j, name in enumerate(column.names)}
        for name in (name for name in feature.values if name not in places):
            raise InputError(f"{self._path} has no variable {name!r}, which is a feature")
        if len(places) < column.size or len(set(feature.values)) < feature.size:
            raise InputError(f"{self._path}: its variables are in another order, and names repeat")
        numbers, block = np.full(column.size, -1, np.int32), as_csr(column.block)
        numbers[[places[name] for name in feature.values]] = np.arange(feature.size)
        block = Csr(block.values, numbers[block.indices], block.indptr)
        return block.keep(block.indices >= 0), feature.size
