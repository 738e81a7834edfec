"""What the cells say of each column's kind: the first rows, and where need be all of them."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import compress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scope_mpi._base import storage
from scope_mpi._base.hashing import mixed
from scope_mpi._base.message import Message
from scope_mpi._comm.team import Handle, Served, Team, WorkerContext
from scope_mpi._data.cells import arrow, notation, vectors
from scope_mpi._data.cells.words import spans
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.supply import Supply
from scope_mpi._data.read.tables import frames
from scope_mpi._data.read.tables.frames import Frame, Matrix
from scope_mpi._data.rows import Csr
from scope_mpi._data.schema import CATEGORY, FLAG, NUMBER, VECTOR, Feature, Names
from scope_mpi._data.source import Head, Notes, Reading, Source, head_of
from scope_mpi._data.types import looks
from scope_mpi._kernels.words import Lexicon, hashes

_SAMPLE_ROWS = 10_000
_SAMPLE_CELLS = 200_000
_WIDE, _PLAIN = 100, r"^-?(0|[1-9]\d*)([.,]\d+)?([eE][-+]?\d+)?$"
_MOST_ROWS = 100  # times the sample's, that are read for a column that has been empty so far
_MOST_STRINGS = 1 << 18  # distinct ones of a column, that are compared
_LEAST_HASHES = 1 << 14  # of a column, from which its distinct values are counted to about 1%


@dataclass(frozen=True)
class Variety:
    """Of a column's filled cells."""

    cells: int
    distinct: float

    @property
    def share(self) -> float:
        return self.distinct / max(self.cells, 1)


@dataclass
class Sketch(Message):
    """A column's least hashes. They tell how many values it has, however its rows are split."""

    cells: int = 0
    least: np.ndarray = field(default_factory=lambda: np.zeros(0, np.uint64))

    def add(self, other: "Sketch") -> None:
        is_full = len(self.least) == _LEAST_HASHES
        new = other.least[other.least < self.least[-1]] if is_full else other.least
        self.cells += other.cells
        self.least = np.union1d(self.least, new)[:_LEAST_HASHES]

    @property
    def variety(self) -> Variety:
        if len(self.least) < _LEAST_HASHES:
            return Variety(self.cells, len(self.least))
        return Variety(self.cells, (_LEAST_HASHES - 1) * 2.0**64 / float(self.least[-1]))


@dataclass
class Evidence(Message):
    """What a column's first cells are."""

    typed: Feature | None = None
    """Its kind, where the file's own type tells."""
    numbers: dict[str, int] = field(default_factory=dict)
    words: dict[str, int] = field(default_factory=dict)
    blanks: dict[str, int] = field(default_factory=dict)
    """The words that mean missing, in lower case."""
    zoned: int = 0
    """The cells that have a time zone, if they are times."""
    is_coded: bool = False
    is_string: bool = False
    """By its type, which neither CSV nor a folder's name has."""
    is_time: bool = False
    is_duration: bool = False
    is_list: bool = False
    has_rows: bool = False
    is_filled: bool = False
    is_unread: bool = False
    """Whether there are rows that it has not seen."""

    def add(self, later: "Evidence") -> None:
        """The type of a part that is all missing says little: pandas makes that one of floats."""
        if later.is_filled != self.is_filled:
            self.typed = later.typed if later.is_filled else self.typed
        else:
            self.typed = later.typed or self.typed
        for ours, theirs in (
            (self.numbers, later.numbers),
            (self.words, later.words),
            (self.blanks, later.blanks),
        ):
            for word, count in theirs.items():
                ours[word] = ours.get(word, 0) + count
        self.zoned += later.zoned
        vars(self).update({name: x for name, x in vars(later).items() if x is True})

    @property
    def variety(self) -> Variety:
        counts = [*self.numbers.values(), *self.words.values()]
        return Variety(sum(counts), len(counts))

    @property
    def has_zone(self) -> bool | None:
        return 2 * self.zoned > self.variety.cells if self.is_filled else None

    @property
    def kind(self) -> str | None:
        """Words among numbers are strays, unless they outnumber them both in cells and in kinds."""
        if self.typed:
            return self.typed.kind
        words, numbers = self.words, self.numbers
        if len(words) > len(numbers) and sum(words.values()) > sum(numbers.values()):
            return CATEGORY
        if numbers and numbers.keys() <= notation.FLAGS.keys():
            return FLAG
        return NUMBER if numbers else None


def _evidence(
    name: str, column: Any, rows: np.ndarray, options: ReadOptions, are_times: bool
) -> Evidence:
    """Numbers that `are_times` are looked at as text."""
    if isinstance(column, Matrix):
        is_dense = not isinstance(column.block, Csr)
        return Evidence(
            Feature(name, VECTOR, column.names, column.size, None, is_dense), is_filled=True
        )
    seen = Evidence(is_coded=pa.types.is_dictionary(column.type), has_rows=len(rows) > 0)
    column, na = arrow.plain(column.take(rows)), options.na_values
    column = arrow.text(column) if are_times and arrow.is_number(column.type) else column
    seen.is_filled = pc.is_null(column, nan_is_null=True).false_count > 0
    if vectors.is_vector(column.type):
        block, sizes = vectors.unpack(column)
        for size, _ in Counter(sizes[sizes >= 0].tolist()).most_common(1):
            seen.typed = Feature(name, VECTOR, size=size, is_dense=not isinstance(block, Csr))
    elif arrow.is_text(column.type):
        codes, words = arrow.words(column, na, keeps_na=True)
        is_number = ~np.isnan(arrow.numbers(words, Head(())).values)
        may_be = pc.match_substring_regex(words, r"^[^A-DF-Za-df-z]*$|^(true|false)$").to_pylist()
        counts = np.bincount(codes).tolist()
        for word, x, maybe, n in zip(words.to_pylist(), is_number, may_be, counts, strict=True):
            if not word or (na is None and word.lower() in notation.MISSING):
                seen.blanks[word.lower()] = n
            else:
                kind = seen.numbers if x or (maybe and notation.readings(word)) else seen.words
                kind[word] = kind.get(word, 0) + n
        seen.is_string, seen.is_filled = True, bool(seen.numbers or seen.words)
        if seen.words or are_times:
            written = arrow.present(arrow.text(column), na)
            seen.zoned = int(arrow.have_zones(written, options.date_format).sum())
    elif not pa.types.is_null(column.type):
        kind_of = NUMBER if arrow.is_number(column.type) else CATEGORY
        seen.typed = Feature(name, FLAG if pa.types.is_boolean(column.type) else kind_of)
        seen.is_list = arrow.is_list(column.type)
        seen.is_time = arrow.is_time(column.type)
        seen.is_duration = pa.types.is_duration(column.type)
        if getattr(column.type, "tz", None):
            seen.zoned = len(column) - column.null_count
        if seen.kind == NUMBER and not seen.is_duration and looks.names_an_id(name):
            codes, words = arrow.words(column, na)
            seen.numbers = dict(Counter(filter(None, words.take(codes).to_pylist())))
    return seen


def _plain_numbers(
    frame: Frame, positions: dict[str, int], rows: np.ndarray
) -> dict[str, Evidence]:
    """For the columns of text that hold nothing but numbers as programs write them.

    They are looked at together, since a look at each takes a millisecond, and a table may be wide.
    """
    if len(positions) < _WIDE or not len(rows):
        return {}
    first, count = int(rows[0]), int(rows[-1] - rows[0]) + 1
    cells = pa.concat_arrays([frame.columns[k].slice(first, count) for k in positions.values()])
    is_plain = pc.match_substring_regex(cells, _PLAIN).to_numpy(False).reshape(-1, count)
    is_filled = pc.not_equal(cells, "").to_numpy(False).reshape(-1, count)
    chosen = (is_plain | ~is_filled).all(axis=1) & is_filled.any(axis=1)
    return {
        name: Evidence(Feature(name, NUMBER), has_rows=True, is_filled=True)
        for name in compress(positions, chosen)
        if not looks.names_an_id(name)
    }


def _positions(source: Source, names: list[str]) -> dict[str, int]:
    own = Names(source.path, head_of(source).names)
    return {name: k for name in names if (k := own.get(name)) is not None}


def _first_frames(
    sources: list[Source], names: list[str], reading: Reading
) -> Iterator[tuple[Head, dict[str, int], Frame]]:
    reading = replace(reading, is_sample=True)
    for source in (source for source in sources if source.work):
        positions = _positions(source, names)
        for frame in frames.read(source, list(positions.values()), 0, source.work, reading):
            yield head_of(source), positions, frame


def _sample(
    sources: list[Source],
    names: list[str],
    reading: Reading,
    start: int,
    stop: int,
    are_times: bool,
) -> list[Evidence]:
    """Of these rows, which are counted from the first source's first."""
    found, seen = dict[str, Evidence](), 0
    for head, positions, frame in _first_frames(sources, names, reading):
        rows = np.flatnonzero(~frame.malformed[0]) if frame.malformed else np.arange(frame.rows)
        wanted = rows[max(start - seen, 0) : stop - seen]
        plain = _plain_numbers(frame, positions, wanted) if head.delimiter else {}
        for name, k in positions.items():
            own = plain.get(name) or _evidence(
                name, frame.columns[k], wanted, reading.options, are_times
            )
            own.is_string &= head.is_typed(k)
            own.is_coded |= head.names[k] in head.coded
            if name in found:
                found[name].add(own)
            else:
                found[name] = own
        if (seen := seen + len(rows)) >= stop:
            break
    evidence = [found.get(name) or Evidence() for name in names]
    for each in evidence:
        each.is_unread = seen >= stop
    return evidence


class Sampler(Served):
    def __init__(
        self, context: WorkerContext, supply: Supply, sources: list[Source], options: ReadOptions
    ) -> None:
        self._run, self._sources = list(supply.run(sources)), sources
        self._reading, self._is_first = supply.reading(options, Notes()), context.index == 0

    def rows(self, names: list[str], start: int, stop: int, are_times: bool) -> list[Evidence]:
        """Of the table that this Worker's rank holds, from the Worker that has its start.

        Objects in a store are sampled by the first Worker, which will fetch their start anyway.
        """
        if self._sources[0].rank is None and self._is_first:
            return _sample(self._sources, names, self._reading, start, stop, are_times)
        for source, _, _ in (
            part for part in self._run if not part[1] and part[0].rank is not None
        ):
            before = sum(other.rows for other in self._sources[: self._sources.index(source)])
            if before < stop:
                own = start - before, stop - before
                return _sample([source], names, self._reading, *own, are_times)
        return [Evidence() for _ in names]

    def sketches(self, names: list[str]) -> list[Sketch]:
        found, na = {name: Sketch() for name in names}, self._reading.options.na_values
        for source, start, stop in self._run:
            positions = _positions(source, names)
            for frame in frames.read(source, list(positions.values()), start, stop, self._reading):
                for name, k in positions.items():
                    codes, words = arrow.words(frame.columns[k], na)
                    is_filled = pc.not_equal(words, "").to_numpy(zero_copy_only=False)
                    own = mixed(hashes(spans(words), 0))[is_filled]
                    found[name].add(Sketch(int(is_filled[codes].sum()), own))
                self._reading.tick()
        return list(found.values())

    def strings(self, names: list[str]) -> list[Any]:
        """Each column's distinct ones, or None if they are too many."""
        found = {name: Lexicon() for name in names}
        for source, start, stop in self._run:
            head = head_of(source)
            positions = {x: k for x, k in _positions(source, names).items() if head.is_typed(k)}
            wanted = list(positions.values())
            for frame in frames.read(source, wanted, start, stop, self._reading) if wanted else ():
                for name, k in positions.items():
                    column = arrow.plain(frame.columns[k])
                    if arrow.is_text(column.type) and len(found[name]) <= _MOST_STRINGS:
                        distinct = arrow.text(pc.unique(column).drop_null())
                        found[name].add(spans(distinct))
                self._reading.tick()
        return [x.words() if len(x) <= _MOST_STRINGS else None for x in found.values()]


class Probe:
    """The Master's way to look at the cells, wherever they are."""

    def __init__(
        self, team: Team, supply: Handle, sources: list[Source], options: ReadOptions
    ) -> None:
        self._team, self._sources, self._options = team, sources, options
        self._arguments = supply, sources, options

    def _ask(self, method: Any, names: list[str], *more: int) -> list[Any]:
        """For each column, what each Worker answers."""
        if not names:
            return []
        samplers = self._team.create(Sampler, *self._arguments)
        answers = self._team.gather(samplers, method, names, *more)
        self._team.drop(samplers)
        return list(zip(*answers, strict=True))

    def _rows(
        self, names: list[str], start: int, stop: int, are_times: bool
    ) -> list[list[Evidence]]:
        if self._sources[0].rank is not None or storage.is_remote(self._sources[0].path):
            return self._ask(Sampler.rows, names, start, stop, are_times)
        found = _sample(self._sources, names, Reading(self._options), start, stop, are_times)
        return [[x] for x in found]

    def first_rows(
        self, names: list[str], features: int, are_times: bool = False
    ) -> dict[str, Evidence]:
        """The more `features` the table has, the fewer rows. No split of them changes the answer.

        For a column that is empty so far, it goes on to ten times as many.
        """
        wanted = max(min(_SAMPLE_ROWS, _SAMPLE_CELLS // max(features, 1)), 20)
        whole, start, stop = {name: Evidence() for name in names}, 0, wanted
        while names and stop <= _MOST_ROWS * wanted:
            for name, parts in zip(names, self._rows(names, start, stop, are_times), strict=True):
                whole[name].is_unread = False
                for part in parts:
                    whole[name].add(part)
            names = [name for name in names if whole[name].is_unread and not whole[name].is_filled]
            start, stop = stop, 10 * stop
        return whole

    def varieties(self, names: list[str]) -> dict[str, Variety]:
        """Over all the rows, which takes a pass."""
        whole = {name: Sketch() for name in names}
        for name, parts in zip(names, self._ask(Sampler.sketches, names), strict=True):
            for part in parts:
                whole[name].add(part)
        return {name: sketch.variety for name, sketch in whole.items()}

    def strings(self, names: list[str]) -> dict[str, pa.Array | None]:
        """Each column's distinct ones that are not blank, or None if they are too many."""
        whole: dict[str, pa.Array | None] = dict.fromkeys(names)
        for name, parts in zip(names, self._ask(Sampler.strings, names), strict=True):
            if all(part is not None for part in parts):
                found = pc.unique(pa.concat_arrays(list(map(arrow.strings, parts))))
                given = pa.array(["", *(self._options.na_values or ())], found.type)
                is_given = pc.invert(pc.is_in(pc.utf8_trim(found, notation.BLANKS), given))
                whole[name] = found.filter(is_given) if len(found) <= _MOST_STRINGS else None
        return whole
