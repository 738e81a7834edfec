"""What every reader of a file format provides."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

from scope_mpi._comm.team import Message
from scope_mpi._data.rows import Batch


@dataclass(frozen=True)
class Encoding(Message):
    """How the input's features became columns. Shards and models both keep it."""

    index_base: int | None = None
    """The LIBSVM index of column 0. None where the input had columns of its own."""
    hash_bits: int | None = None

    def names(self, width: int) -> Iterator[str]:
        """What a person would call each column."""
        prefix = "hash " if self.hash_bits else ""
        return (f"{prefix}{j + (self.index_base or 0)}" for j in range(width))


@dataclass(frozen=True)
class ReadOptions(Message):
    index_base: int | None = None
    hash_bits: int | None = None
    dtype: str | None = None
    need_labels: bool = True
    memory_map: str = "auto"
    """`always`, `never`, or `auto` until the room is known."""
    fingerprint: bool = False


@dataclass(frozen=True)
class ShardMark(Message):
    dataset_id: str
    index: int
    count: int
    base_is_guess: bool
    """The text had no index 0, and nobody said that it was one-based."""


@dataclass(frozen=True)
class Source(Message):
    """One input file, as far as it is known before its rows are read."""

    path: str
    format: str
    work: int
    """Its size, in units that take about as long to train on as one stored value."""
    width: int | None = None
    """None for text, whose indices are raw until the whole input has been seen."""
    dense: bool = False
    encoding: Encoding = Encoding()
    shard: ShardMark | None = None
    rows: int = 0
    size: int = 0
    """The bytes of its values and indices in memory. Where only reading can tell, both are low."""
    is_mappable: bool = False


class Reader(Protocol):
    def survey(self, path: str) -> Source:
        """Check and describe a file, without reading its rows."""

    def read(
        self, source: Source, start: int, stop: int, options: ReadOptions, warnings: list[str]
    ) -> Iterator[Batch]:
        """The rows whose middle lies in [start, stop) of the file's work."""
