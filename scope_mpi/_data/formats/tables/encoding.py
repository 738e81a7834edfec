"""From a table's checked cells to rows of numbers. This is the `Reader` of every table format."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import repeat
from typing import Any

import numpy as np
import pyarrow as pa

from scope_mpi._base.errors import InputError
from scope_mpi._base.hashing import mixed
from scope_mpi._data import rows, schema
from scope_mpi._data.arrays import check_finite
from scope_mpi._data.formats.tables import frames
from scope_mpi._data.formats.tables.checking import Checked, Checker
from scope_mpi._data.formats.tables.frames import Frame
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import Batch, Block, Csr
from scope_mpi._data.schema import CATEGORY, NUMBER, VECTOR, Schema
from scope_mpi._data.source import Head, Notes, Reading, Source
from scope_mpi._kernels import tables as kernels

_UNSEEN, _BASE = -1, -2  # words that have no column
_encoders: dict[str, "Encoder"] = {}  # the last one, since its look-up tables are slow to build


def _hashes(words: pa.Array, seed: int) -> np.ndarray:
    _, offsets, letters = words.buffers()
    edges = np.frombuffer(offsets, np.int32)[words.offset : words.offset + len(words) + 1]
    return mixed(kernels.hash_words(np.frombuffer(letters or b"", np.uint8), edges, seed))


class Encoder:
    def __init__(self, plan: Schema) -> None:
        self._schema, self._categories = plan, plan.of_kind(CATEGORY)
        self._places = [{word: j for j, word in enumerate(f.values)} for f in self._categories]
        for feature, places in zip(self._categories, self._places, strict=True):
            places |= {} if feature.base is None else {feature.base: _BASE}
        self._means = np.array([feature.mean or 0.0 for feature in plan.of_kind(NUMBER)])
        names = pa.array([schema.key(f.name) for f in self._categories], pa.string())
        self._seeds = _hashes(names, 0).tolist()

    def _columns(self, number: int, words: pa.Array) -> np.ndarray:
        """Each word's column among its feature's, or one of the two marks."""
        if bits := self._schema.hash_bits:
            return (_hashes(words, self._seeds[number]) >> np.uint64(64 - bits)).astype(np.int32)
        places = map(self._places[number].get, words.to_pylist(), repeat(_UNSEEN))
        return np.fromiter(places, np.int32, len(words))

    def _one_hot(self, checked: Checked, notes: Notes) -> Csr:
        batch, first = checked.batch, 0
        indices: np.ndarray = np.empty((len(self._categories), len(batch)), np.int32)
        for number, (feature, (codes, words)) in enumerate(
            zip(self._categories, checked.words, strict=True)
        ):
            found = self._columns(number, words)[codes]
            indices[number], first = np.where(found < 0, -1, found + first), first + feature.size
            if unseen := int(np.count_nonzero((found == _UNSEEN) & batch.kept)):
                notes.add(Notes(unseen={feature.name: unseen}))
        indices = np.sort(indices.T, axis=1).reshape(-1)
        block = Csr(np.ones(len(indices)), indices, np.arange(len(batch) + 1) * len(checked.words))
        return (block.keep(indices >= 0) if indices.min() < 0 else block).summed()

    def encode(self, checked: Checked, dtype: str, dense: bool, notes: Notes) -> Batch:
        plan, numbers, batch = self._schema, checked.numbers.T, checked.batch
        parts: list[tuple[Block, int]] = []
        if numbers.shape[1]:
            parts.append((np.where(np.isnan(numbers), self._means, numbers), numbers.shape[1]))
        parts += zip(checked.vectors, (f.size for f in plan.of_kind(VECTOR)), strict=True)
        if self._categories:
            parts.append((self._one_hot(checked, notes), plan.width - sum(n for _, n in parts)))
        with np.errstate(over="ignore"):
            block = rows.as_dtype(rows.side_by_side(parts, dense), dtype)
        if checked.vectors:
            check_finite(batch, block, False)
        batch.X = (
            block.compacted() if isinstance(block, Csr) else np.require(block, None, ["C", "A"])
        )
        return batch


def _encoder(plan: Schema) -> Encoder:
    if plan.identity not in _encoders:
        _encoders.clear()
        _encoders[plan.identity] = Encoder(plan)
    return _encoders[plan.identity]


def read(source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
    options, plan = reading.options, reading.options.schema
    assert plan is not None
    checker, encoder = Checker(source.path, frames.head_of(source), plan, reading), _encoder(plan)
    for frame in frames.read(source, checker.positions, start, stop, reading):
        checked, dtype = checker.check(frame), options.dtype or "float64"
        if source.format == "anndata" and len(plan.features) == len(checked.vectors) == 1:
            dtype = options.dtype or str(checked.vectors[0].dtype)
        yield encoder.encode(checked, dtype, source.dense, reading.notes)


def from_memory(X: Any, plan: Schema, notes: Notes) -> Iterator[Batch]:
    """A pandas, Polars or Arrow table, for a model to score. It reads the exposure, if any."""
    if hasattr(X, "iloc"):
        names = [*(feature.name for feature in plan.features), plan.exposure]
        wanted = {schema.key(name) for name in names if name}
        X = X[[name for name in X.columns if schema.key(str(name)) in wanted]]
    try:
        table = pa.table(X)
    except (pa.ArrowException, TypeError, ValueError) as error:
        raise InputError(f"X can't be read as a table: {error}") from None
    options = ReadOptions(purpose="predict", missing="mean" if plan.missing == "mean" else "error")
    bare = replace(plan, offset=None, id=None)
    checker = Checker("X", Head(table.column_names), bare, Reading(options, notes))
    step = rows.BATCH_VALUES // len(plan.features) + 1
    for first in range(0, table.num_rows, step):
        part = table.slice(first, step)
        columns = {k: part.column(k).combine_chunks() for k in checker.positions}
        frame = Frame(part.num_rows, columns, lambda i, at=first: f"row {at + i}")  # type: ignore[misc]
        yield _encoder(plan).encode(checker.check(frame), "float64", False, notes)
