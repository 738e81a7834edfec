"""From a frame to checked labels, numbers, vectors and words."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from scope_mpi._base.errors import InputError
from scope_mpi._data import vectors
from scope_mpi._data.arrays import check_finite, check_weights
from scope_mpi._data.formats.tables import cells, spelling
from scope_mpi._data.formats.tables.frames import Frame, Matrix
from scope_mpi._data.rows import Batch, Block, Csr, as_csr
from scope_mpi._data.schema import (
    CATEGORY,
    FLAG,
    KINDS,
    NUMBER,
    ROLES,
    VECTOR,
    Feature,
    Names,
    Schema,
)
from scope_mpi._data.source import Head, Notes, Reading
from scope_mpi._options.spelling import if_command
from scope_mpi._options.spelling import of as option_name


@dataclass(frozen=True)
class Checked:
    batch: Batch
    """All but its X."""
    numbers: np.ndarray
    """Columns × rows, with NaN for those that are missing."""
    vectors: list[Block]
    words: list[tuple[np.ndarray, pa.Array]]


class Checker:
    """Making one finds the schema's columns in a file, and refuses a file that lacks one."""

    def __init__(self, path: str, head: Head, schema: Schema, reading: Reading) -> None:
        self._path, self._head, self._schema = path, head, schema
        self._options, self._notes = options, _ = reading.options, reading.notes
        names, purpose = Names(path, head.names), options.purpose
        self._features = {
            kind: [(f, names.find(f.name, "which is a feature")) for f in schema.of_kind(kind)]
            for kind in KINDS
        }
        self.roles: dict[str, int] = {}
        unread = {"fit": ["id"], "predict": ["label", "weight"]}.get(purpose, [])
        for role in (role for role in ROLES if role not in unread):
            name = getattr(options, role) or getattr(schema, role)
            is_needed = role in ("offset", "exposure") or (role, purpose) == ("label", "fit")
            if name and (is_needed or getattr(options, role) or names.get(name) is not None):
                self.roles[role] = names.find(name, f"for {option_name(role)}")
        for role, name in options.keys.items():
            self.roles[role] = names.find(name, f"for {option_name(role)}")
        self.positions = [k for pairs in self._features.values() for _, k in pairs]
        self.positions += self.roles.values()

    def check(self, frame: Frame) -> Checked:
        batch = Batch(np.empty((frame.rows, 0)), None, None, None, frame.locate)
        batch.is_lenient = self._options.skip_bad_rows
        if frame.malformed:
            batch.refuse(*frame.malformed)
        self._check_types(frame)
        if "label" in self.roles:
            batch.labels = self._labels(batch, frame)
        for role in ("weight", "offset"):
            if role in self.roles:
                setattr(batch, f"{role}s", self._needed_numbers(batch, frame, self.roles[role]))
        check_weights(batch)
        if "exposure" in self.roles:
            batch.add_exposures(self._needed_numbers(batch, frame, self.roles["exposure"]))
        batch.keys = {role: self._keys(batch, frame, role) for role in self._options.keys}
        if "id" in self.roles:
            ids = cells.text(frame.columns[self.roles["id"]], self._notes, self._path)
            batch.ids = np.array(ids.fill_null("").cast(pa.binary()).to_pylist(), "S")
        numbers = self._numbers(batch, frame, [k for _, k in self._features[NUMBER]])
        for index in np.flatnonzero(np.isnan(numbers).any(axis=1)).tolist():
            feature = self._features[NUMBER][index][0]
            self._missing(batch, np.isnan(numbers[index]), feature.name, may_fill=True)
        blocks = [self._vectors(batch, frame.columns[k], f) for f, k in self._features[VECTOR]]
        words = [self._words(batch, frame.columns[k], f) for f, k in self._features[CATEGORY]]
        return Checked(batch, numbers, blocks, words)

    def _check_types(self, frame: Frame) -> None:
        wide = {k for _, k in self._features[VECTOR]}
        for k in self.positions:
            column = frame.columns[k]
            is_vector = isinstance(column, Matrix) or vectors.is_vector(column.type)
            if is_vector != (k in wide) or not (is_vector or not pa.types.is_nested(column.type)):
                kind = "vectors" if is_vector else column.type
                raise InputError(
                    f"{self._path}: the column {self._head.names[k]!r} can't hold {kind}"
                )

    def _missing(self, batch: Batch, where: np.ndarray, name: str, may_fill: bool = False) -> None:
        policy = self._options.missing or "error"
        if where.any():
            self._notes.add(Notes(missing={name: int(where.sum())}))
        if policy == "error":
            cure = if_command("; use --missing skip" + ", or --missing mean" * may_fill)
            batch.refuse(where, lambda _: f"the value of {name!r} is missing{cure}")
        elif policy == "skip" or not may_fill:
            batch.skip(where, lambda _: f"the value of {name!r} is missing")

    def _numbers(self, batch: Batch, frame: Frame, positions: list[int]) -> np.ndarray:
        """Columns of one type go through together, since a wide table has few rows in a frame."""
        columns, rows = [cells.plain(frame.columns[k]) for k in positions], frame.rows
        if len({column.type for column in columns}) == 1 and rows < 1000:
            parts = [cells.numbers(pa.concat_arrays(columns), self._head)]
        else:
            parts = [cells.numbers(column, self._head) for column in columns]
        values = np.concatenate([np.zeros(0), *(p.values for p in parts)]).reshape(-1, rows)
        is_word = np.concatenate([np.zeros(0, bool), *(p.is_word for p in parts)]).reshape(-1, rows)
        largest = np.finfo(self._options.dtype or "float64").max
        bad = is_word | (np.abs(values) > np.float64(largest))

        def cause(row: int) -> str:
            index = int(bad[:, row].argmax())
            word, name = cells.shown(columns[index], row), self._head.names[positions[index]]
            if is_word[index, row]:
                return cells.why_no_number(word, name)
            return f"{word!r} in column {name!r} is not finite, as {largest.dtype}"

        batch.refuse(bad.any(axis=0), cause)
        return np.where(bad, 0, values) if bad.any() else values

    def _needed_numbers(self, batch: Batch, frame: Frame, position: int) -> np.ndarray:
        values = self._numbers(batch, frame, [position])[0]
        self._missing(batch, np.isnan(values), self._head.names[position])
        return np.nan_to_num(values)

    def _keys(self, batch: Batch, frame: Frame, role: str) -> np.ndarray:
        position = self.roles[role]
        codes, words = cells.words(frame.columns[position], self._notes, self._path)
        keys = np.array(words.cast(pa.binary()).to_pylist(), "S")[codes]
        if role != "by":
            self._missing(batch, keys == b"", self._head.names[position])
        return keys

    def _labels(self, batch: Batch, frame: Frame) -> np.ndarray:
        position, kind = self.roles["label"], self._schema.label_kind
        column, name = cells.plain(frame.columns[position]), self._head.names[position]
        if kind == CATEGORY:
            codes, words = cells.words(column, self._notes, self._path)
            labels = np.array(words.to_pylist())[codes]
            self._missing(batch, labels == "", name)
            return labels
        values = self._needed_numbers(batch, frame, position)
        if kind == FLAG:
            batch.refuse(~np.isin(values, (0, 1)), lambda _: "the label is neither true nor false")
            return values == 1
        large = np.flatnonzero(np.abs(values) >= 2**53)
        if len(large) and np.abs(values).max() < 2**63 and np.array_equal(values, np.rint(values)):
            exact = values.astype(np.int64)
            for row in large.tolist():
                word = cells.shown(column, row)
                exact[row] = int(word) if word.lstrip("-").isdecimal() else exact[row]
            return exact
        return values

    def _words(self, batch: Batch, column: Any, feature: Feature) -> tuple[np.ndarray, pa.Array]:
        codes, words = cells.words(column, self._notes, self._path)
        if feature.name in self._options.doubtful:
            is_number = np.array([bool(spelling.readings(word)) for word in words.to_pylist()])
            batch.refuse(
                is_number[codes],
                lambda i: (
                    f"the column {feature.name!r} starts with words, but here it has the "
                    f"number {cells.shown(column, i)}. "
                    "If it holds categories, name it in --categorical"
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
