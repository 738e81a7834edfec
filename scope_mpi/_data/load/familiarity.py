"""Rows of which a model knows nothing. It would give them all one prediction."""

from collections.abc import Iterable

from scope_mpi._base.errors import InputError
from scope_mpi._data.rows import Batch, Csr
from scope_mpi._data.schema import CATEGORY, RANDOM, Schema
from scope_mpi._kernels import kernels

FEWEST_ROWS = 10
"""So few may all be strange by chance, as the rows of one request to a service may."""


def has_known(batches: Iterable[Batch], width: int, learnt: "kernels.IdTable | None") -> bool:
    """Whether a row has a value within the width, in a column that is `learnt` if that is given."""
    for batch in batches:
        if not isinstance(batch.X, Csr):
            return True
        columns = batch.X.indices[batch.X.indices < width]
        if len(columns) and (learnt is None or learnt.find(columns, -1).max() >= 0):
            return True
    return False


def refuse(rows: int, schema: Schema | None, unseen: dict[str, int], name: str) -> None:
    """For rows with no known value, unless they are at a base level, or are of new groups."""
    if schema and any(feature.effect == RANDOM for feature in schema.features):
        return
    for feature in schema.of_kind(CATEGORY) if schema and schema.base_names else ():
        if not feature.sides and unseen.get(feature.name, 0) < rows:
            return
    what = "level or word" if schema else "column"
    raise InputError(
        f"none of these rows has a {what} that {name} knows, so all would get the same "
        "prediction. Check that they are written as the training rows were"
    )
