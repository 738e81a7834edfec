"""Many words at once, as the kernels take them. It needs no pyarrow."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np

Words = tuple[np.ndarray, np.ndarray, np.ndarray]
"""UTF-8 bytes, and where each word starts and ends in them."""


def packed(words: Sequence[str]) -> Words:
    letters = "".join(words).encode(errors="replace")
    edges = np.array([0, *accumulate(map(len, words))], np.int64)
    if edges[-1] != len(letters):  # some letters take several bytes
        edges[1:] = list(accumulate(len(word.encode(errors="replace")) for word in words))
    return np.frombuffer(letters, np.uint8), edges[:-1], edges[1:]


def spans(strings: Any) -> Words:
    """From an Arrow array, which must have no null."""
    strings = strings.cast("large_string")
    _, offsets, letters = strings.buffers()
    edges = np.frombuffer(offsets, np.int64)[strings.offset : strings.offset + len(strings) + 1]
    return np.frombuffer(letters or b"", np.uint8), edges[:-1], edges[1:]
