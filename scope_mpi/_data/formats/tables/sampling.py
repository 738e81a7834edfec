"""What the cells say of each column's kind: the first rows, and all of a typed file's strings."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scope_mpi._base.message import Message
from scope_mpi._comm.team import Handle, Served, Team, WorkerContext
from scope_mpi._data import vectors
from scope_mpi._data.formats.tables import cells, frames, spelling
from scope_mpi._data.formats.tables.frames import Matrix
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import Csr
from scope_mpi._data.schema import CATEGORY, FLAG, NUMBER, VECTOR, Feature, Names
from scope_mpi._data.source import Head, Notes, Reading, Source, head_of
from scope_mpi._data.supply import Supply
from scope_mpi._kernels.words import Lexicon

_SAMPLE_ROWS = 10_000
_SAMPLE_CELLS = 200_000
_MOST_ROWS = 100  # times the sample's, that are read for a column that has been empty so far
_MOST_STRINGS = 1 << 18  # distinct ones of a column, that are compared


@dataclass
class Evidence(Message):
    """What a column's first cells are."""

    typed: Feature | None = None
    """Its kind, where the file's own type tells."""
    numbers: dict[str, int] = field(default_factory=dict)
    words: dict[str, int] = field(default_factory=dict)
    is_coded: bool = False
    is_string: bool = False
    """By its type, which neither CSV nor a folder's name has."""
    is_time: bool = False
    is_duration: bool = False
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
        for ours, theirs in ((self.numbers, later.numbers), (self.words, later.words)):
            ours |= {word: ours.get(word, 0) + count for word, count in theirs.items()}
        for name in (name for name, x in vars(self).items() if isinstance(x, bool)):
            setattr(self, name, getattr(self, name) or getattr(later, name))

    @property
    def kind(self) -> str | None:
        """Words among numbers are strays, unless they outnumber them both in cells and in kinds."""
        if self.typed:
            return self.typed.kind
        words, numbers = self.words, self.numbers
        if len(words) > len(numbers) and sum(words.values()) > sum(numbers.values()):
            return CATEGORY
        if numbers and numbers.keys() <= spelling.FLAGS.keys():
            return FLAG
        return NUMBER if numbers else None


def _evidence(name: str, column: Any, rows: np.ndarray, na: spelling.NaValues) -> Evidence:
    if isinstance(column, Matrix):
        is_dense = not isinstance(column.block, Csr)
        return Evidence(
            Feature(name, VECTOR, column.names, column.size, None, is_dense), is_filled=True
        )
    seen = Evidence(is_coded=pa.types.is_dictionary(column.type), has_rows=len(rows) > 0)
    column = cells.plain(column.take(rows))
    seen.is_filled = pc.is_null(column, nan_is_null=True).false_count > 0
    if vectors.is_vector(column.type):
        block, sizes = vectors.unpack(column)
        for size, _ in Counter(sizes[sizes >= 0].tolist()).most_common(1):
            seen.typed = Feature(name, VECTOR, size=size, is_dense=not isinstance(block, Csr))
    elif cells.is_text(column.type):
        codes, words = cells.words(column, Notes(), "", na)
        is_number = ~np.isnan(cells.numbers(words, Head(())).values)
        may_be = pc.match_substring_regex(words, r"^[^A-DF-Za-df-z]*$|^(true|false)$").to_pylist()
        counts = np.bincount(codes).tolist()
        for word, x, maybe, n in zip(words.to_pylist(), is_number, may_be, counts, strict=True):
            if word:
                kind = seen.numbers if x or (maybe and spelling.readings(word)) else seen.words
                kind[word] = kind.get(word, 0) + n
        seen.is_string, seen.is_filled = True, bool(seen.numbers or seen.words)
    elif not pa.types.is_null(column.type):
        kind_of = NUMBER if cells.is_number(column.type) else CATEGORY
        seen.typed = Feature(name, FLAG if pa.types.is_boolean(column.type) else kind_of)
        seen.is_time = cells.is_time(column.type)
        seen.is_duration = pa.types.is_duration(column.type)
    return seen


def _positions(source: Source, names: list[str]) -> dict[str, int]:
    own = Names(source.path, head_of(source).names)
    return {name: k for name in names if (k := own.get(name)) is not None}


def _sample(
    sources: list[Source], names: list[str], reading: Reading, seen: int = 0
) -> list[Evidence]:
    """`seen` is how many rows come before these sources."""
    found, na = {name: Evidence() for name in names}, reading.options.na_values
    wanted = max(min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(names)), 20)
    for source in (source for source in sources if source.work):
        positions, head = _positions(source, names), head_of(source)
        for frame in frames.read(source, list(positions.values()), 0, source.work, reading):
            rows = np.flatnonzero(~frame.malformed[0]) if frame.malformed else np.arange(frame.rows)
            for name, k in positions.items():
                own = _evidence(name, frame.columns[k], rows[: max(wanted - seen, 0)], na)
                if not (own.is_filled or found[name].is_filled):
                    own = _evidence(name, frame.columns[k], rows, na)
                own.is_string &= source.format != "csv" and k < head.stored
                own.is_coded |= head.names[k] in head.coded
                found[name].add(own)
            seen += len(rows)
            is_told = seen >= wanted and all(each.is_filled for each in found.values())
            if is_told or seen >= _MOST_ROWS * wanted:
                return [replace(each, is_unread=True) for each in found.values()]
    return list(found.values())


class Sampler(Served):
    def __init__(
        self, context: WorkerContext, supply: Supply, sources: list[Source], options: ReadOptions
    ) -> None:
        self._run, self._sources = list(supply.run(sources)), sources
        self._reading = supply.reading(options, Notes())

    def first_rows(self, names: list[str]) -> list[Evidence]:
        """Of the table that this Worker's rank holds, from the Worker that has its start."""
        for source, _, _ in (part for part in self._run if not part[1]):
            before = sum(other.rows for other in self._sources[: self._sources.index(source)])
            return _sample([source], names, self._reading, before)
        return [Evidence() for _ in names]

    def strings(self, names: list[str]) -> list[Any]:
        """Each column's distinct ones, or None if they are too many."""
        found = {name: Lexicon() for name in names}
        for source, start, stop in (part for part in self._run if part[0].format != "csv"):
            positions = _positions(source, names)
            for frame in frames.read(source, list(positions.values()), start, stop, self._reading):
                for name, k in positions.items():
                    column = cells.plain(frame.columns[k])
                    if cells.is_text(column.type) and len(found[name]) <= _MOST_STRINGS:
                        distinct = cells.text(pc.unique(column).drop_null(), Notes(), "")
                        found[name].add(cells.spans(distinct))
                self._reading.tick()
        return [x.words() if len(x) <= _MOST_STRINGS else None for x in found.values()]


class Probe:
    """The Master's way to look at the cells, wherever they are."""

    def __init__(
        self, team: Team, supply: Handle, sources: list[Source], options: ReadOptions
    ) -> None:
        self._team, self._sources, self._options = team, sources, options
        self._arguments = supply, sources, options

    def _ask(self, method: Any, names: list[str]) -> list[Any]:
        samplers = self._team.create(Sampler, *self._arguments)
        answers = self._team.gather(samplers, method, names)
        self._team.drop(samplers)
        return list(zip(*answers, strict=True))

    def first_rows(self, names: list[str]) -> dict[str, Evidence]:
        if self._sources[0].rank is None:
            found = _sample(self._sources, names, Reading(self._options))
            return dict(zip(names, found, strict=True))
        whole = {name: Evidence() for name in names}
        for name, parts in zip(names, self._ask(Sampler.first_rows, names), strict=True):
            for part in parts:
                whole[name].add(part)
        return whole

    def strings(self, names: list[str]) -> dict[str, pa.Array | None]:
        """Each column's distinct ones that are not blank, or None if they are too many."""
        whole: dict[str, pa.Array | None] = dict.fromkeys(names)
        for name, parts in zip(
            names, self._ask(Sampler.strings, names) if names else (), strict=True
        ):
            if all(part is not None for part in parts):
                found = pc.unique(pa.concat_arrays(list(map(cells.strings, parts))))
                given = pa.array(["", *(self._options.na_values or ())], found.type)
                is_given = pc.invert(pc.is_in(pc.utf8_trim(found, spelling.BLANKS), given))
                whole[name] = found.filter(is_given) if len(found) <= _MOST_STRINGS else None
        return whole
