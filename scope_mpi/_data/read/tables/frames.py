"""What every table format provides, and the one `Reader` that serves them all."""

import importlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from scope_mpi._data.cells import arrow
from scope_mpi._data.find.files import Found
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.text.stream import not_text
from scope_mpi._data.rows import Batch, Block
from scope_mpi._data.source import Head, Reading, Source, head_of
from scope_mpi._options.table_kinds import TextEncoding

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


def with_partitions(source: Source, found: Found, options: ReadOptions) -> Source:
    """With the columns that a file's folders give it; or with just those that its table's log has.

    A folder above what the user named counts only if a model needs its column.
    """
    head, added = head_of(source), dict[str, str | None]()
    names, types = list(head.names), []
    if logged := found.logged:
        fields = {field.name.strip(): field for field in logged.schema}
        names = [
            x if x in fields and fields[x].name not in logged.partitions else "" for x in names
        ]
        for name in sorted(fields.keys() - set(names), key=list(fields).index):
            added[name] = logged.partitions.get(fields[name].name)
            types.append(arrow.type_name(fields[name].type))
    else:
        needed = options.schema.sources() if options.schema and found.outer_partitions else []
        for name, value in found.outer_partitions.items():
            if name not in names and (name in found.partitions or name in needed):
                added[name] = value
    constants = list(added.values())
    head = replace(head, names=[*names, *added], constants=constants, constant_types=types)
    return replace(source, head=head)


def _constants(heads: list[Head], k: int) -> pa.Array:
    values = pa.array([head.constants[k] for head in heads], pa.string())
    if not heads[0].constant_types:
        return values
    kind = arrow.named_type(heads[0].constant_types[k])
    return pa.nulls(len(values), kind) if values.null_count == len(values) else values.cast(kind)


def _decoded(column: pa.Array, place: str, encoding: str | None) -> pa.Array:
    """A column of bytes, as some writers store their strings, is text as a file is."""
    if pa.types.is_dictionary(column.type):
        words = _decoded(column.dictionary, place, encoding)
        return pa.DictionaryArray.from_arrays(column.indices, words)
    if "binary" not in str(column.type).split("<")[0]:
        return column
    try:
        if encoding is None:
            return column.cast(pa.large_string())
        codec = TextEncoding.named(encoding).codec_info
        return pa.array([x and codec.decode(x)[0] for x in column.to_pylist()], pa.large_string())
    except (pa.ArrowInvalid, UnicodeError):
        raise not_text(place, encoding or "utf-8") from None


def _stored(
    source: Source, positions: list[int], start: int, stop: int, reading: Reading
) -> Iterator[Frame]:
    names, encoding = head_of(source).names, reading.options.encoding
    for frame in format_of(source.format).frames(source, positions, start, stop, reading):
        for k, column in frame.columns.items() if source.format != "csv" else ():
            if not isinstance(column, Matrix):
                place = f"{source.path}: the column {names[k]!r}"
                frame.columns[k] = _decoded(arrow.ordinary(column), place, encoding)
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
            values = _constants([head_of(origin) for origin, _ in origins], k)
            frame.columns[head.stored + k] = values.take(
                np.repeat(np.arange(len(origins)), [n for _, n in origins])
            )
        yield frame
