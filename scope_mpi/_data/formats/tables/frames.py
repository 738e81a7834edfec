"""What every table format provides, and the one `Reader` that serves them all."""

import importlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from scope_mpi._data.formats.tables import cells
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import Batch, Block
from scope_mpi._data.source import Reading, Source, head_of

MAX_TABLE_COLUMNS = 100_000


@dataclass(frozen=True)
class Matrix:
    """A column of vectors that is already rows."""

    block: Block
    size: int
    names: Sequence[str]


@dataclass
class Frame:
    """Some rows of some columns, as they are in the file."""

    rows: int
    columns: dict[int, Any]
    """An Arrow array, or a `Matrix`, by its position in the head."""
    locate: Callable[[int], str]
    malformed: tuple[np.ndarray, Callable[[int], str]] | None = None
    """A mask of the rows that could not be split into cells, and why."""
    beside: Batch | None = None
    """The labels, weights and the like that came as arrays."""


class Format(Protocol):
    def survey(self, path: str, options: ReadOptions) -> Source: ...

    def frames(
        self, source: Source, positions: list[int], start: int, stop: int, reading: Reading
    ) -> Iterator[Frame]: ...


def format_of(name: str) -> Format:
    return importlib.import_module(f"{__package__}.{name}")


def read(
    source: Source, positions: list[int], start: int, stop: int, reading: Reading
) -> Iterator[Frame]:
    head = head_of(source)
    stored = len(head.names) - len(head.constants)
    own = sorted({k for k in positions if k < stored}) or [0]
    for frame in format_of(source.format).frames(source, own, start, stop, reading):
        for position, column in frame.columns.items():
            if not isinstance(column, Matrix):
                frame.columns[position] = cells.ordinary(column)
        for position, value in enumerate(head.constants, start=stored):
            frame.columns[position] = pa.repeat(value, frame.rows)
        yield frame
