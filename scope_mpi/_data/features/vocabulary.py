"""From the levels of a category, or the words of a text, to columns. It needs no pyarrow."""

import functools
import threading
from collections.abc import Sequence

import numpy as np

from scope_mpi._base.hashing import mixed
from scope_mpi._data.rows import Csr
from scope_mpi._data.schema import CATEGORY, TEXT, Feature, Schema, key
from scope_mpi._kernels import tables
from scope_mpi._kernels import words as kernels

Words = tuple[np.ndarray, np.ndarray, np.ndarray]
"""UTF-8 bytes, and where each word starts and ends in them."""
UNSEEN, BASE = -1, -2  # words that have no column


def packed(words: Sequence[str]) -> Words:
    encoded = [word.encode(errors="replace") for word in words]
    edges = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    return np.frombuffer(b"".join(encoded), np.uint8), edges[:-1], edges[1:]


def tidied(values: np.ndarray, indices: np.ndarray, indptr: np.ndarray) -> Csr:
    """Rows from arrays that it uses up. An index may repeat, or be below 0 to stand for none."""
    size = tables.tidy(values, indices, indptr)
    keep = np.array if size < 0.9 * len(values) else np.asarray
    return Csr(keep(values[:size]), keep(indices[:size]), indptr)


class Vocabulary:
    def __init__(self, feature: Feature, first: int, hash_bits: int | None) -> None:
        """`first` is the model's first column of this feature, or of those that are hashed."""
        self._feature, self._first, self._bits = feature, first, hash_bits
        self._seed = int(mixed(kernels.hashes(packed([key(feature.name)]), 0))[0])
        self._idf = np.array(feature.idf or ())

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        places = {word: j for j, word in enumerate(self._feature.values, self._first)}
        return places | dict.fromkeys(self._feature.base_levels, BASE)

    @functools.cached_property
    def _lexicon(self) -> tuple[kernels.Lexicon, np.ndarray]:
        """And the column of each of its numbers, and last that of −1."""
        feature, lexicon = self._feature, kernels.Lexicon()
        bases = feature.base_levels
        lexicon.add(packed([*feature.values, *bases]))
        marks = [*[BASE] * len(bases), UNSEEN]
        return lexicon, np.append(self._first + np.arange(feature.size), marks).astype(np.int32)

    def columns(self, words: Words) -> np.ndarray:
        """The model's column for each word, or one of the two marks."""
        if self._bits:
            hashes = mixed(kernels.hashes(words, self._seed)) >> np.uint64(64 - self._bits)
            return hashes.astype(np.int32) + self._first
        lexicon, columns = self._lexicon
        return columns[lexicon.find(words)]

    def column(self, word: str) -> int:
        """The same, and sooner for one."""
        return (
            int(self.columns(packed([word]))[0]) if self._bits else self._places.get(word, UNSEEN)
        )

    def weighed(self, sentences: Words) -> Csr:
        """Rows of length 1: of TF-IDF, or, where the words are hashed, of their counts."""
        terms, indptr = kernels.terms(sentences, self._feature.ngrams or 1)
        block = tidied(np.ones(indptr[-1]), self.columns(terms), indptr)
        if not self._bits:
            block.values *= self._idf[block.indices - self._first]
        rows = block.row_numbers()
        block.values /= np.sqrt(np.bincount(rows, block.values**2))[rows]
        return block


def of(schema: Schema) -> list[Vocabulary]:
    """For each category, and then each text. A hashed one's span is where all hashes begin."""
    spans = (pair for pair in schema.spans() if pair[0].kind in (CATEGORY, TEXT))
    return [Vocabulary(feature, columns.start, schema.hash_bits) for feature, columns in spans]


_last: dict[str, list[Vocabulary]] = {}
_lock = threading.Lock()


def shared(schema: Schema) -> list[Vocabulary]:
    """They are slow to build, so the last schema's serve all files and threads."""
    with _lock:
        if schema.identity not in _last:
            _last.clear()
            _last[schema.identity] = of(schema)
        return _last[schema.identity]
