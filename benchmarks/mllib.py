"""Time to a gap of 1e-6 against Spark MLlib, on a cached DataFrame in `local[2]`."""

import itertools
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks import problems, reference, results
from benchmarks.cases import BY_NAME, Case, chosen

_CAP = 120.0
_PROBLEMS = "wordnet-1e-6", "flights-1e-5", "fashion-1e-6"


def _frame(spark: Any, name: str, folder: str) -> Any:
    import pyarrow as pa
    import pyarrow.parquet as pq
    from pyspark.ml.linalg import VectorUDT
    from pyspark.sql import types

    X, y = problems.load(name)
    for half, rows in enumerate(np.array_split(np.arange(len(y)), 2)):
        part, count = X[rows].astype(np.float64), len(rows)
        if sp.issparse(X):
            size = pa.array(np.full(count, X.shape[1], np.int32))
            indices, values = (
                pa.ListArray.from_arrays(part.indptr, a) for a in (part.indices, part.data)
            )
        else:
            size, indices = pa.nulls(count, pa.int32()), pa.nulls(count, pa.list_(pa.int32()))
            values = pa.ListArray.from_arrays(np.arange(count + 1) * X.shape[1], part.ravel())
        kind = pa.array(np.full(count, not sp.issparse(X), np.int8))
        vectors = pa.StructArray.from_arrays(
            [kind, size, indices, values], ["type", "size", "indices", "values"]
        )
        pq.write_table(
            pa.table({"label": 1.0 * y[rows], "features": vectors}), f"{folder}/{half}.parquet"
        )
    schema = types.StructType().add("label", types.DoubleType()).add("features", VectorUDT())
    frame = spark.read.schema(schema).parquet(folder).repartition(2).cache()
    frame.count()
    return frame


@contextmanager
def cached(spark: Any, name: str) -> Iterator[Any]:
    with tempfile.TemporaryDirectory() as folder:
        frame = _frame(spark, name, folder)
        yield frame
        frame.unpersist()


@contextmanager
def session() -> Iterator[Any]:
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    settings = {"spark.driver.memory": "10g", "spark.ui.enabled": "false"}
    settings |= {"spark.ui.showConsoleProgress": "false"}
    with SparkSession.builder.master("local[2]").config(map=settings).getOrCreate() as spark:
        spark.sparkContext.setLogLevel("ERROR")
        yield spark


def _timed_fit(kind: Any, frame: Any, case: Case, iterations: int) -> tuple[float, Any]:
    settings = {"standardization": False, "fitIntercept": False, "tol": 0}
    estimator, began = kind(regParam=case.l2, maxIter=iterations, **settings), time.perf_counter()
    model = estimator.fit(frame)
    return time.perf_counter() - began, model


def fit(frame: Any, case: Case, iterations: int) -> tuple[float, list[float]]:
    """MLlib's seconds, and its objective after each iteration."""
    from pyspark.ml.classification import LogisticRegression

    seconds, model = _timed_fit(LogisticRegression, frame, case, iterations)
    return seconds, model.summary.objectiveHistory


def _seconds(frame: Any, case: Case) -> float:
    goal, iterations = case.goal(reference.of_case(case)), 10
    while True:
        seconds, history = fit(frame, case, iterations)
        if history[-1] < goal:
            least = int(np.argmax(np.array(history) < goal))
            return min(_CAP, seconds, fit(frame, case, least)[0])
        if seconds >= _CAP or len(history) <= iterations:  # too slow, or it gave up
            return _CAP
        iterations = int(iterations * min(4.0, max(1.1 * _CAP / seconds, 1.3)))


def _estimator_seconds(frame: Any, case: Case) -> float:
    from scope_mpi.spark import ScopeClassifier

    goal = case.goal(reference.of_case(case))
    for rounds in itertools.count(results.load("race")[case.name]["rounds"]):
        seconds, fitted = _timed_fit(ScopeClassifier, frame, case, rounds)
        if fitted.model.objective < goal:
            break
    return min(seconds, *(_timed_fit(ScopeClassifier, frame, case, rounds)[0] for _ in range(2)))


def _row(frame: Any, case: Case) -> list[str]:
    ours, theirs = _estimator_seconds(frame, case), _seconds(frame, case)
    over = "over " * (theirs >= _CAP)
    return [case.name, f"{ours:.1f}", f"{over}{theirs:.1f}", f"{over}{theirs / ours:.1f}×"]


def run() -> None:
    """The whole of each side's `fit`. It needs the results of `race`."""
    rows = []
    with session() as spark:
        for case in chosen([BY_NAME[name] for name in _PROBLEMS]):
            with cached(spark, case.data) as frame:
                rows.append(_row(frame, case))
    results.print_table(["Problem", "Our fit, s", "MLlib, s", "Ratio"], rows)
