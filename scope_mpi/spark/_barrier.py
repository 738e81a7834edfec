"""On the executors: barrier tasks store their rows, join into one MPI world, and train."""

import json
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark import BarrierTaskContext

from scope_mpi._base.errors import EXIT_PAUSED, InputError, ScopeError, describe
from scope_mpi._comm import codec
from scope_mpi._data.cells import arrow
from scope_mpi._data.options import KEY_ROLES
from scope_mpi._launch import hydra, job, starter
from scope_mpi._launch.handover import Handover
from scope_mpi._options import callers, spelling
from scope_mpi.spark import _features
from scope_mpi.spark._objective import Summary

SCHEMA = "number int, piece binary"
NUMBERS = "label", "weight", "offset", "exposure"
KEYS = {
    "fold_by": "groupCol",
    "cluster": "clusterCol",
    "event": "eventCol",
    "entry": "entryCol",
    "strata": "strataCol",
}
_PIECE = 1 << 20
_TO_END = 30  # seconds that mpiexec gets after task 0's ranks have ended


class Table(NamedTuple):
    """A frame's own columns. They go by number: `mapInArrow` takes a dotted name for a path."""

    names: list[str]
    roles: list[Any]  # as `train` takes them


def _keys(column: pa.Array, role: str) -> np.ndarray:
    if role == "entry":
        return column.to_numpy(zero_copy_only=False)
    codes, words = arrow.words(column, (), is_verbatim=True)
    return np.array(words.cast(pa.large_binary()).to_pylist(), "S")[codes]


def _store(batches: Iterator[pa.RecordBatch], file: Handover, table: Table | None) -> Summary:
    summary = Summary()
    for batch in batches:
        if not batch.num_rows:
            continue
        if table:
            file.add_table(pa.record_batch(batch.columns, names=table.names), table.roles)
            continue
        block, summary.width = _features.unpack(batch["features"], summary.width)
        columns = {
            name: batch[name].to_numpy(zero_copy_only=False) if name in batch.schema.names else None
            for name in NUMBERS
        }
        keys = {role: _keys(batch[role], role) for role in KEY_ROLES if role in batch.schema.names}
        summary.count(columns["label"], columns["weight"])
        file.add_rows(block, summary.width, *columns.values(), keys)
    return summary


def _gathered(
    context: BarrierTaskContext, step: Callable[[], dict[str, Any]]
) -> list[dict[str, Any]]:
    """What a step gave on each task. If it fails on one, all raise that one's error."""
    try:
        own = step()
    except InputError as error:
        own = {"failure": f"task {context.partitionId()} on {socket.gethostname()}: {error}"}
    everyone = [json.loads(each) for each in context.allGather(json.dumps(own))]
    for failed in (each for each in everyone if "failure" in each):
        raise InputError(failed["failure"])
    return everyone


@contextmanager
def _folder_for(checkpoint: str) -> Iterator[None]:
    """It stays for a retry if it holds a checkpoint. If it can't be made, the Master says why."""
    with suppress(OSError):
        os.mkdir(os.path.dirname(checkpoint))
    try:
        yield
    finally:
        with suppress(OSError):
            os.rmdir(os.path.dirname(checkpoint))


class _Task:
    """Bad input is an `InputError` on every task. What a retry may cure is any other error."""

    def __init__(self, stack: ExitStack, workers: int, table: Table | None) -> None:
        self._table = table
        self._stack, self._context = stack, BarrierTaskContext.get()
        self.index = self._context.partitionId()
        self._hosts = [task.address.rsplit(":", 1)[0] for task in self._context.getTaskInfos()]
        # If one task ends well just as another fails, Spark may retry the stage without the first.
        # The rest would wait for it for ever. After this failure, Spark retries them all.
        if len(self._hosts) != workers:
            raise ScopeError(f"Spark has started only {len(self._hosts)} of the {workers} tasks")
        self._rows = self._scratch()
        self._launcher: Any = None

    def _scratch(self) -> Handover:
        folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or None
        return self._stack.enter_context(closing(Handover(folder)))

    def _prepare(self, batches: Iterator[pa.RecordBatch]) -> dict[str, Any]:
        self._mpiexec = hydra.find_mpiexec() if len(self._hosts) > 1 else ""
        own: dict[str, Any] = {"summary": vars(_store(batches, self._rows, self._table))}
        if self._mpiexec and self.index == 0:
            self._launcher, own["commands"] = hydra.start_mpiexec(
                self._stack, self._mpiexec, self._hosts, "spark"
            )
        return own

    def _start_ranks(self, command: str, files: dict[int, Handover]) -> dict[str, Any]:
        is_local, output = len(set(self._hosts)) == 1, self._scratch().file
        self._proxy = hydra.start_proxy(
            self._stack, self._mpiexec, command, files, is_local, output
        )
        return {}

    def _on_ranks(self, command: str, keywords: dict[str, Any]) -> dict[str, Any] | None:
        files = {self.index + 1: self._rows}
        if self.index:
            _gathered(self._context, partial(self._start_ranks, command, files))
            self._proxy.wait()  # task 0 learns from mpiexec how it went
            return None
        files[0] = self._scratch()
        job.hand_options(files[0], keywords)
        try:
            _gathered(self._context, partial(self._start_ranks, command, files))
        except InputError as error:
            if not str(error).endswith(starter.SILENCE):
                raise
            self._launcher.kill()  # it may have ended that rank itself, for another's fault
            words = starter.last_words(self._launcher.stdout.read())
            raise InputError(f"{error}. From mpiexec: {words}") from None
        said = self._launcher.stdout.read()
        self._launcher.wait(_TO_END)
        return starter.result_of(files[0], said)

    def train(
        self, batches: Iterator[pa.RecordBatch], settle: Callable[[Summary], dict[str, Any]]
    ) -> dict[str, Any] | None:
        """The result, on task 0."""
        everyone = _gathered(self._context, partial(self._prepare, batches))
        keywords = settle(Summary.total([Summary(**each["summary"]) for each in everyone]))
        keywords["threads"] = self._context.cpus()
        if self.index == 0 and keywords["checkpoint"]:
            self._stack.enter_context(_folder_for(keywords["checkpoint"]))
        if len(self._hosts) == 1:
            return job.attempt(None, job.rows_in(self._rows.path), keywords)
        return self._on_ranks(everyone[0]["commands"][self.index], keywords)


def run(
    settle: Callable[[Summary], dict[str, Any]],
    table: Table | None,
    workers: int,
    batches: Iterator[pa.RecordBatch],
) -> Iterator[pa.RecordBatch]:
    """`settle` gives `train`'s keywords, once the whole data set has been summarised."""
    with ExitStack() as stack, spelling.using(callers.ESTIMATORS["spark"]):
        task = _Task(stack, workers, table)
        try:
            result = task.train(batches, settle)
        except InputError as error:
            result = None if task.index else {"failure": describe(error)}
        if result and result.get("failure", [0])[0] == EXIT_PAUSED:
            raise ScopeError(result["failure"][1])
        packed = np.zeros(0, np.uint8) if result is None else codec.pack(result)
    for number, start in enumerate(range(0, len(packed), _PIECE)):
        piece = packed[start : start + _PIECE].tobytes()
        yield pa.record_batch({"number": pa.array([number], pa.int32()), "piece": [piece]})
