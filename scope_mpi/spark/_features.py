"""A frame's columns, on their way from Spark to the kernels."""

from typing import Any

import numpy as np
from pyspark.errors import AnalysisException
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame, functions, types

from scope_mpi._base.errors import InputError
from scope_mpi._data.cells import vectors
from scope_mpi._data.rows import Block
from scope_mpi._model.fitted import Fitted


def plain(frame: DataFrame, name: str) -> Column:
    """The column in a form that Arrow carries as it is."""
    kind = frame.select(name).schema[0].dataType
    if isinstance(kind, VectorUDT):
        return functions.unwrap_udt(functions.col(name))
    if isinstance(kind, types.ArrayType) and isinstance(kind.elementType, types.NumericType):
        is_single = isinstance(kind.elementType, types.FloatType)
        return functions.col(name).cast("array<float>" if is_single else "array<double>")
    raise InputError(f"{name} must hold vectors or arrays of numbers, not {kind.simpleString()}")


def numbers(frame: DataFrame, name: str) -> Column:
    kind = frame.select(name).schema[0].dataType
    if not isinstance(kind, types.NumericType | types.BooleanType):
        raise InputError(f"{name} must hold numbers, not {kind.simpleString()}")
    return functions.col(name).cast("double")


def has_column(frame: DataFrame, name: str) -> bool:
    """By Spark's own rules, for case and for nested fields."""
    try:
        frame[name]
    except AnalysisException:
        return False
    return True


def titles(frame: DataFrame, name: str) -> list[str]:
    """The names that `VectorAssembler` has left in the column's metadata, if all items have one."""
    described = frame.select(name).schema[0].metadata.get("ml_attr", {})
    items = [item for group in described.get("attrs", {}).values() for item in group]
    named = sorted((item["idx"], item["name"]) for item in items if "name" in item)
    return [title for _, title in named] if len(named) == described.get("num_attrs") else []


def check_order(model: Fitted, given: list[str], whose: str) -> None:
    """Vectors are matched by position, so names that the two share must be in the same places."""
    known = (
        list(model.encoding.names(model.width))
        if given and (model.encoding.titles or model.encoding.schema)
        else []
    )
    places = {name: j for j, name in enumerate(known)}
    for j, name in enumerate(given):
        if name in places and known[j : j + 1] != [name]:
            raise InputError(
                f"{name!r} is item {j} of the features, but item {places[name]} for {whose}; "
                "assemble the columns in the order of model.feature_names"
            )


def unpack(column: Any, width: int | None) -> tuple[Block, int]:
    """The rows, and their one size, which must be `width` if that is given."""
    block, sizes = vectors.unpack(column)
    width = int(sizes[0]) if width is None else width
    if sizes.min() < 0:
        raise InputError("a row's features are null")
    for size in sizes[sizes != np.int64(width)]:
        raise InputError(f"a row has {size} features, where {width} are expected")
    return block, width
