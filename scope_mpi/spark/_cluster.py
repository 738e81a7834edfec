"""On the driver: fitting a frame to the cluster's slots, and running one barrier stage on it."""

import time
from functools import partial
from typing import Any

import numpy as np
from pyspark.sql import DataFrame

from scope_mpi._base.errors import InputError
from scope_mpi._comm import codec
from scope_mpi.spark import _barrier

_TO_REGISTER = 15.0  # seconds for which a fit waits for executors, at most
_SETTLED = 5.0  # seconds with no new executor, after which the cluster is taken to be full
_POLL = 0.2


def _last_arrival(scala: Any) -> float:
    executors = scala.statusStore().executorList(True)
    return max(executors.apply(k).addTime().getTime() for k in range(executors.size())) / 1000


def _slots(context: Any, needed: int, useful: int, deadline: float) -> int:
    """It waits for the `needed` slots; and for the `useful` ones, while executors keep coming."""
    scala = context._jsc.sc()
    profile = scala.resourceProfileManager().defaultResourceProfile()
    slots = scala.maxNumConcurrentTasks(profile)
    if slots >= useful or scala.isLocal():
        return slots
    arrival = _last_arrival(scala)
    while slots < useful and time.monotonic() < deadline:
        if slots >= needed and time.time() > arrival + _SETTLED:
            break
        time.sleep(_POLL)
        before, slots = slots, scala.maxNumConcurrentTasks(profile)
        arrival = time.time() if slots > before else arrival
    return slots


def _planned(rows: DataFrame) -> tuple[DataFrame, int]:
    """The same rows as a frame over their RDD, and how many partitions that has.

    Adaptive execution runs a frame's shuffles to learn that number. A query that is built on the
    frame would be planned afresh and run them again; one on the RDD finds them done.
    """
    frame: Any = rows._jdf
    rdd = frame.queryExecution().toRdd()
    planned = frame.sparkSession().internalCreateDataFrame(rdd, frame.schema(), False)
    return DataFrame(planned, rows.sparkSession), rdd.getNumPartitions()


def _collect(rows: DataFrame, task: Any) -> dict[str, Any]:
    # Spark retries a barrier stage only if a shuffle follows it.
    pieces = rows.mapInArrow(task, _barrier.SCHEMA, barrier=True).repartition(1).collect()
    return codec.unpack(np.frombuffer(b"".join(row.piece for row in sorted(pieces)), np.uint8))


def run(rows: DataFrame, wanted: int, task: Any) -> dict[str, Any]:
    """Task 0's result. `wanted` is `numWorkers`, and `task` is first given the number of tasks."""
    context, deadline = rows.sparkSession.sparkContext, time.monotonic() + _TO_REGISTER
    if context.getConf().get("spark.dynamicAllocation.enabled", "false").lower() == "true":
        raise InputError(
            "a barrier job can't run with dynamic allocation. Set "
            "spark.dynamicAllocation.enabled=false, and a fixed spark.executor.instances"
        )
    needed = max(wanted, 1)
    # Spark itself would refuse only after ten minutes of retries.
    if (slots := _slots(context, needed, needed, deadline)) < needed:
        raise InputError(
            f"numWorkers is {wanted}, and all must run at once, but the cluster has {slots} task "
            "slots. Lower numWorkers, or add executors or cores"
            if slots
            else f"the cluster has no task slots: no executor has come in {_TO_REGISTER:g} s"
        )
    rows, partitions = _planned(rows)
    workers = wanted or max(min(_slots(context, 1, partitions, deadline), partitions), 1)
    task = partial(task, workers)
    if partitions == workers:
        try:
            return _collect(rows, task)
        except Exception as error:  # after a coalesce or a union, there must be a shuffle first
            if "BarrierJobUnsupportedRDDChain" not in str(error):
                raise
    return _collect(rows.repartition(workers), task)
