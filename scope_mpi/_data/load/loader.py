"""Getting each Worker its own run of rows."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from scope_mpi import _kernels
from scope_mpi._base import memory
from scope_mpi._base.errors import InputError
from scope_mpi._comm import gauge, threads
from scope_mpi._comm.team import Handle, Joinable, Team, WorkerContext
from scope_mpi._data import arrays, layout
from scope_mpi._data.encode import batches, plain
from scope_mpi._data.layout import Layout, Like, Tally
from scope_mpi._data.load import callers_rows, familiarity, planner
from scope_mpi._data.load.callers_rows import Handed, Offer
from scope_mpi._data.memory import budget, matrix, pages
from scope_mpi._data.memory.digest import Digest
from scope_mpi._data.options import READ_OPTIONS, TABLES_ONLY, ReadOptions
from scope_mpi._data.read.supply import Supply
from scope_mpi._data.rows import Batch, Csr, Rows, parts_of, stored_bytes
from scope_mpi._data.schema import listed
from scope_mpi._data.source import Encoding, Notes, Source, head_of
from scope_mpi._options import spelling

_ARRAYS = "arrays"  # as a source's format

_BYTES_A_COLUMN = 40  # of wide rows, before they are read: about every fifth value is in a new one


@dataclass(frozen=True)
class Dataset:
    """The Master's view of rows that the Workers hold."""

    shares: Handle
    layout: Layout
    warnings: list[str]
    fingerprint: dict[str, str]
    """It means something only if the options asked for it."""
    files: Sequence[str] = ()
    """All that were read for it."""


class Share(Joinable):
    """One Worker's rows."""

    rows: Rows

    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        _kernels.selected()  # so that a rank that can't load them says so before the reading
        self._read: list[tuple[Source, Batch]] = []

    def join(self, later: "Share") -> None:
        self.rows.batches += later.rows.batches

    def read_sources(
        self,
        supply: Supply,
        sources: list[Source],
        options: ReadOptions,
        room: float,
        held: np.ndarray,
    ) -> Tally:
        """`room` is a rank's. Its Workers note in `held` the bytes that each of them has taken."""
        context, tally = self._context, Tally()
        thread = context.index % context.threads
        for source, batch in batches.read_run(
            supply.run(sources), supply.reading(options, tally.notes)
        ):
            tally.count(source, batch)
            self._read.append((source, batch))
            held[thread] += 0 if pages.is_mapped(batch.X) else stored_bytes(batch.X)
            if held.sum() > 0.9 * room:
                raise _too_large(f"more than {memory.size(held.sum())}", room)
        return tally

    def read_own(self, handed: Handed, options: ReadOptions) -> tuple[list[Source], Tally]:
        """The Workers of a rank each take a run of what was handed to it."""
        context, tally = self._context, Tally()
        thread, name = context.index % context.threads, handed.name
        found: dict[Source, None] = {}
        for table, start, stop in arrays.run_of(handed.tables, thread, context.threads):
            table.name = name
            if table.labels is None and options.purpose == "fit":
                raise InputError("y is missing")
            source = Source(name, _ARRAYS, 0, table.shape[1], not table.is_sparse)
            has_exposure = table.exposures is not None
            has_both = has_exposure and table.offsets is not None
            own = Encoding(has_exposure=has_exposure, has_offset_too=has_both)
            source = replace(source, encoding=own)
            for batch in table.batches(start, stop, options.dtype):
                batch.X = batch.X.compacted() if isinstance(batch.X, Csr) else batch.X
                tally.count(source, batch)
                self._read.append((source, batch))
                found[source] = None
                context.tick()
        return list(found), tally

    def as_arrays(self, has_exposure: bool) -> list[arrays.Arrays]:
        """Only for a Master in this process. An exposure is in the offsets by now, and so is 1."""
        return [
            arrays.Arrays(
                "",
                (len(b), self.rows.width),
                *parts_of(b.X),
                b.labels,
                b.weights,
                b.offsets,
                np.ones(len(b)) if has_exposure else None,
                b.keys,
            )
            for b in self.rows.batches
        ]

    def sweep(self) -> Iterator[Batch]:
        """One pass over the batches."""
        for batch in pages.sweep([(batch, [batch.X]) for batch in self.rows.batches]):
            yield batch
            self._context.tick()

    def count(self) -> int:
        return len(self.rows)

    def count_beyond(self, width: int) -> int:
        """How many stored values lie in columns from `width` on."""
        blocks = (batch.X for batch in self.sweep() if isinstance(batch.X, Csr))
        return sum(int(np.count_nonzero(block.indices >= width)) for block in blocks)

    def has_known(self, width: int, learnt: np.ndarray | None) -> bool:
        return familiarity.has_known(self.sweep(), width, matrix.table_of(learnt))

    def conform(self, whole: Layout, fingerprint: bool) -> tuple[int, np.ndarray]:
        """Returns the number of rows, and their digest's sums."""
        owned = all(
            source.format not in (_ARRAYS, plain.FORMAT, "memory") for source, _ in self._read
        )
        self.rows, digest = Rows([], whole.width, owned, whole.mapped), Digest()
        self._read.reverse()
        while self._read:  # one by one, so that a conversion never holds two copies of all
            batch = whole.conform(*self._read.pop())
            self.rows.batches.append(batch)
            if fingerprint:
                digest.add(batch, whole.width)
            pages.release([batch.X])
            self._context.tick()
        return len(self.rows), digest.sums


def _too_large(need: str, room: float) -> InputError:
    return InputError(
        f"not enough memory: a Worker's rows take {need}, and it has {memory.size(room)}. Use "
        "more nodes; or run shard on the input first, since shards can stay on disk"
    )


def _settle_mapping(
    sources: list[Source], options: ReadOptions, workers: int, room: float
) -> ReadOptions:
    """Leave the rows on disk if they, and the solver's state, would come near to the room."""
    size, rows = (sum(getattr(s, name) for s in sources) / workers for name in ("size", "rows"))
    width = max(source.width or 0 for source in sources)
    whole, own = budget.for_columns(width, 1), min(width, size / _BYTES_A_COLUMN)
    columns = (
        budget.for_own_columns(own, own, 1) if budget.may_spread(width, True, False) else whole
    )
    need = size + 1.5 * budget.for_rows(int(rows), 1) + columns
    on_disk = sum(source.size for source in sources if source.is_mappable) / workers
    is_wanted = options.memory_map == "always" or (
        options.memory_map == "auto"
        and need > 0.8 * room
        and on_disk > max(0.1 * room, whole - columns)  # rows on disk need all the columns
    )
    if size - on_disk * is_wanted > room:
        raise _too_large(f"about {memory.size(size)}", room)
    return replace(options, memory_map="always" if is_wanted and on_disk else "never")


def _dataset(
    team: Team, shares: Handle, whole: Layout, options: ReadOptions, warnings: list[str]
) -> Dataset:
    answers, digest = team.gather(shares, Share.conform, whole, options.fingerprint), Digest()
    for answer in answers:
        digest.join(*answer)
    return Dataset(shares, whole, warnings, digest.parts())


def total(tallies: list[Tally]) -> Tally:
    whole = Tally()
    for tally in tallies:
        whole.add(tally)
    return whole


def from_files(
    team: Team, paths: list[str], options: ReadOptions, like: Like | None = None
) -> Dataset:
    room = gauge.room_for_each(team)
    with planner.reading(team, paths, options, like, room) as plan:
        return replace(_from_plan(team, plan, like, room), files=plan.files)


def _from_plan(team: Team, plan: planner.Plan, like: Like | None, room: float) -> Dataset:
    sources = plan.sources
    options = _settle_mapping(sources, plan.options, team.ranks, room)
    for dtype in (options.dtype, "float64"):
        options, shares = replace(options, dtype=dtype), team.create(Share)
        given = plan.supply, sources, options, room, np.zeros(team.threads, np.int64)
        tally = total(team.gather(shares, Share.read_sources, *given))
        if not tally.notes.is_rounded:
            break
        team.drop(shares)
    team.drop(plan.supply)
    whole = layout.decide(sources, tally, options, like)
    whole = replace(whole, mapped=options.memory_map == "always")
    is_for_training = like is None or like.may_grow
    if is_for_training and not whole.mapped and layout.is_best_dense(whole):
        whole = replace(whole, dense=True)
    plan.notes.add(tally.notes)
    data = _dataset(team, shares, whole, options, plan.notes.lines(options) + tally.label_doubts())
    if like and not is_for_training:
        _hold_against(team, data, like, plan.notes)
    return data


def _hold_against(team: Team, data: Dataset, like: Like, notes: Notes) -> None:
    whole = data.layout
    learnt = like.learnt if whole.rows >= familiarity.FEWEST_ROWS else None
    has_cells = whole.values or whole.encoding.schema
    if has_cells and not any(team.gather(data.shares, Share.has_known, like.width, learnt)):
        familiarity.refuse(
            whole.rows - notes.skipped, whole.encoding.schema, notes.unseen, like.name
        )
    if whole.width > like.width and (
        unseen := sum(team.gather(data.shares, Share.count_beyond, like.width))
    ):
        data.warnings.append(
            f"ignored {unseen:,} value(s) in columns that {like.name} has not seen"
        )


def _from_tables(
    team: Team, handed: Handle, offers: list[Offer], options: ReadOptions, like: Like | None
) -> Dataset:
    sources = [offer.source for offer in offers if offer.source]
    beside = sorted({role for offer in offers for role in offer.beside})
    if "label" in (*beside, *offers[0].named) and options.label:
        raise InputError("give y or label, not both")
    options = replace(options, beside=beside, **offers[0].named)
    if like is None or like.may_grow:
        twins = [x for x in offers[0].label_twins if all(x in own.label_twins for own in offers)]
        options = replace(options, label_twins=twins)
    threads.suit(team, sources[0].work, all(head_of(sources[0]).plain))
    room = gauge.room_for_each(team)
    draft = planner.Plan(sources, options, Notes(), team.create(Supply, handed))
    plan = planner.settled(team, draft, like, room)
    schema, is_chosen = plan.options.schema, options.features or options.ignore or like
    is_chosen = is_chosen or options.formula
    if left := [
        x for x in options.label_twins if schema and x not in schema.sources() and not is_chosen
    ]:
        said = (
            "column {} is left out, since y is made of it"
            if len(left) == 1
            else "columns {} are left out, since y is made of them"
        )
        plan.notes.warnings["twin"] = (
            f"the {said.format(listed(left))}. "
            f"To learn from it all the same, name it in {spelling.of('features')}"
        )
    return _from_plan(team, plan, like, room)


def _from_arrays(team: Team, handed: Handle, options: ReadOptions, like: Like | None) -> Dataset:
    for name in TABLES_ONLY:
        if getattr(options, name) not in (READ_OPTIONS[name].default, []):
            raise InputError(
                f"{spelling.of(name)} is for a table with named columns, and X is none"
            )
    if like and not like.may_grow and like.encoding.schema and not like.encoding.schema.is_plain:
        raise InputError(
            f"{like.name} has a table's categories, but these rows have no named columns"
        )
    threads.suit(team, *team.gather(handed, Handed.size)[0])
    shares = team.create(Share)
    answers = team.gather(shares, Share.read_own, handed, options)
    sources = [source for own, _ in answers for source in own] or [Source("", _ARRAYS, 0, 0)]
    if len({source.encoding.has_exposure for source in sources}) > 1:
        raise InputError("some ranks pass an exposure, and some with rows do not")
    if like and like.may_grow:  # an array has its own columns, whatever the model's were made from
        layout.check_widths(sources, like)
        like = replace(like, encoding=Encoding(), is_prior=False)
    whole = layout.decide(sources, total([tally for _, tally in answers]), options, like)
    return _dataset(team, shares, whole, options, [])


def from_memory(
    team: Team, options: ReadOptions, like: Like | None = None, part: int = 0
) -> Dataset:
    """`part` is 0 for the training rows, and 1 for the validation rows.

    A table is a plain array where there are no names to match its own with.
    """
    handed = team.create(Handed, part, not like or like.may_grow or bool(like.encoding.schema))
    offers = callers_rows.offers(team, handed)
    if all(offer.source for offer in offers):
        data = _from_tables(team, handed, offers, options, like)
    elif any(offer.source for offer in offers):
        team.drop(handed)
        handed = team.create(Handed, part, False)
        data = _from_arrays(team, handed, options, like)
        data.warnings.append("only some ranks pass named columns, so all go by their order")
    else:
        data = _from_arrays(team, handed, options, like)
    team.drop(handed)
    if names := offers[0].output_names:
        for other in (x.output_names for x in offers if x.output_names != names):
            raise InputError(
                f"y has the columns {listed(names)} on one rank, and {listed(other)} on another"
            )
        data = replace(data, layout=replace(data.layout, output_names=names))
    return data
