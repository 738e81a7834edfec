"""A Worker's pass over its rows, in which features measure their columns and count their words."""

from collections.abc import Iterator, Mapping, Sized

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Served, WorkerContext
from scope_mpi._data.cells.words import Words
from scope_mpi._data.features import kinds
from scope_mpi._data.features.base import Cells, Summary
from scope_mpi._data.features.vocabulary import WordCounts
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.supply import Supply
from scope_mpi._data.schema import Feature
from scope_mpi._data.source import Notes, Source
from scope_mpi._data.types.checker import Checker
from scope_mpi._options.spelling import of

MAX_CATEGORIES = 5_000_000


def check_count(words: Mapping[str, Sized]) -> None:
    if sum(map(len, words.values())) > MAX_CATEGORIES:
        largest = max(words, key=lambda name: len(words[name]))
        raise InputError(
            f"there are more categories and words than the limit, {MAX_CATEGORIES:,}, most of them "
            f"in {largest!r}. Use {of('hash_bits')}, or leave that out"
        )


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

    def _pass(self) -> Iterator[Cells]:
        for source, start, stop in self._supply.run(self._sources):
            reading = self._supply.reading(self._options, Notes())
            place = source.path, start, stop
            if place in reading.stash:
                yield from reading.stash[place][0]
                reading.tick()
                continue
            kept: list[Cells] = []
            for checked in Checker(source, self._schema, reading).read(start, stop):
                self._room -= checked.size
                kept.append(checked)
                if self._room <= 0:
                    kept.clear()
                yield checked
                reading.tick()
            if kept:
                reading.stash[place] = kept, reading.notes

    def take(self, leaves: list[Feature], worded: list[Feature]) -> tuple[list[Summary], int]:
        """Returns the summaries of the `leaves`, and the rows. `words` has the others' counts."""
        measuring, counting = ([kinds.of(x, self._schema) for x in own] for own in (leaves, worded))
        summaries, rows = [x for kind in measuring if (x := kind.new_summary())], 0
        self._words = {feature.name: WordCounts() for feature in worded}
        for cells in self._pass():
            rows += int(cells.batch.kept.sum())
            for kind, summary in zip(measuring, summaries, strict=True):
                summary.add(kind.measure(cells))
            for kind in counting:
                kind.count(cells, self._words[kind.feature.name])
                check_count(self._words)
        return summaries, rows

    def words(self, name: str) -> tuple[Words, np.ndarray]:
        return self._words.pop(name).all()
