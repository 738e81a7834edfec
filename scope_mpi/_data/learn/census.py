"""A Worker's pass over its rows, for all that a schema has to learn from them."""

from collections.abc import Iterator, Mapping, Sized
from dataclasses import dataclass, field

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._base.message import Message
from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._data.cells import arrow
from scope_mpi._data.encode import encoder
from scope_mpi._data.features.histogram import Histogram
from scope_mpi._data.features.vocabulary import Words, tidied
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.supply import Supply
from scope_mpi._data.schema import CATEGORY, NUMBER, TEXT, Feature, Schema
from scope_mpi._data.source import Notes, Source
from scope_mpi._data.types.checker import Checked, Checker
from scope_mpi._kernels import words as kernels
from scope_mpi._options.spelling import of

MAX_CATEGORIES = 5_000_000
SCALE = 1130  # every double is a whole multiple of 2^−1130, even once it is split


def _exact_sum(values: np.ndarray) -> int:
    """In units of 2^−SCALE, so that a mean does not depend on how the rows were split."""
    fractions, powers = np.frexp(values)
    high, low = np.divmod((fractions * 2.0**53).astype(np.int64), 1 << 26)
    sums = [np.bincount(powers + SCALE - 53, part) for part in (high, low)]
    used = np.flatnonzero((sums[0] != 0) | (sums[1] != 0)).tolist()
    return sum(((int(sums[0][k]) << 26) + int(sums[1][k])) << k for k in used)


@dataclass
class Figures(Message):
    """Of the numbers in a column."""

    count: int = 0
    total: int = 0
    ends: list[float] = field(default_factory=lambda: [np.inf, -np.inf])
    histogram: Histogram = field(default_factory=Histogram)

    def add(self, other: "Figures") -> None:
        self.count, self.total = self.count + other.count, self.total + other.total
        self.ends = [min(self.ends[0], other.ends[0]), max(self.ends[1], other.ends[1])]
        self.histogram.add(other.histogram)


class WordCounts:
    def __init__(self) -> None:
        self.lexicon, self._counts = kernels.Lexicon(), np.zeros(0, np.int64)

    def __len__(self) -> int:
        return len(self.lexicon)

    def count(self, numbers: np.ndarray, times: np.ndarray | int) -> None:
        """`numbers` are the lexicon's."""
        if len(self) > len(self._counts):
            self._counts = np.pad(self._counts, (0, len(self)))
        np.add.at(self._counts, numbers, times)

    def all(self) -> tuple[Words, np.ndarray]:
        return self.lexicon.words(), self._counts[: len(self)]


def check_count(words: Mapping[str, Sized]) -> None:
    if sum(map(len, words.values())) > MAX_CATEGORIES:
        largest = max(words, key=lambda name: len(words[name]))
        raise InputError(
            f"there are more categories and words than the limit, {MAX_CATEGORIES:,}, most of them "
            f"in {largest!r}. Use {of('hash_bits')}, or leave that out"
        )


def measured(schema: Schema) -> list[Feature]:
    """The leaves whose numbers have something to tell: a mean, an origin or edges."""
    has_means = schema.missing == "mean"
    leaves = schema.leaves()
    return [
        x for x in leaves if x.edges is not None or (x.kind == NUMBER and (has_means or x.part))
    ]


class Census(Served):
    def __init__(
        self,
        context: WorkerContext,
        supply: Supply,
        sources: list[Source],
        options: ReadOptions,
        room: float,
    ) -> None:
        """It keeps the cells for the next pass, as long as they take under `room` bytes."""
        assert options.schema is not None
        self._supply, self._sources, self._options, self._room = supply, sources, options, room
        self._schema = options.schema
        self._words: dict[str, WordCounts] = {}

    def _pass(self) -> Iterator[Checked]:
        for source, start, stop in self._supply.run(self._sources):
            reading = self._supply.reading(self._options, Notes())
            place = source.path, start, stop
            if place in reading.stash:
                yield from reading.stash[place][0]
                reading.tick()
                continue
            kept: list[Checked] = []
            for checked in Checker(source, self._schema, reading).read(start, stop):
                self._room -= checked.size
                kept.append(checked)
                if self._room <= 0:
                    kept.clear()
                yield checked
                reading.tick()
            if kept:
                reading.stash[place] = kept, reading.notes

    def take(self, numbers: list[Feature], worded: list[Feature]) -> tuple[list[Figures], int]:
        """Returns the figures of the `numbers`, and the rows. `words` has what the others hold."""
        figures, rows = [Figures() for _ in numbers], 0
        self._words = {feature.name: WordCounts() for feature in worded}
        for checked in self._pass():
            kept = checked.batch.kept
            rows += int(kept.sum())
            for leaf, own in zip(numbers, figures, strict=True):
                values = checked.numbers[leaf.name]
                self._see_numbers(leaf, own, values[kept & ~np.isnan(values)])
            for feature in worded:
                {CATEGORY: self._see_levels, TEXT: self._see_text}[feature.kind](feature, checked)
                check_count(self._words)
        return figures, rows

    def _see_numbers(self, leaf: Feature, own: Figures, values: np.ndarray) -> None:
        if leaf.edges is not None:
            own.histogram.see(values)
        elif len(values):
            total = _exact_sum(values) if self._schema.missing == "mean" else 0
            own.add(Figures(len(values), total, [float(values.min()), float(values.max())]))

    def _see_levels(self, feature: Feature, checked: Checked) -> None:
        """Only rows that have weight count toward the commonest."""
        (codes, words), batch = encoder.levels(checked, feature), checked.batch
        counts = np.bincount(codes[batch.kept])
        used, seen = np.flatnonzero(counts), self._words[feature.name]
        if batch.weights is not None:
            counts = np.bincount(codes[batch.kept & (batch.weights > 0)], minlength=len(counts))
        seen.count(seen.lexicon.add(arrow.spans(words.take(used))), counts[used])

    def _see_text(self, feature: Feature, checked: Checked) -> None:
        """A word counts once in each row that has it."""
        sentences, seen = checked.sentences[feature.name], self._words[feature.name]
        kept = arrow.spans(sentences.filter(checked.batch.kept))
        terms, indptr = kernels.terms(kept, feature.ngrams or 1)
        seen.count(tidied(np.ones(indptr[-1]), seen.lexicon.add(terms), indptr).indices, 1)

    def words(self, name: str) -> tuple[Words, np.ndarray]:
        return self._words.pop(name).all()
