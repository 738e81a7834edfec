"""A frame's own columns, which a formula reads in place of a column of vectors."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.ml.linalg import VectorUDT
from pyspark.sql import Column, DataFrame, functions

from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import Names
from scope_mpi._data.source import Head, Source
from scope_mpi._data.types.formula_terms import Terms
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.scoring import Beside, Scorer

_FRAME = "the frame"


def is_in(fitted: Fitted) -> bool:
    return bool(fitted.encoding.schema and fitted.encoding.schema.formula)


def selected(frame: DataFrame, names: Iterable[str]) -> list[Column]:
    """In forms that Arrow carries as they are. A point in a name is no path to a field."""
    known, found = Names(_FRAME, frame.columns), []
    for name in dict.fromkeys(known.spelt(name, "which the model reads") for name in names):
        column = frame["`{}`".format(name.replace("`", "``"))]
        is_vector = isinstance(frame.schema[name].dataType, VectorUDT)
        found.append((functions.unwrap_udt(column) if is_vector else column).alias(name))
    return found


def named_in(frame: DataFrame, formula: str) -> tuple[list[str], bool]:
    """The columns that it reads, and whether the label is among them. A mistake is refused here."""
    source = Source(_FRAME, "memory", 0, head=Head(frame.columns))
    terms = Terms([source], ReadOptions(formula=formula), {})
    others = [*terms.formula.labels, *filter(None, [terms.formula.offset])]
    return [*terms.kinds(), *(factor.column for factor in others)], bool(terms.formula.labels)


def scores(fitted: Fitted, columns: pa.StructArray, offsets: Any, exposures: Any) -> np.ndarray:
    """outputs × rows. Either of the last two may be None."""
    table = pa.Table.from_batches([pa.RecordBatch.from_struct_array(columns)])
    return Scorer(fitted).scores(table, Beside(offsets, exposures), 1, np.asarray)[0]
