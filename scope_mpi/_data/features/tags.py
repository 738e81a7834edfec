"""Features in which a row has any number of levels: a column of tags, and its crosses."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from scope_mpi._data.cells.tags import Tagged
from scope_mpi._data.cells.words import spans
from scope_mpi._data.features.base import Cells, FeatureKind, Graph, Lesson, Records, Span
from scope_mpi._data.features.categories import Levelled
from scope_mpi._data.features.crosses import paired
from scope_mpi._data.features.numbers import Number, Product
from scope_mpi._data.features.vocabulary import UNSEEN, Vocabulary, WordCounts, tidied
from scope_mpi._data.rows import Csr
from scope_mpi._data.schema import Feature, Schema, joined
from scope_mpi._data.source import Notes


def _tagged(side: FeatureKind, cells: Cells) -> Tagged:
    if isinstance(side, Levelled):
        return Tagged(np.arange(len(cells.batch)), *side.levels(cells))
    return cells.columns[side.slot]


class Tags(FeatureKind):
    """A row has a 1 for each tag, or for each pair of a cross; or else the cross's number."""

    counts_words = True

    def __init__(
        self, feature: Feature, schema: Schema, first: int = 0, sides: Sequence[FeatureKind] = ()
    ) -> None:
        super().__init__(feature, schema, first)
        self._factors = [side for side in sides if not isinstance(side, Number)] or [self]
        self._product = Product(feature, schema, first, sides)

    @functools.cached_property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self.feature, self.first, self.schema.hash_bits)

    def _levels(self, cells: Cells) -> Tagged:
        right, *others = (_tagged(side, cells) for side in reversed(self._factors))
        for left in others:
            starts = right.rows.searchsorted(left.rows)
            counts = right.rows.searchsorted(left.rows, "right") - starts
            skipped = starts - (counts.cumsum() - counts)
            places = np.arange(counts.sum()) + skipped.repeat(counts)
            sides = (left.codes.repeat(counts), left.words), (right.codes[places], right.words)
            right = Tagged(left.rows.repeat(counts), *paired(*sides))
        return right

    def count(self, cells: Cells, counts: WordCounts) -> None:
        rows, codes, words = self._levels(cells)
        used = np.flatnonzero(times := np.bincount(codes[cells.batch.kept[rows]]))
        counts.count(counts.lexicon.add(spans(words.take(used))), times[used])

    def counted(self, counts: dict[str, float], lesson: Lesson) -> Feature:
        if not (counts or lesson.earlier(self.feature).values or self.feature.sides):
            raise self._empty("tags")
        return self.feature.with_values(counts)

    def encode(self, cells: Cells, notes: Notes) -> Span:
        rows, codes, words = self._levels(cells)
        columns = self._vocabulary.columns(spans(words))[codes]
        if unseen := int(np.count_nonzero((columns == UNSEEN) & cells.batch.kept[rows])):
            notes.add(Notes(unseen={self.feature.name: unseen}))
        values = np.broadcast_to(self._product.amounts(cells), len(cells.batch))[rows]
        return Span(tidied(values, columns, rows.searchsorted(np.arange(len(cells.batch) + 1))), 0)

    def encode_records(self, records: Records, notes: Notes) -> Csr:
        sides = (
            [[level] for level in side.record_levels(records)]
            if isinstance(side, Levelled)
            else records.columns[side.slot]
            for side in self._factors
        )
        rows, amounts = zip(*sides, strict=True), self._product.record_amounts(records)
        words: list[str] = []
        values: list[float] = []
        indptr = [0]
        for row, amount in zip(rows, amounts, strict=True):
            words += row[0] if len(row) == 1 else map(joined, itertools.product(*row))
            values += [amount] * (len(words) - indptr[-1])
            indptr.append(len(words))
        columns = self._vocabulary.columns_of(words)
        if unseen := columns.count(UNSEEN):
            notes.add(Notes(unseen={self.feature.name: unseen}))
        return Csr(np.array(values, float), np.array(columns, np.int32), np.array(indptr))

    def export(self, graph: Graph, coef: np.ndarray, has_squares: bool) -> tuple[str, str | None]:
        raise self._unfit_for_onnx(f"cut {self.feature.name!r} into tags", "--tags")
