"""What every reader of a file format provides."""

import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import h5py

from scope_mpi._base.errors import InputError
from scope_mpi._base.hdf5 import attribute, put_text, set_attributes, text_of
from scope_mpi._base.message import Message
from scope_mpi._data.options import Habits, ReadOptions
from scope_mpi._data.rows import Batch
from scope_mpi._data.schema import NUMBER, Feature, Names, Schema, hashed_name

_PLAIN = "index_base", "hash_bits", "positive_above", "text_encoding"
_MARKS = "has_exposure", "has_offset_too", "is_float64"


@dataclass(frozen=True)
class Encoding(Message):
    """How the input became columns and labels. Shards and models both keep it."""

    index_base: int | None = None
    """The LIBSVM index of column 0. None where the input had columns of its own."""
    hash_bits: int | None = None
    positive_above: float | None = None
    schema: Schema | None = None
    has_exposure: bool = False
    """Whether the offsets hold an exposure's logarithm."""
    habits: Habits | None = None
    titles: Sequence[str] = ()
    """The columns' names, where the rows were vectors and so have no schema."""
    has_offset_too: bool = False
    """Whether an array of offsets came beside the exposure."""
    text_encoding: str | None = None
    """What `--encoding` said."""
    is_float64: bool = False
    """Whether the values were held so, in which case later LIBSVM text is too."""

    def has_own_offsets(self, has_offsets: bool) -> bool:
        """Whether the rows' offsets are more than an exposure's logarithm."""
        is_named = bool(self.schema and self.schema.offset)
        return has_offsets and (not self.has_exposure or self.has_offset_too or is_named)

    def for_table(self, names: Sequence[str]) -> "Encoding":
        """With a schema of its titles, if the table has a column for each."""
        own = Names("the table", names if self.titles else ())
        if self.schema or not 0 < len(self.titles) == len({*map(own.get, self.titles)} - {None}):
            return self
        return replace(self, schema=Schema([Feature(title, NUMBER) for title in self.titles]))

    def names_of(self, width: int, columns: Sequence[int]) -> list[str]:
        named = sum(feature.size for feature in self.schema.features) if self.schema else 0
        hashed, wanted = (
            range(named, self.schema.width if self.schema else 0),
            {j for j in columns if j < named},
        )
        names = itertools.islice(self.names(width), max(wanted, default=-1) + 1)
        found = {j: name for j, name in enumerate(names) if j in wanted}
        found |= {j: hashed_name(j - named) for j in columns if j in hashed}
        return [found[j] if j in found else self._index_name(j) for j in columns]

    def called(self, width: int, columns: Sequence[int]) -> list[str]:
        """As a message names them."""
        names = self.names_of(width, columns)
        return [repr(name) if self.schema or self.titles else f"column {name}" for name in names]

    def _index_name(self, column: int) -> str:
        if column < len(self.titles):
            return self.titles[column]
        return f"{'hash ' * bool(self.hash_bits)}{column + (self.index_base or 0)}"

    def names(self, width: int) -> Iterator[str]:
        """What a person would call each column."""
        known = self.schema.width if self.schema else 0
        yield from self.schema.names() if self.schema else ()
        yield from map(self._index_name, range(known, width))

    def store(self, file: h5py.File) -> None:
        plain = {name: getattr(self, name) for name in _PLAIN}
        set_attributes(file, **plain, **{name: getattr(self, name) or None for name in _MARKS})
        if self.habits:
            put_text(file, "habits", json.dumps(vars(self.habits)))
        if self.titles:
            put_text(file, "titles", json.dumps(list(self.titles)))
        if self.schema:
            put_text(file, "schema", self.schema.to_json())
            file.attrs["schema_id"] = self.schema.identity

    @staticmethod
    def stored(file: h5py.File, with_schema: bool = True) -> "Encoding":
        plain = {n: attribute(file, n) for n in _PLAIN}
        if with_schema and "habits" in file:
            plain["habits"] = Habits(**json.loads(text_of(file["habits"])))
        if with_schema and "titles" in file:
            plain["titles"] = json.loads(text_of(file["titles"]))
        plain |= {name: bool(attribute(file, name)) for name in _MARKS}
        has_schema = with_schema and "schema_id" in file.attrs
        return Encoding(
            **plain, schema=Schema.from_json(text_of(file["schema"])) if has_schema else None
        )


@dataclass(frozen=True)
class ShardMark(Message):
    dataset_id: str
    index: int
    count: int
    base_is_guess: bool
    """The text had no index 0, and nobody said that it was one-based."""
    schema_id: str | None
    skipped_rows: int
    id_type: str | None
    """None if it has no ids. See `Batch.id_type`."""
    keys: dict[str, str] = field(hash=False)
    """The columns that it has kept to group the rows by, for each role."""


@dataclass(frozen=True)
class Head(Message):
    """A table's columns, and for CSV how they are written."""

    names: Sequence[str]
    """"" stands for a column with no name."""
    decimal: str | None = None
    """None where neither an option nor the file's first rows tell."""
    trusts_points: bool = True
    """Whether 1.234 is then taken at its face, and not refused as a possible 1234."""
    delimiter: str = ""
    start: int = 0
    """The bytes of text before the first row."""
    line: str = ""
    """The header, as it is written."""
    second_line: str = ""
    """A second header row, if it has one."""
    constants: Sequence[str | None] = ()
    """The values of the last columns, which come from partitions or from a Delta table's log."""
    constant_types: Sequence[str] = ()
    """Theirs, by `arrow.type_name`, if they have any."""
    indices: Sequence[str] = ()
    """Columns that hold the index of pandas or Dask. They are features only if they are named."""
    escape: str | None = None
    doubts_quotes: bool = True
    """Whether a cell that seems to want an escape is refused. A model with no habits takes it."""
    coded: Sequence[str] = ()
    """Columns that pandas has called categories, which Parquet's own types may not tell."""
    plain: Sequence[str | None] = ()
    """In memory: for each column, NumPy's type for it, if it holds plain numbers."""

    @property
    def stored(self) -> int:
        """How many of the columns are in the file itself."""
        return len(self.names) - len(self.constants)

    def is_typed(self, position: int) -> bool:
        """Whether a column has a type, which neither CSV nor a folder's name gives."""
        return bool(self.constant_types) if position >= self.stored else not self.delimiter


@dataclass(frozen=True)
class Source(Message):
    """One input file, as far as it is known before its rows are read."""

    path: str
    format: str
    work: int
    """Its size, in units that take about as long to train on as one stored value."""
    width: int | None = None
    """None for LIBSVM, whose indices are raw until the whole input has been seen."""
    dense: bool = False
    encoding: Encoding = Encoding()
    """Less the schema, which may be large."""
    shard: ShardMark | None = None
    rows: int = 0
    size: int = 0
    """The bytes of its values and indices in memory. Where only reading can tell, both are low."""
    is_mappable: bool = False
    head: Head | None = None
    has_word_labels: bool = False
    has_label_sets: bool = False
    output_names: tuple[str, ...] = ()
    """Where a row has several labels or targets: their columns, in the order that they are read."""
    labels: str | None = None
    """The file of its labels, if it has none of its own."""
    members: Sequence["Source"] = ()
    """Small tables of one head, the first of which it is named after, that are read as one."""
    rank: int | None = None
    """For a table in memory: the one that holds it, counted from the first Worker's."""
    behind: Sequence[str] = ()
    """Other files that hold its values."""


def head_of(source: Source) -> Head:
    assert source.head is not None
    return source.head


def run_of(sources: list[Source], run: int, runs: int) -> Iterator[tuple[Source, int, int]]:
    """One of `runs` consecutive runs of rows, of about equal work: a range of each of its files."""
    total = sum(source.work for source in sources)
    start, stop = total * run // runs, total * (run + 1) // runs
    for source in sources:
        if max(start, 0) < min(stop, source.work):
            yield source, max(start, 0), min(stop, source.work)
        start, stop = start - source.work, stop - source.work


@dataclass
class Notes(Message):
    """What a reading has to tell."""

    warnings: dict[str, str] = field(default_factory=dict)
    """The first of each kind."""
    missing: dict[str, int] = field(default_factory=dict)
    unseen: dict[str, int] = field(default_factory=dict)
    skipped: int = 0
    first_skipped: str = ""
    units: dict[str, dict[str, str]] = field(default_factory=dict)
    """For each column of numbers: its signs, such as € or %, each with a place that has it."""
    is_rounded: bool = False
    """Whether float32, which nobody asked for, has changed an integer. Read again in float64."""

    def add(self, other: "Notes") -> None:
        self.warnings = other.warnings | self.warnings
        for ours, theirs in ((self.missing, other.missing), (self.unseen, other.unseen)):
            ours.update({name: ours.get(name, 0) + count for name, count in theirs.items()})
        for name, signs in other.units.items():
            self.units[name] = signs | self.units.get(name, {})
        self.is_rounded |= other.is_rounded
        self.skipped += other.skipped
        self.first_skipped = self.first_skipped or other.first_skipped

    def saw_unit(self, column: str, sign: str, place: str) -> None:
        self.units.setdefault(column, {}).setdefault(sign, place)

    def check_units(self) -> None:
        """A bare amount may be in the column's currency, but a bare 5 beside 5% may be either."""
        for name, signs in self.units.items():
            told = [sign for sign in sorted(signs) if sign or "%" in signs]
            if len(told) > 1:
                one, other = (f"{sign or 'no sign'} {signs[sign]}" for sign in told[:2])
                raise InputError(
                    f"the numbers of {name!r} have {one}, but {other}. Write them all in one unit"
                )

    def lines(self, options: ReadOptions) -> list[str]:
        lines = list(self.warnings.values())
        if self.skipped:
            lines.append(f"skipped {self.skipped:,} row(s), such as {self.first_skipped}")
        if self.missing and options.missing == "mean":
            lines.append(f"missing numbers became their column's mean: {by_column(self.missing)}")
        if self.unseen:
            lines.append(
                f"ignored {sum(self.unseen.values()):,} value(s) in unseen categories: "
                + by_column(self.unseen)
            )
        return lines


def by_column(counts: dict[str, int], most: int = 10) -> str:
    ranked = sorted(counts.items(), key=lambda pair: (-pair[1], pair[0]))
    return ", ".join(f"{n:,} in {name!r}" for name, n in ranked[:most]) + ", …" * (
        len(ranked) > most
    )


@dataclass(frozen=True)
class Reading:
    """One Worker's pass over some files."""

    options: ReadOptions
    notes: Notes = field(default_factory=Notes)
    tick: Callable[[], None] = lambda: None
    held: Any = None
    """The `Held` of a table in memory."""
    stash: dict[tuple[str, int, int], Any] = field(default_factory=dict)
    """What an earlier pass has kept of a range of a file, so that it is parsed only once."""
    is_sample: bool = False
    """Whether it will stop after the first rows, so that pieces should be small."""


class Reader(Protocol):
    def survey(self, path: str, options: ReadOptions) -> Source:
        """Check and describe a file, without reading its rows."""

    def read(self, source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
        """The rows that belong to [start, stop) of the file's work."""
