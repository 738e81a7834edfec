"""What every reader of a file format provides."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import h5py

from scope_mpi._base.hdf5 import attribute, set_attributes
from scope_mpi._base.message import Message
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import Batch
from scope_mpi._data.schema import Schema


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

    @property
    def format_version(self) -> int:
        """The oldest version of shards and of models that can hold it."""
        return 2 if self.has_exposure or (self.schema and self.schema.base_names) else 1

    def names_of(self, width: int, columns: Sequence[int]) -> list[str]:
        known = self.schema.width if self.schema else 0
        wanted = {j for j in columns if j < known}
        names = itertools.islice(self.names(width), max(wanted, default=-1) + 1)
        found = {j: name for j, name in enumerate(names) if j in wanted}
        return [found[j] if j < known else self._index_name(j) for j in columns]

    def called(self, width: int, columns: Sequence[int]) -> list[str]:
        """As a message names them."""
        names = self.names_of(width, columns)
        return [repr(name) if self.schema else f"column {name}" for name in names]

    def _index_name(self, column: int) -> str:
        return f"{'hash ' * bool(self.hash_bits)}{column + (self.index_base or 0)}"

    def names(self, width: int) -> Iterator[str]:
        """What a person would call each column."""
        known = self.schema.width if self.schema else 0
        yield from self.schema.names() if self.schema else ()
        yield from map(self._index_name, range(known, width))

    def store(self, file: h5py.File) -> None:
        set_attributes(
            file, **vars(self) | {"schema": None, "has_exposure": self.has_exposure or None}
        )
        if self.schema:
            file["schema"], file.attrs["schema_id"] = self.schema.to_json(), self.schema.identity

    @staticmethod
    def stored(file: h5py.File, with_schema: bool = True) -> "Encoding":
        plain = {n: attribute(file, n) for n in ("index_base", "hash_bits", "positive_above")}
        plain["has_exposure"] = bool(attribute(file, "has_exposure"))
        has_schema = with_schema and "schema_id" in file.attrs
        return Encoding(
            **plain, schema=Schema.from_json(file["schema"][()]) if has_schema else None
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
    keys: dict[str, str] = field(hash=False)
    """The columns that it has kept to group the rows by, for each role."""


@dataclass(frozen=True)
class Head(Message):
    """A table's columns, and for CSV how they are written."""

    names: Sequence[str]
    """"" stands for a column with no name."""
    decimal: str | None = "."
    """None where the file's first rows don't tell."""
    delimiter: str = ""
    start: int = 0
    """The bytes of text before the first row."""
    line: str = ""
    """The header, byte for byte, as Latin-1."""
    constants: Sequence[str] = ()
    """The values of the last columns, which come from folders named NAME=VALUE."""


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

    def add(self, other: "Notes") -> None:
        self.warnings = other.warnings | self.warnings
        for ours, theirs in ((self.missing, other.missing), (self.unseen, other.unseen)):
            ours.update({name: ours.get(name, 0) + count for name, count in theirs.items()})
        self.skipped += other.skipped
        self.first_skipped = self.first_skipped or other.first_skipped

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


class Reader(Protocol):
    def survey(self, path: str, options: ReadOptions) -> Source:
        """Check and describe a file, without reading its rows."""

    def read(self, source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
        """The rows that belong to [start, stop) of the file's work."""
