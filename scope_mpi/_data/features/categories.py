"""The features that have a column for each level: words, bins of a number, and parts of a time."""

import functools
import itertools
import math
import re
import unicodedata
from abc import abstractmethod
from bisect import bisect_right
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._base.message import Message
from scope_mpi._data.cells import notation, times
from scope_mpi._data.cells.words import spans
from scope_mpi._data.features import steps
from scope_mpi._data.features.base import (
    Cells,
    Coded,
    Entries,
    FeatureKind,
    Field,
    Graph,
    Lesson,
    Records,
)
from scope_mpi._data.features.histogram import Histogram
from scope_mpi._data.features.numbers import exported_seconds
from scope_mpi._data.features.vocabulary import UNSEEN, Vocabulary, WordCounts, commonest
from scope_mpi._data.schema import NUMBER, Feature, listed
from scope_mpi._data.source import Head, Notes

_BLANKS = frozenset(notation.MISSING)


def check_base(feature: Feature, levels: Collection[str]) -> None:
    """The one that a formula names."""
    if feature.base not in levels:
        known = listed(feature.with_values(levels).values)
        raise InputError(
            f"{feature.name!r} has no level {feature.base!r} for a base; it has {known}"
        )


class Levelled(FeatureKind):
    """A row has one level, and a 1 in that level's column. A subclass says which level it is."""

    counts_words = True

    @abstractmethod
    def levels(self, cells: Cells) -> Coded: ...

    @abstractmethod
    def record_levels(self, records: Records) -> Sequence[str]: ...

    @abstractmethod
    def exported_place(self, graph: Graph, levels: Sequence[str]) -> str:
        """Each row's place among these levels, or the one after the last for any other."""

    @functools.cached_property
    def _vocabulary(self) -> Vocabulary:
        return Vocabulary(self.feature, self.first, self.schema.hash_bits)

    def count(self, cells: Cells, counts: WordCounts) -> None:
        """Only rows that have weight count. Under a formula, a level has its rows' sizes."""
        (codes, words), batch = self.levels(cells), cells.batch
        rows = np.bincount(codes[batch.kept])
        used = np.flatnonzero(rows)
        sizes: Any = None if batch.weights is None else batch.weights > 0
        if self.schema.formula and batch.exposures is not None:
            sizes = batch.exposures * (1 if sizes is None else sizes)
        elif self.schema.formula:
            sizes = batch.weights
        if sizes is not None:
            rows = np.bincount(codes[batch.kept], sizes[batch.kept])
        counts.count(counts.lexicon.add(spans(words.take(used))), rows[used])

    def counted(self, counts: dict[str, float], lesson: Lesson) -> Feature:
        feature, base = self.feature, lesson.earlier(self.feature).base
        if base is None and lesson.has_base_levels and not feature.effect:
            base = commonest(counts)
        elif feature.base is not None and lesson.earlier(feature) is feature:
            check_base(feature, counts)
        return replace(feature.with_values(x for x in counts if x != base), base=base)

    def _columns(self, cells: Cells) -> np.ndarray:
        codes, words = self.levels(cells)
        return self._vocabulary.columns(spans(words))[codes]

    def _record_columns(self, records: Records) -> list[int]:
        return self._vocabulary.columns_of(self.record_levels(records))

    def encode(self, cells: Cells, notes: Notes) -> Field:
        columns = self._columns(cells)
        if unseen := int(np.count_nonzero((columns == UNSEEN) & cells.batch.kept)):
            notes.add(Notes(unseen={self.feature.name: unseen}))
        return Field(columns, 1.0)

    def encode_records(self, records: Records, notes: Notes) -> list[Entries]:
        columns = self._record_columns(records)
        if unseen := columns.count(UNSEEN):
            notes.unseen[self.feature.name] = notes.unseen.get(self.feature.name, 0) + unseen
        return [(columns, [1.0] * records.length)]

    def _exported_rows(self, graph: Graph, tables: list[np.ndarray]) -> list[str]:
        """From each table, which has a row for each level: that of each row's level, or zeros."""
        place = self.exported_place(graph, self.feature.values)
        return [graph.apply("Gather", np.pad(x, ((0, 1), (0, 0))), place) for x in tables]

    def export(self, graph: Graph, coef: np.ndarray, has_squares: bool) -> tuple[str, str | None]:
        if self.schema.hash_bits:
            raise self._unfit_for_onnx(f"hash {self.feature.name!r}", "--hash-bits")
        scores, *values = self._exported_rows(
            graph, [coef.T, *[np.ones((coef.shape[1], 1))] * has_squares]
        )
        return scores, graph.squares(values[0]) if has_squares else None


@dataclass
class Blanks(Message):
    """The ways in which a column says that a value is missing, in lower case."""

    words: list[str] = field(default_factory=list)

    def add(self, other: "Blanks") -> None:
        self.words = sorted({*self.words, *other.words})


class Category(Levelled):
    """A column of words. NA is the missing level, unless the column has another such word too.

    Beside empty cells it is more likely to be Namibia or North America, so both are then levels.
    """

    @functools.cached_property
    def _merges_blanks(self) -> bool:
        return (
            not (self.feature.is_verbatim or self.feature.keeps_na)
            and self.schema.na_values is None
        )

    def new_summary(self) -> Blanks | None:
        return Blanks() if self._merges_blanks and not self.schema.hash_bits else None

    def measure(self, cells: Cells) -> Blanks:
        from scope_mpi._data.cells import arrow

        codes, words = cells.columns[self.slot]
        blanks = np.flatnonzero(arrow.says_missing(words, None).to_numpy(False)).tolist()
        used = (k for k in blanks if (codes[cells.batch.kept] == k).any())
        return Blanks([words[k].as_py().lower() for k in used])

    def measured(self, summary: Blanks, lesson: Lesson) -> dict[str, Any]:
        return {"keeps_na": len(summary.words) > 1 or None}

    def levels(self, cells: Cells) -> Coded:
        from scope_mpi._data.cells import arrow

        codes, words = cells.columns[self.slot]
        return codes, arrow.with_one_blank(words) if self._merges_blanks else words

    def _merged(self, words: Sequence[str]) -> Sequence[str]:
        return ["" if x.lower() in _BLANKS else x for x in words] if self._merges_blanks else words

    def record_levels(self, records: Records) -> Sequence[str]:
        return self._merged(records.columns[self.slot])

    def _spellings(self, level: str) -> Iterator[str]:
        """The usual ways to write a level, some of which may stand for another."""
        yield from (f"{level}.0", level.title(), level.upper())
        for form in (level, unicodedata.normalize("NFD", level), level.replace(" ", "\xa0")):
            yield from (f"{form}{blank}" for blank in ("", *"\t\r\n\xa0"))
        if not level:
            usual = (x for word in notation.MISSING for x in (word, word.upper(), word.title()))
            yield from (*usual, "NaN", "NaT", *(self.schema.na_values or ()))
        if time := re.fullmatch(r"(\d{4}-\d\d-\d\d)(?: (.*))?", level):
            for sign, zone in itertools.product("T ", ("", "Z", "+00:00")):
                yield f"{time[1]}{sign}{time[2] or '00:00:00'}{zone}"

    def _exported_by_number(self, graph: Graph, levels: Sequence[str]) -> str:
        """A column that is a number in another term has one input, of numbers."""
        numbers = np.array([notation.value(level or "nan", Head(())) for level in levels])
        values, order = graph.numbers(self.source), np.argsort(numbers)
        nearest = graph.count_below(values, numbers[order])
        is_same = graph.apply(
            "Equal", graph.apply("Gather", np.r_[np.nan, numbers[order]], nearest), values
        )
        other = graph.apply("Where", graph.is_missing(values), [*levels, ""].index(""), len(levels))
        return graph.apply("Where", is_same, graph.apply("Gather", np.r_[0, order], nearest), other)

    def exported_place(self, graph: Graph, levels: Sequence[str]) -> str:
        """ONNX can trim spaces, but has nothing for the other rules, so spellings are listed."""
        if any(x.source == self.source and x.reads == NUMBER for x in self.schema.leaves()):
            return self._exported_by_number(graph, levels)
        feature, places = self.feature, {level: k for k, level in enumerate(levels)}
        table = {"": len(levels)}
        for level, place in places.items():
            with suppress(ValueError):  # Python writes a number as 1e-05, and Arrow as 0.00001
                if "e" in (written := repr(float(level))) and not feature.is_verbatim:
                    table[written] = place
            for word in self._spellings(level):
                read = notation.level(word, self.schema.na_values, feature.is_verbatim)
                table |= {word: place} if self._merged([read])[0] == level else {}
        words = graph.words(self.source, is_trimmed=not feature.is_verbatim)
        return graph.look_up(words, table | places, len(levels))


class Scaled(Levelled):
    """A number or a time falls on a place of the feature's `scale`, whose last is for missing."""

    @abstractmethod
    def _places(self, values: np.ndarray) -> np.ndarray:
        """For values that are not missing."""

    @abstractmethod
    def _place(self, value: float) -> int: ...

    @abstractmethod
    def _exported_places(self, graph: Graph, values: str) -> str: ...

    @functools.cached_property
    def _scale(self) -> list[str]:
        return self.feature.scale or []

    def levels(self, cells: Cells) -> Coded:
        import pyarrow as pa

        is_missing = np.isnan(values := cells.columns[self.slot])
        places = self._places(np.where(is_missing, 0, values))
        return np.where(is_missing, len(self._scale) - 1, places), pa.array(self._scale)

    def record_levels(self, records: Records) -> Sequence[str]:
        scale, place = self._scale, self._place
        return [scale[-1 if math.isnan(x) else place(x)] for x in records.columns[self.slot]]

    def exported_place(self, graph: Graph, levels: Sequence[str]) -> str:
        values = steps.exported(self.feature.steps, graph, graph.numbers(self.source))
        is_missing = graph.is_missing(values)
        places = self._exported_places(graph, graph.apply("Where", is_missing, 0.0, values))
        among = {level: k for k, level in enumerate(levels)}
        table = [among.get(level, len(levels)) for level in self._scale]
        return graph.apply(
            "Gather", table, graph.apply("Where", is_missing, len(table) - 1, places)
        )


class Bins(Scaled):
    """With no edges, it learns some that give its bins about equally many rows.

    Until then, its `size` is how many bins are asked for.
    """

    def new_summary(self) -> Histogram:
        return Histogram()

    def measure(self, cells: Cells) -> Histogram:
        values = cells.columns[self.slot]
        return Histogram() if self.feature.edges else Histogram.of(values[cells.batch.kept])

    def measured(self, summary: Histogram, lesson: Lesson) -> dict[str, Any]:
        if not ((known := lesson.earlier(self.feature).edges) or summary.buckets.size):
            raise self._empty("values")
        return {"edges": known or summary.edges(self.feature.size), "size": 0}

    def _places(self, values: np.ndarray) -> np.ndarray:
        return np.searchsorted(np.array(self.feature.edges), values, side="right")

    def _place(self, value: float) -> int:
        return bisect_right(self.feature.edges or (), value)

    def _exported_places(self, graph: Graph, values: str) -> str:
        return graph.count_below(values, self.feature.edges or ())


class Calendar(Scaled):
    """A time's month, weekday or hour."""

    def _places(self, values: Any) -> Any:
        return times.place(str(self.feature.part), values.astype(np.int64))

    def _place(self, value: float) -> int:
        return times.place(str(self.feature.part), int(value))

    def _exported_places(self, graph: Graph, values: str) -> str:
        cycles = {"hour": (3600, 24), "weekday": (times.DAY, 7)}
        unit, period = cycles.get(str(self.feature.part), (times.DAY, times.DAYS_OF_400_YEARS))
        values = exported_seconds(graph, values)
        whole = graph.as_integers(graph.apply("Floor", graph.apply("Div", values, float(unit))))
        places = self._places(np.arange(period) * unit).astype(np.int8)
        return graph.as_integers(graph.apply("Gather", places, graph.apply("Mod", whole, period)))
