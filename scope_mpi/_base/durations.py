"""Durations of Python, NumPy and pandas, as seconds."""

from datetime import timedelta
from typing import Any

import numpy as np


def is_duration(value: Any) -> bool:
    return isinstance(value, timedelta | np.timedelta64)


def in_seconds(given: Any) -> Any:
    """Durations as seconds, which is how a table's are read. Anything else is left as it is."""
    found = np.asarray(given)
    if found.dtype.kind == "m":
        return found / np.timedelta64(1, "s")
    if found.dtype.kind != "O" or not any(map(is_duration, found.flat)):
        return given
    if not all(is_duration(x) or str(x) in ("None", "NaT", "nan", "<NA>") for x in found.flat):
        return given
    each = [in_seconds(np.timedelta64(x if is_duration(x) else "NaT", "us")) for x in found.flat]
    return np.reshape(each, found.shape)
