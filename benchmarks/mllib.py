"""Time to a gap of 1e-6 against Spark MLlib, on a cached DataFrame in `local[2]`."""

import os
import sys
import tempfile
import time
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks import problems, reference, results
from benchmarks.cases import LOGISTIC, Case

_GAP, _CAP = 1e-6, 120.0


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


def _seconds(frame: Any, case: Case) -> float:
    from pyspark.ml.classification import LogisticRegression

    def fit(iterations: int) -> tuple[float, list[float]]:
        estimator = LogisticRegression(
            regParam=case.l2, standardization=False, fitIntercept=False, maxIter=iterations, tol=0
        )
        began = time.perf_counter()
        model = estimator.fit(frame)
        return time.perf_counter() - began, model.summary.objectiveHistory

    goal, iterations = reference.of_case(case) + _GAP, 10
    while True:
        seconds, history = fit(iterations)
        if history[-1] < goal:
            return min(_CAP, seconds, fit(int(np.argmax(np.array(history) < goal)))[0])
        if seconds >= _CAP or len(history) <= iterations:  # too slow, or it gave up
            return _CAP
        iterations = int(iterations * min(4.0, max(1.1 * _CAP / seconds, 1.3)))


def run() -> None:
    from pyspark.sql import SparkSession

    os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
    builder = SparkSession.builder.master("local[2]").config("spark.driver.memory", "10g")
    spark = (
        builder.config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .getOrCreate()
    )
    spark.sparkContext.setLogLevel("ERROR")
    for name in dict.fromkeys(case.data for case in LOGISTIC):
        with tempfile.TemporaryDirectory() as folder:
            frame = _frame(spark, name, folder)
            for case in LOGISTIC:
                if case.data == name:
                    results.update("mllib", {case.name: _seconds(frame, case)})
            frame.unpersist()
    spark.stop()
    show()


def show() -> None:
    race, rows = results.load("race"), []
    for name, seconds in results.load("mllib").items():
        ours = race[name][str(_GAP)]["seconds"]
        shown = f"{seconds:.1f}" if seconds < _CAP else f"over {_CAP:.0f}; counted as that"
        rows.append([name, f"{ours:.3f}", shown, f"{seconds / ours:.0f}×"])
    results.print_table(["Problem", "Ours, s", "MLlib, s", "Ratio"], rows)
