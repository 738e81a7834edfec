"""Writing shards, in bounded memory.

A contiguous dataset needs its size beforehand, and the index base needs the whole input. So each
Worker first spills its batches to a scratch file, and copies them into shards once all is known.
"""

import os
import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import h5py
import numpy as np

from scope_mpi._base import hdf5
from scope_mpi._base.errors import ScopeError
from scope_mpi._comm import codec
from scope_mpi._comm.team import Served, Team, WorkerContext
from scope_mpi._data import layout
from scope_mpi._data.encode import batches
from scope_mpi._data.find import files
from scope_mpi._data.layout import Layout, Like, Tally
from scope_mpi._data.load import loader, planner, shard_folder
from scope_mpi._data.options import NUMBERED_KEYS, ReadOptions
from scope_mpi._data.read.matrices import checksums
from scope_mpi._data.read.matrices.hdf5 import SHARD_VERSION
from scope_mpi._data.rows import Batch, Csr, as_csr
from scope_mpi._data.source import Reading, Source, run_of

MAX_SHARDS = 100_000
_WORK_A_SHARD = 1 << 27  # about 1 GB


@dataclass(frozen=True)
class Written:
    layout: Layout
    count: int
    warnings: list[str]


def write(
    team: Team,
    paths: list[str],
    out: str,
    count: int | None,
    options: ReadOptions,
    like: Like | None,
    overwrite: bool,
) -> Written:
    with shard_folder.opened(out, files.paths_of(paths, out), overwrite) as folder:
        with planner.reading(team, paths, options, like, out=out) as plan:
            sources, options = plan.sources, replace(plan.options, memory_map="never")
            if count is None:
                work = sum(source.work for source in sources)
                each = max(1, -(-work // (_WORK_A_SHARD * team.size)))
                count = min(team.size * each, MAX_SHARDS)
            writers = team.create(ShardWriter, folder.scratch, count)
            tally = loader.total(team.gather(writers, ShardWriter.spill, sources, options))
            if tally.notes.is_rounded:
                options = replace(options, dtype="float64")
                tally = loader.total(team.gather(writers, ShardWriter.spill, sources, options))
            whole = layout.decide(sources, tally, options, like)
        team.drop(plan.supply)
        with folder.new_set(count) as tag:
            targets = [os.path.join(out, tag.name(index)) for index in range(count)]
            known = (sources[0].shard.keys if sources[0].shard else {}) | options.keys
            keys = {x: known.get(x) or getattr(options.schema, x) for x in whole.keys}
            facts = whole, tally, keys, uuid.uuid4().hex
            team.call(writers, ShardWriter.write, targets, next(iter(folder.earlier), None), *facts)
    plan.notes.add(tally.notes)
    if whole.label_type is None and options.schema and not like:
        plan.notes.warnings["label"] = (
            "no column is named label, y or target, so the shards have no labels; see --label"
        )
    return Written(whole, count, plan.notes.lines(options) + tally.label_doubts())


class ShardWriter(Served):
    """One Worker's shards."""

    def __init__(self, context: WorkerContext, scratch: str | None, count: int) -> None:
        self._context, self._count = context, count
        self._own_folder = None if scratch else tempfile.TemporaryDirectory(prefix="scope_mpi-")
        self._folder = Path(self._own_folder.name if self._own_folder else str(scratch))
        self._mine = range(
            count * context.index // context.count, count * (context.index + 1) // context.count
        )
        self._tallies: dict[int, Tally] = {}

    def _spill_path(self, index: int) -> Path:
        return self._folder / f".spill-{index}"

    def spill(self, sources: list[Source], options: ReadOptions) -> Tally:
        dense = all(source.dense for source in sources)
        for index in self._mine:
            tally = self._tallies[index] = Tally()
            reading = Reading(options, tally.notes, self._context.tick)
            try:
                with open(self._spill_path(index), "wb") as spill:
                    for source, batch in batches.read_run(
                        run_of(sources, index, self._count), reading
                    ):
                        batch.X = block = batch.X if dense else as_csr(batch.X)
                        tally.count(source, batch)
                        parts = list(vars(block).values()) if isinstance(block, Csr) else [block]
                        columns = batch.labels, batch.weights, batch.offsets, batch.ids, batch.keys
                        codec.append(spill, (replace(source, head=None), parts, *columns))
            except OSError as error:
                raise ScopeError(
                    f"{self._folder.parent} can't be written: {error.strerror}"
                ) from error
        return loader.total(list(self._tallies.values()))

    def _spilled(self, index: int, whole: Layout) -> Iterator[Batch]:
        with open(self._spill_path(index), "rb") as spill:
            for source, parts, *columns in codec.read_each(spill):
                block = Csr(*parts) if len(parts) > 1 else parts[0]
                labels, weights, offsets, ids, keys = columns
                batch = Batch(block, labels, weights, offsets, str, ids, keys=keys)
                yield whole.conform(source, batch)
                self._context.tick()
        self._spill_path(index).unlink()

    def write(
        self,
        targets: list[str],
        earlier: str | None,
        whole: Layout,
        tally: Tally,
        keys: dict[str, str],
        dataset_id: str,
    ) -> None:
        """They get the permissions of the `earlier` shard."""
        for index in self._mine:
            with hdf5.writing(targets[index], is_mappable=True, like=earlier) as file:
                hdf5.set_attributes(
                    file,
                    format_version=SHARD_VERSION,
                    dataset_id=dataset_id,
                    shard_index=index,
                    shard_count=self._count,
                    index_base_is_guess=whole.base_is_guess,
                    skipped_rows=self._tallies[index].notes.skipped,
                )
                _allocate(file, whole, tally, self._tallies[index])
                for role, name in keys.items():
                    kind = h5py.string_dtype("utf-8", tally.key_bytes[role])
                    kind = np.float64 if role in NUMBERED_KEYS else kind
                    words = file.create_dataset(f"keys/{role}", (self._tallies[index].rows,), kind)
                    words.attrs["column"] = name
                whole.encoding.store(file)
                _fill(file, self._spilled(index, whole))
                checksums.seal(file)


def _allocate(file: h5py.File, whole: Layout, tally: Tally, own: Tally) -> None:
    if whole.dense:
        file.create_dataset("X", (own.rows, whole.width), whole.dtype)
    else:
        group = file.create_group("X")
        group.attrs.update({"encoding-type": "csr_matrix", "encoding-version": "0.1.0"})
        group.attrs["shape"] = own.rows, whole.width
        group.create_dataset("data", (own.values,), whole.dtype)
        group.create_dataset("indices", (own.values,), np.int32)
        group.create_dataset("indptr", (own.rows + 1,), np.int64)[0] = 0
    if whole.label_type == "str":
        file.create_dataset("y", (own.rows,), h5py.string_dtype("utf-8", max(tally.label_bytes, 1)))
    elif whole.label_type:
        shape = (own.rows, whole.outputs) if whole.outputs > 1 else (own.rows,)
        file.create_dataset("y", shape, whole.label_type)
    if whole.output_names:
        names = np.char.encode(whole.output_names)
        file["outputs"] = names.astype(h5py.string_dtype("utf-8", names.itemsize))
    if tally.id_bytes is not None:
        file.create_dataset("id", (own.rows,), h5py.string_dtype("utf-8", tally.id_bytes))
        file["id"].attrs["type"] = whole.id_type
    for name, is_present in (("weight", tally.has_weights), ("offset", tally.has_offsets)):
        if is_present:
            file.create_dataset(name, (own.rows,), np.float64)


def _fill(file: h5py.File, spilled: Iterator[Batch]) -> None:
    X, row, stored = file["X"], 0, 0
    for batch in spilled:
        block, rows = batch.X, slice(row, row + len(batch))
        if isinstance(block, Csr):
            X["data"][stored : stored + block.size] = block.values
            X["indices"][stored : stored + block.size] = block.indices
            X["indptr"][rows.start + 1 : rows.stop + 1] = block.indptr[1:] + stored
        else:
            X[rows] = block
        if (labels := batch.labels) is not None:
            is_text = labels.dtype.kind == "U"
            file["y"][rows] = np.char.encode(labels).astype(file["y"].dtype) if is_text else labels
        if batch.ids is not None:
            file["id"][rows] = batch.ids.astype(file["id"].dtype)
        for role, words in batch.keys.items():
            file["keys"][role][rows] = words.astype(file["keys"][role].dtype)
        for name, column, default in (("weight", batch.weights, 1), ("offset", batch.offsets, 0)):
            if name in file:
                file[name][rows] = np.full(len(batch), default) if column is None else column
        row, stored = rows.stop, stored + block.size
