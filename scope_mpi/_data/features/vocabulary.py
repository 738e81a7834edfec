"""From the levels of a category, or the words of a text, to columns. It needs no pyarrow."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from scope_mpi._base.hashing import mixed
from scope_mpi._data.cells.words import Words, packed
from scope_mpi._data.rows import Csr
from scope_mpi._data.schema import Feature, key
from scope_mpi._kernels import tables
from scope_mpi._kernels import words as kernels

UNSEEN, BASE = -1, -2  # words that have no column
_TIED = 1e-10


def commonest(counts: Mapping[str, float]) -> str | None:
    """Of those that differ only by rounding, which depends on the ranks, it is the first."""
    least = max(counts.values(), default=0) * (1 - _TIED)
    return min((word for word, count in counts.items() if count >= least), default=None)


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

    def columns_of(self, words: Sequence[str]) -> list[int]:
        """The same, for Python's strings."""
        if self._bits:
            return self.columns(packed(words)).tolist()
        places = self._places
        return [places.get(word, UNSEEN) for word in words]


class WordCounts:
    def __init__(self) -> None:
        self.lexicon, self._counts = kernels.Lexicon(), np.zeros(0)

    def __len__(self) -> int:
        return len(self.lexicon)

    def count(self, numbers: np.ndarray, times: np.ndarray | int) -> None:
        """`numbers` are the lexicon's."""
        if len(self) > len(self._counts):
            self._counts = np.pad(self._counts, (0, len(self)))
        np.add.at(self._counts, numbers, np.asarray(times, float))  # slow if the types differ

    def all(self) -> tuple[Words, np.ndarray]:
        return self.lexicon.words(), self._counts[: len(self)]
