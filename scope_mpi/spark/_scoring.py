"""Scores from Arrow's arrays, and a function of such arrays as a column of a frame."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.ml.linalg import Vector, Vectors, VectorUDT
from pyspark.sql import functions

from scope_mpi._base.errors import InputError
from scope_mpi._data.arrays import Arrays
from scope_mpi._data.rows import parts_of
from scope_mpi._model import usability
from scope_mpi._model.fitted import Fitted
from scope_mpi.spark import _features

_NUMBERS = pa.list_(pa.float64())
_VECTOR = pa.struct(
    {"type": pa.int8(), "size": pa.int32(), "indices": pa.list_(pa.int32()), "values": _NUMBERS}
)


def of_rows(
    fitted: Fitted, features: pa.Array, offsets: pa.Array, exposures: pa.Array
) -> np.ndarray:
    """outputs × rows."""
    block, width = _features.unpack(features, fitted.width)
    table = Arrays("", (len(block), width), *parts_of(block))
    table.offsets, table.exposures = (
        x.to_numpy(zero_copy_only=False) for x in (offsets, exposures)
    )
    return np.hstack([fitted.scores(batch) for batch in table.batches(0, len(block))])


def of_vector(fitted: Fitted, value: Any) -> np.ndarray:
    """outputs × 1."""
    usability.check_status(fitted)
    if role := usability.lack(fitted, False, False):
        raise InputError(
            f"the model was trained with an {role}, and a vector has none; "
            f"use transform, or model.predict with {role}="
        )
    if not isinstance(value, Vector):
        array = np.asarray(value)
        if array.ndim != 1 or array.dtype.kind not in "fiub":
            raise InputError(f"one vector of features is expected, not {value!r:.80}")
        value = Vectors.dense(array)
    features = pa.array([VectorUDT().serialize(value)], _VECTOR)
    return of_rows(fitted, features, pa.array([0.0]), pa.array([1.0]))


def _from_pandas(features: pd.Series | pd.DataFrame) -> pa.Array:
    """Spark gives a struct as a frame of its fields, which are all null in a null row."""
    if isinstance(features, pd.Series):
        return pa.array(features, _NUMBERS if features.isna().all() else None)
    if list(features.columns) != [field.name for field in _VECTOR]:  # a formula's columns
        return pa.RecordBatch.from_pandas(features, preserve_index=False).to_struct_array()
    fields = [pa.array(features[field.name], field.type) for field in _VECTOR]
    return pa.StructArray.from_arrays(fields, fields=list(_VECTOR), mask=fields[0].is_null())


def udf(score: Callable[[pa.Array, pa.Array, pa.Array], pa.Array], schema: str) -> Any:
    """`score` takes the features, the offsets and the exposures. No other column leaves the JVM."""
    if hasattr(functions, "arrow_udf"):  # from Spark 4.1
        return functions.arrow_udf(score, schema)  # type: ignore[call-overload]

    def through_pandas(
        features: pd.DataFrame, offsets: pd.Series, exposures: pd.Series
    ) -> pd.Series:
        found = score(_from_pandas(features), pa.array(offsets), pa.array(exposures))
        is_struct = pa.types.is_struct(found.type)
        return (pa.RecordBatch.from_struct_array(found) if is_struct else found).to_pandas()

    return functions.pandas_udf(through_pandas, schema)  # type: ignore[call-overload]
