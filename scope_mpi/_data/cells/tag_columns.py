"""A whole Arrow column of cells that hold several words."""

from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scope_mpi._data.cells import arrow, tags
from scope_mpi._data.cells.notation import NaValues


def cut(column: Any, separator: str, na: NaValues) -> tuple[np.ndarray, list[list[str]]]:
    """Each cell's place in a list of what `tags.cut` makes of cells."""
    if arrow.is_list((column := arrow.plain(column)).type):
        return np.arange(len(column)), [tags.cut(x, separator, na) for x in column.to_pylist()]
    encoded = pc.dictionary_encode(arrow.text(column), null_encoding="encode")
    cells = encoded.dictionary.to_pylist()
    return encoded.indices.to_numpy(), [tags.cut(x, separator, na) for x in cells]


def tagged(column: Any, separator: str, na: NaValues) -> tags.Tagged:
    places, cells = cut(column, separator, na)
    lists = pa.array(cells, pa.list_(pa.string())).take(places)
    encoded = pc.dictionary_encode(lists.flatten())
    rows = pc.list_parent_indices(lists).to_numpy().astype(np.int64)
    return tags.Tagged(rows, encoded.indices.to_numpy(), encoded.dictionary)
