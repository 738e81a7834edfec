"""One Python value as the word that a table's cell would be."""

from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime, time, timedelta
from decimal import Decimal
from typing import Any

import numpy as np

from scope_mpi._base.errors import needing
from scope_mpi._data import arrays


def is_missing(value: Any) -> bool:
    return value is None or (
        not isinstance(value, str | list | np.ndarray) and arrays.is_missing(value)
    )


def spelt(value: Any) -> str:
    """As Arrow spells it. It is asked only for the rarer types."""
    if isinstance(value, bool | np.bool_):
        return str(value).lower()
    if isinstance(value, int | np.integer) or (
        isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    ):
        return str(int(value))
    if (
        isinstance(value, float | np.float32)
        and 1e-4 <= abs(float(value)) < 1e9
        and not value.is_integer()
    ):
        return str(value)
    with needing("tables", f"a category of the type {type(value).__name__}"):
        import pyarrow as pa

        from scope_mpi._data.cells import arrow
    try:
        return str(arrow.text(arrow.ordinary(pa.array([value])))[0].as_py())
    except pa.ArrowException:
        return str(value)


def spelt_otherwise(value: Any) -> Iterator[str]:
    """A level's spelling depends on its column's precision, which one value does not tell."""
    if isinstance(value, float):
        yield from [spelt(np.float32(value))] if abs(value) < 3e38 else []
    elif isinstance(value, datetime | time | timedelta | Decimal):
        import pyarrow as pa

        own, units = pa.scalar(value).type, ("s", "ms", "us", "ns")
        if isinstance(value, Decimal):
            kinds = [pa.decimal128(38, scale) for scale in range(19)]
        elif isinstance(value, time):
            kinds = [*map(pa.time32, units[:2]), *map(pa.time64, units[2:])]
        else:
            is_moment = isinstance(value, datetime)
            kinds = [pa.timestamp(x, own.tz) if is_moment else pa.duration(x) for x in units]
        for kind in kinds:
            with suppress(pa.ArrowInvalid):
                yield pa.array([value]).cast(kind).cast(pa.string())[0].as_py()
