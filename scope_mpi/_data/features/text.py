"""Sentences, as rows of length 1: of their words' TF-IDF, or of their counts if they are hashed."""

import functools
import math
import unicodedata
from dataclasses import replace

import numpy as np

from scope_mpi._data.cells.words import Words, packed, spans
from scope_mpi._data.features.base import Cells, FeatureKind, Graph, Lesson, Records, Span
from scope_mpi._data.features.vocabulary import Vocabulary, WordCounts, tidied
from scope_mpi._data.rows import Csr
from scope_mpi._data.schema import Feature
from scope_mpi._data.source import Notes
from scope_mpi._kernels import words as kernels

_JOINERS = 0x200C, 0x200D  # which shape the letters within a word, as in Persian
_FIRST_MARK = 0xCC  # the first byte of U+0300; no mark, joiner or sigma comes before that


@functools.cache
def _marks() -> np.ndarray:
    """For each code point, whether it is a part of the letter before it, as a vowel sign is."""
    found = [unicodedata.category(chr(x))[0] == "M" for x in range(kernels.MARKS_LENGTH)]
    marks = np.array(found, np.uint8)
    marks[list(_JOINERS)] = 1
    marks[0xFE00:0xFE10] = 0  # these only choose between a sign and its emoji
    return marks


class Text(FeatureKind):
    counts_words = True

    @functools.cached_property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self.feature, self.first, self.schema.hash_bits)

    @functools.cached_property
    def _idf(self) -> np.ndarray:
        return np.array(self.feature.idf or ())

    def _terms(self, sentences: Words) -> tuple[Words, np.ndarray]:
        has_marks = self.feature.has_whole_words and sentences[0].max(initial=0) >= _FIRST_MARK
        return kernels.terms(sentences, self.feature.ngrams or 1, _marks() if has_marks else None)

    def count(self, cells: Cells, counts: WordCounts) -> None:
        """A word counts once in each row that has it."""
        terms, indptr = self._terms(spans(cells.columns[self.slot].filter(cells.batch.kept)))
        counts.count(tidied(np.ones(indptr[-1]), counts.lexicon.add(terms), indptr).indices, 1)

    def counted(self, counts: dict[str, float], lesson: Lesson) -> Feature:
        earlier, feature = lesson.earlier(self.feature), self.feature.with_values(counts)
        if not (counts or earlier.values):
            raise self._empty("word of two letters or more")
        smoothed = {n: math.log((1 + lesson.rows) / (1 + n)) + 1 for n in set(counts.values())}
        known = dict(zip(earlier.values, earlier.idf or (), strict=False))
        return replace(feature, idf=[known.get(x) or smoothed[counts[x]] for x in feature.values])

    def _weighed(self, sentences: Words) -> Csr:
        terms, indptr = self._terms(sentences)
        block = tidied(np.ones(indptr[-1]), self._vocabulary.columns(terms), indptr)
        if not self.schema.hash_bits:
            block.values *= self._idf[block.indices - self.first]
        rows = block.row_numbers()
        block.values /= np.sqrt(np.bincount(rows, block.values**2))[rows]
        return block

    def encode(self, cells: Cells, notes: Notes) -> Span:
        return Span(self._weighed(spans(cells.columns[self.slot])), 0)

    def encode_records(self, records: Records, notes: Notes) -> Csr:
        return self._weighed(packed(records.columns[self.slot]))

    def export(self, graph: Graph, coef: np.ndarray, has_squares: bool) -> tuple[str, str | None]:
        raise self._unfit_for_onnx(f"cut the text of {self.feature.name!r} into words", "--text")
