"""Getting each Worker its own run of rows."""

from dataclasses import dataclass, replace

import numpy as np

from scope_mpi._comm.team import Handle, Seat, Served, Team
from scope_mpi._data import arrays, files, layout
from scope_mpi._data.layout import Layout, Like, Tally
from scope_mpi._data.rows import Batch, Csr, Rows
from scope_mpi._data.source import ReadOptions, Source
from scope_mpi._errors import InputError
from scope_mpi._kernels import kernels


@dataclass(frozen=True)
class Dataset:
    """The Master's view of rows that the Workers hold."""

    shares: Handle
    layout: Layout
    warnings: list[str]


class Share(Served):
    """One Worker's rows."""

    rows: Rows

    def __init__(self, seat: Seat) -> None:
        self._seat = seat
        kernels()  # so that a rank that can't load them says so before the reading
        self._read: list[tuple[Source, Batch]] = []

    def read_files(self, sources: list[Source], options: ReadOptions) -> Tally:
        seat, tally = self._seat, Tally()
        for source, batch in files.read_run(
            sources, seat.index, seat.count, options, tally.warnings
        ):
            layout.refuse_index_zero(source, batch, options)
            tally.count(source, batch)
            self._read.append((source, batch))
            seat.tick()
        return tally

    def read_own(self, part: int, options: ReadOptions) -> tuple[Source | None, Tally]:
        """Take one of the (X, y, weights, offsets) that the caller passed on this Worker."""
        own, tally = self._seat.own[part], Tally()
        if own is not None and not (isinstance(own, tuple | list) and 2 <= len(own) <= 4):
            raise InputError("validation must be (X, y), with a weight and an offset if need be")
        if own is None or own[0] is None:
            return None, tally
        table = arrays.from_memory(*own)
        if self._seat.count > 1:
            table.name = f"rank {self._seat.index + 1}"
        if table.labels is None and options.need_labels:
            raise InputError("y is missing")
        source = Source(table.name, "memory", 0, table.shape[1], not table.is_sparse)
        for batch in table.batches(0, table.shape[0], options.dtype):
            tally.count(source, batch)
            self._read.append((source, batch))
        return source if tally.rows else None, tally

    def has_own(self, part: int) -> bool:
        return self._seat.own[part] is not None

    def count_beyond(self, width: int) -> int:
        """How many stored values lie in columns from `width` on."""
        blocks = [batch.X for batch in self.rows.batches if isinstance(batch.X, Csr)]
        return sum(int(np.count_nonzero(block.indices >= width)) for block in blocks)

    def conform(self, whole: Layout) -> None:
        owned = all(source.format != "memory" for source, _ in self._read)
        self.rows = Rows([], whole.width, owned)
        self._read.reverse()
        while self._read:  # one by one, so that a conversion never holds two copies of all
            self.rows.batches.append(whole.conform(*self._read.pop()))
            self._seat.tick()


def total(tallies: list[Tally]) -> Tally:
    whole = Tally()
    for tally in tallies:
        whole.add(tally)
    return whole


def from_files(
    team: Team, paths: list[str], options: ReadOptions, like: Like | None = None
) -> Dataset:
    warnings: list[str] = []
    sources = files.survey(paths, warnings)
    options = layout.settle_options(sources, options, like)
    shares = team.create(Share)
    tally = total(team.gather(shares, Share.read_files, sources, options))
    whole = layout.decide(sources, tally, options, like)
    is_for_training = like is None or like.may_grow
    if is_for_training and _dense_is_as_small(whole):
        whole = replace(whole, dense=True)
    team.call(shares, Share.conform, whole)
    if like and not is_for_training and whole.width > like.width:
        unseen = sum(team.gather(shares, Share.count_beyond, like.width))
        if unseen:
            warnings.append(f"ignored {unseen:,} value(s) in columns that {like.name} has not seen")
    return Dataset(shares, whole, warnings + tally.warnings[:1])


def from_memory(
    team: Team, options: ReadOptions, like: Like | None = None, part: int = 0
) -> Dataset:
    """`part` is 0 for the training rows, and 1 for the validation rows."""
    shares = team.create(Share)
    answers = team.gather(shares, Share.read_own, part, options)
    sources = [source for source, _ in answers if source] or [Source("", "memory", 0, 0)]
    whole = layout.decide(sources, total([tally for _, tally in answers]), options, like)
    team.call(shares, Share.conform, whole)
    return Dataset(shares, whole, [])


def _dense_is_as_small(whole: Layout) -> bool:
    """The dense kernels are several times faster, so use them where they cost no memory."""
    size = 4 if whole.dtype == "float32" else 8
    return whole.rows * whole.width * size <= 1.1 * whole.values * (size + 4)
