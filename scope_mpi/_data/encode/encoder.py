"""From a table's checked cells to rows of numbers. This is the `Reader` of every table format."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scope_mpi._data import rows
from scope_mpi._data.arrays import check_finite
from scope_mpi._data.cells import arrow
from scope_mpi._data.features import vocabulary
from scope_mpi._data.features.vocabulary import BASE, UNSEEN, tidied
from scope_mpi._data.rows import Batch, Block, Csr
from scope_mpi._data.schema import CATEGORY, NUMBER, TEXT, VECTOR, Feature, Schema
from scope_mpi._data.source import Notes, Reading, Source
from scope_mpi._data.types.checker import Checked, Checker, Coded


def _coded(checked: Checked, leaf: Feature) -> Coded:
    if leaf.edges is None:
        return checked.words[leaf.name]
    values = checked.numbers[leaf.name]
    codes = np.searchsorted(np.array(leaf.edges), values, side="right")
    return codes + np.isnan(values), pa.array(leaf.scale)  # NaN sorts last


def levels(checked: Checked, feature: Feature) -> Coded:
    """Of a category. A cross's are as `schema.pair` spells them."""
    (codes, words), *others = (_coded(checked, factor) for factor in feature.factors)
    for right_codes, right_words in others:
        pairs = pc.dictionary_encode(
            pa.array(codes.astype(np.int64) * len(right_words) + right_codes)
        )
        left, right = np.divmod(pairs.dictionary.to_numpy(), len(right_words))
        words = pc.replace_substring_regex(words, r"[\\:]", r"\\\0")
        words = pc.binary_join_element_wise(words.take(left), right_words.take(right), ":")
        codes = pairs.indices.to_numpy()
    return codes, words


def _amounts(checked: Checked, leaf: Feature) -> np.ndarray:
    values = checked.numbers[leaf.name]
    values = values if leaf.origin is None else values - leaf.origin
    return np.where(np.isnan(values), leaf.mean or 0.0, values)


class Encoder:
    def __init__(self, plan: Schema) -> None:
        self._schema, self._numbers = plan, plan.of_kind(NUMBER)
        self._means = np.array([feature.mean or 0.0 for feature in self._numbers])
        self._origins = np.array([feature.origin or 0.0 for feature in self._numbers])
        pairs = list(zip(plan.of_kind(CATEGORY, TEXT), vocabulary.shared(plan), strict=True))
        self._categories = [pair for pair in pairs if pair[0].kind == CATEGORY]
        self._texts = pairs[len(self._categories) :]

    def _dense(self, checked: Checked) -> np.ndarray:
        """Rows × numbers."""
        columns = [checked.numbers[feature.name] for feature in self._numbers]
        values = np.array(columns).reshape(-1, len(checked.batch)).T - self._origins
        return np.where(np.isnan(values), self._means, values)

    def _fields(self, checked: Checked, notes: Notes) -> Csr:
        """The numbers and the categories, each of which has one value in a row."""
        batch, count = checked.batch, len(self._numbers)
        shape = len(batch), count + len(self._categories)
        values, indices = np.ones(shape), np.empty(shape, np.int32)
        values[:, :count], indices[:, :count] = self._dense(checked), np.arange(count)
        for k, (feature, known) in enumerate(self._categories, start=count):
            codes, words = levels(checked, feature)
            found = known.columns(arrow.spans(words))[codes]
            for side in (side for side in feature.sides or () if side.base is not None):
                codes, words = _coded(checked, side)
                found[pc.equal(words, side.base).to_numpy(False)[codes]] = BASE
            indices[:, k] = found
            if multiplier := feature.multiplier:
                values[:, k] = _amounts(checked, multiplier)
            if unseen := int(np.count_nonzero((found == UNSEEN) & batch.kept)):
                notes.add(Notes(unseen={feature.name: unseen}))
        return tidied(values.ravel(), indices.ravel(), np.arange(shape[0] + 1) * shape[1])

    def _block(self, checked: Checked, dense: bool, notes: Notes) -> Block:
        sizes, count = [f.size for f in self._schema.of_kind(VECTOR)], len(self._numbers)
        parts: list[tuple[Block, int]] = list(zip(checked.vectors, sizes, strict=True))
        if not (self._categories or self._texts):
            return rows.side_by_side([(self._dense(checked), count)] * bool(count) + parts, dense)
        # These have the model's own indices, so they go first and take no width from the vectors.
        placed: list[Block] = [self._fields(checked, notes)] if count or self._categories else []
        placed += [x.weighed(arrow.spans(checked.sentences[f.name])) for f, x in self._texts]
        if len(placed) == 1 and not parts:
            return placed[0]
        parts = [*((block, 0) for block in placed[:-1]), (placed[-1], count), *parts]
        return tidied(*vars(rows.side_by_side(parts, False)).values())

    def encode(self, checked: Checked, dtype: str, dense: bool, notes: Notes) -> Batch:
        batch = checked.batch
        with np.errstate(over="ignore"):
            block = rows.as_dtype(self._block(checked, dense, notes), dtype)
        if checked.vectors or self._schema.hash_bits:
            check_finite(batch, block, False)
        batch.X = (
            block.compacted() if isinstance(block, Csr) else np.require(block, None, ["C", "A"])
        )
        return batch


def _checked(
    source: Source, start: int, stop: int, plan: Schema, reading: Reading
) -> Iterator[Checked]:
    if stashed := reading.stash.pop((source.path, start, stop), None):
        found, notes = stashed
        reading.notes.add(notes)
        return (found.pop(0) for _ in range(len(found)))
    return Checker(source, plan, reading).read(start, stop)


def read(source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
    options, plan = reading.options, reading.options.schema
    assert plan is not None
    encoder, dtype = Encoder(plan), options.dtype or "float64"
    for checked in _checked(source, start, stop, plan, reading):
        if source.format == "anndata" and len(plan.features) == len(checked.vectors) == 1:
            dtype = options.dtype or str(checked.vectors[0].dtype)
        yield encoder.encode(checked, dtype, source.dense, reading.notes)
