"""The features column, on its way from Spark to the kernels."""

from typing import Any

import numpy as np
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame, functions, types

from scope_mpi._base.errors import InputError
from scope_mpi._data import vectors
from scope_mpi._data.rows import Block


def plain(frame: DataFrame, name: str) -> Column:
    """The column in a form that Arrow carries as it is."""
    kind = frame.select(name).schema[0].dataType
    if isinstance(kind, VectorUDT):
        return functions.unwrap_udt(functions.col(name))
    if isinstance(kind, types.ArrayType) and isinstance(kind.elementType, types.NumericType):
        is_single = isinstance(kind.elementType, types.FloatType)
        return functions.col(name).cast("array<float>" if is_single else "array<double>")
    raise InputError(f"{name} must hold vectors or arrays of numbers, not {kind.simpleString()}")


def unpack(column: Any, width: int | None) -> tuple[Block, int]:
    """The rows, and their one size, which must be `width` if that is given."""
    block, sizes = vectors.unpack(column)
    width = int(sizes[0]) if width is None else width
    if sizes.min() < 0:
        raise InputError("a row's features are null")
    for size in sizes[sizes != np.int64(width)]:
        raise InputError(f"a row has {size} features, where {width} are expected")
    return block, width
