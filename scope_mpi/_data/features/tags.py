"""Features in which a row has any number of levels: a column of tags, and its crosses."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from scope_mpi._data.cells.tags import Tagged
from scope_mpi._data.cells.words import spans
from scope_mpi._data.features.base import Cells, FeatureKind, Graph, Lesson, Record, Span
from scope_mpi._data.features.categories import Levelled
from scope_mpi._data.features.crosses import paired
from scope_mpi._data.features.numbers import Number
from scope_mpi._data.features.vocabulary import UNSEEN, Vocabulary, WordCounts, tidied
from scope_mpi._data.schema import Feature, Schema, pair
from scope_mpi._data.source import Notes


def _tagged(side: FeatureKind, cells: Cells) -> Tagged:
    if isinstance(side, Levelled):
        return Tagged(np.arange(len(cells.batch)), *side.levels(cells))
    return cells.columns[side.source]


class Tags(FeatureKind):
    """A row has a 1 for each tag, or for each pair of a cross; or else the cross's number."""

    counts_words = True

    def __init__(
        self, feature: Feature, schema: Schema, first: int = 0, sides: Sequence[FeatureKind] = ()
    ) -> None:
        super().__init__(feature, schema, first)
        self._factors = [side for side in sides if not isinstance(side, Number)] or [self]
        self._multiplier = next((side for side in sides if isinstance(side, Number)), None)

    @functools.cached_property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self.feature, self.first, self.schema.hash_bits)

    def _levels(self, cells: Cells) -> Tagged:
        left, *others = (_tagged(side, cells) for side in self._factors)
        for right in others:
            starts = right.rows.searchsorted(left.rows)
            counts = right.rows.searchsorted(left.rows, "right") - starts
            skipped = starts - (counts.cumsum() - counts)
            places = np.arange(counts.sum()) + skipped.repeat(counts)
            sides = (left.codes.repeat(counts), left.words), (right.codes[places], right.words)
            left = Tagged(left.rows.repeat(counts), *paired(*sides))
        return left

    def count(self, cells: Cells, counts: WordCounts) -> None:
        rows, codes, words = self._levels(cells)
        used = np.flatnonzero(times := np.bincount(codes[cells.batch.kept[rows]]))
        counts.count(counts.lexicon.add(spans(words.take(used))), times[used])

    def counted(self, counts: dict[str, int], lesson: Lesson) -> Feature:
        if not (counts or lesson.earlier(self.feature).values or self.feature.sides):
            raise self._empty("tags")
        return self.feature.with_values(counts)

    def encode(self, cells: Cells, notes: Notes) -> Span:
        rows, codes, words = self._levels(cells)
        columns = self._vocabulary.columns(spans(words))[codes]
        if unseen := int(np.count_nonzero((columns == UNSEEN) & cells.batch.kept[rows])):
            notes.add(Notes(unseen={self.feature.name: unseen}))
        values = self._multiplier.amounts(cells)[rows] if self._multiplier else np.ones(len(rows))
        return Span(tidied(values, columns, rows.searchsorted(np.arange(len(cells.batch) + 1))), 0)

    def encode_record(self, record: Record, notes: Notes) -> tuple[Sequence[int], Sequence[float]]:
        sides = (
            [side.level(record)] if isinstance(side, Levelled) else record[side.source]
            for side in self._factors
        )
        words = (pair(*own) if own[1:] else own[0] for own in itertools.product(*sides))
        columns = list(map(self._vocabulary.column, words))
        if unseen := columns.count(UNSEEN):
            notes.add(Notes(unseen={self.feature.name: unseen}))
        value = self._multiplier.amount(record) if self._multiplier else 1.0
        return columns, [value] * len(columns)

    def export(self, graph: Graph, coef: np.ndarray, has_squares: bool) -> tuple[str, str | None]:
        raise self._unfit_for_onnx(f"cut {self.feature.name!r} into tags", "--tags")
