"""On the executors: barrier tasks join into one MPI world, with no ssh.

Task 0 starts MPICH's `mpiexec -launcher manual`, which prints one proxy command for each task. Each
task runs its own, and that starts the task's Worker; task 0's also starts the Master.
"""

import json
import os
import shlex
import socket
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import BarrierTaskContext

from scope_mpi._base.errors import EXIT_PAUSED, InputError, ScopeError, describe
from scope_mpi._comm import codec
from scope_mpi._launch import job, starter
from scope_mpi._launch.handover import Handover
from scope_mpi._options import callers, spelling
from scope_mpi.spark import _features
from scope_mpi.spark._objective import Summary

SCHEMA = "number int, piece binary"
NUMBERS = "label", "weight", "offset", "exposure"
KEYS = {"fold_by": "groupCol", "cluster": "clusterCol"}
_PIECE = 1 << 20
_TO_END = 30  # seconds that mpiexec gets after task 0's ranks have ended


def _store(batches: Iterator[pa.RecordBatch], file: Handover) -> Summary:
    summary = Summary()
    for batch in batches:
        if not batch.num_rows:
            continue
        block, summary.width = _features.unpack(batch["features"], summary.width)
        columns = {
            name: batch[name].to_numpy(zero_copy_only=False) if name in batch.schema.names else None
            for name in NUMBERS
        }
        keys = {
            role: np.array(batch[role].fill_null("").cast(pa.large_binary()).to_pylist(), "S")
            for role in KEYS
            if role in batch.schema.names
        }
        summary.count(columns["label"], columns["weight"])
        file.add_rows(block, summary.width, *columns.values(), keys)
    return summary


def _find_hydra() -> str:
    mpiexec = starter.find_mpiexec()
    if "HYDRA" not in subprocess.run([mpiexec, "--version"], capture_output=True, text=True).stdout:
        raise InputError(
            f"{mpiexec} is not MPICH's. On each executor: {sys.executable} -m pip install mpich"
        )
    return mpiexec


def _start_mpiexec(stack: ExitStack, mpiexec: str, hosts: list[str]) -> tuple[Any, list[str]]:
    labels = ",".join(f"task{k}:{1 + (k == 0)}" for k in range(len(hosts)))
    address = "127.0.0.1" if len(set(hosts)) == 1 else hosts[0]
    command = [mpiexec, "-launcher", "manual", "-localhost", address, "-genvnone", "-hosts", labels]
    command += ["-wdir", "/", "-n", str(len(hosts) + 1), *starter.PROGRAM, "spark"]
    process = stack.enter_context(starter.running(command, {}, False, stdout=subprocess.PIPE))
    lines: list[str] = []
    while not (line := process.stdout.readline().decode()).startswith("HYDRA_LAUNCH_END"):
        if not line:
            raise InputError(f"{mpiexec} did not start: {''.join(lines)}")
        lines.append(line)
    return process, [line.split(":", 1)[1] for line in lines if line.startswith("HYDRA_LAUNCH:")]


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


def _train(
    stack: ExitStack, batches: Iterator[pa.RecordBatch], settle: Callable[[Summary], dict[str, Any]]
) -> dict[str, Any] | None:
    """The result, on task 0. Bad input is a result; what a retry may cure is raised."""
    context = BarrierTaskContext.get()
    index = context.partitionId()
    hosts = [task.address.rsplit(":", 1)[0] for task in context.getTaskInfos()]
    folder = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or None
    rows, masters = (stack.enter_context(closing(Handover(folder))) for _ in range(2))
    own: dict[str, Any] = {}
    try:
        mpiexec = _find_hydra() if len(hosts) > 1 else None
        own["summary"] = vars(_store(batches, rows))
        if mpiexec and index == 0:
            launcher, own["commands"] = _start_mpiexec(stack, mpiexec, hosts)
    except InputError as error:
        own["failure"] = error.exit_code, f"task {index} on {socket.gethostname()}: {error}"
    everyone = [json.loads(each) for each in context.allGather(json.dumps(own))]
    for failed in (each for each in everyone if "failure" in each):
        return None if index else {"failure": failed["failure"]}
    try:
        keywords = settle(Summary.total([Summary(**each["summary"]) for each in everyone]))
    except InputError as error:
        return None if index else {"failure": describe(error)}
    keywords["threads"] = context.cpus()
    if index == 0 and keywords["checkpoint"]:
        stack.enter_context(_folder_for(keywords["checkpoint"]))
    if len(hosts) == 1:
        return job.attempt(None, job.rows_in(rows.path), keywords)

    job.hand_options(masters, keywords)
    proxy, *arguments = shlex.split(everyone[0]["commands"][index])
    command = [os.path.join(os.path.dirname(str(mpiexec)), os.path.basename(proxy)), *arguments]
    output = stack.enter_context(closing(Handover(folder))).file
    files, is_local = {0: masters, index + 1: rows}, len(set(hosts)) == 1
    ours = stack.enter_context(starter.running(command, files, is_local, stdout=output))
    if index:
        ours.wait()  # task 0 learns from mpiexec how it went
        return None
    said = launcher.stdout.read()
    launcher.wait(_TO_END)
    if b"no MPI library can be loaded" in said:
        return {"failure": describe(InputError(said.decode().strip().splitlines()[-1]))}
    return starter.result_of(masters, said)


def run(
    settle: Callable[[Summary], dict[str, Any]], batches: Iterator[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    """`settle` gives `train`'s keywords, once the whole data set has been summarised."""
    with ExitStack() as stack, spelling.using(callers.ESTIMATORS["spark"]):
        result = _train(stack, batches, settle)
        if result and result.get("failure", [0])[0] == EXIT_PAUSED:
            raise ScopeError(result["failure"][1])
        packed = np.zeros(0, np.uint8) if result is None else codec.pack(result)
    for number, start in enumerate(range(0, len(packed), _PIECE)):
        piece = packed[start : start + _PIECE].tobytes()
        yield pa.record_batch({"number": pa.array([number], pa.int32()), "piece": [piece]})
