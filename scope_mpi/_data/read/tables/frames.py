"""What every table format provides, and the one `Reader` that serves them all."""

import importlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from scope_mpi._data.cells import arrow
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


def _stored(
    source: Source, positions: list[int], start: int, stop: int, reading: Reading
) -> Iterator[Frame]:
    for frame in format_of(source.format).frames(source, positions, start, stop, reading):
        for position, column in frame.columns.items():
            if not isinstance(column, Matrix):
                frame.columns[position] = arrow.ordinary(column)
        yield frame


def joined_locate(locates: list[Callable[[int], str]], counts: list[int]) -> Callable[[int], str]:
    firsts = np.cumsum([0, *counts])

    def locate(row: int) -> str:
        part = int(np.searchsorted(firsts, row, side="right")) - 1
        return locates[part](row - int(firsts[part]))

    return locate


Counted = tuple[Frame, list[tuple[Source, int]]]
"""A frame, and how many of its rows each file gave."""


def _of_members(members: list[Source], positions: list[int], reading: Reading) -> Iterator[Counted]:
    """As one frame, where that can be."""
    if members and members[0].format == "csv":
        yield from format_of("csv").joined(members, positions, reading)  # type: ignore[attr-defined]
        return
    found = [(s, x) for s in members for x in _stored(s, positions, 0, s.work, reading)]
    for kinds, group in itertools.groupby(
        found, lambda x: [getattr(x[1].columns[k], "type", None) for k in positions]
    ):
        sources, parts = zip(*group, strict=True)
        counts = [part.rows for part in parts]
        if None in kinds:
            yield from ((part, [(s, part.rows)]) for s, part in zip(sources, parts, strict=True))
            continue
        columns = {k: pa.concat_arrays([part.columns[k] for part in parts]) for k in positions}
        frame = Frame(sum(counts), columns, joined_locate([x.locate for x in parts], counts))
        yield frame, list(zip(sources, counts, strict=True))


def read(
    source: Source, positions: list[int], start: int, stop: int, reading: Reading
) -> Iterator[Frame]:
    head = head_of(source)
    own = sorted({k for k in positions if k < head.stored}) or [0]
    if source.members:
        firsts = itertools.accumulate((member.work for member in source.members), initial=0)
        members = [
            s for s, first in zip(source.members, firsts, strict=False) if start <= first < stop
        ]
        found = _of_members(members, own, reading)
    else:
        found = ((x, [(source, x.rows)]) for x in _stored(source, own, start, stop, reading))
    for frame, origins in found:
        for k in range(len(head.constants)):
            values = pa.array([head_of(origin).constants[k] for origin, _ in origins])
            frame.columns[head.stored + k] = values.take(
                np.repeat(np.arange(len(origins)), [n for _, n in origins])
            )
        yield frame
