"""Cutting a range of numbers into parts that hold about equally many of some lists' entries."""

from collections.abc import Sequence

import numpy as np

_FINENESS = 16  # samples of a list for each part: a part is then within about 6% of its share


def sample_of(rising: np.ndarray, parts: int) -> tuple[np.ndarray, int]:
    """Evenly spaced entries, and how many each stands for."""
    step = len(rising) // (_FINENESS * parts) + 1
    return rising[step // 2 :: step], step


def edges_from(samples: Sequence[tuple[np.ndarray, int]], parts: int, stop: int) -> np.ndarray:
    """The int32 edges of the parts, from 0 to `stop`."""
    values = np.concatenate([values for values, _ in samples])
    order, edges = np.argsort(values), np.full(parts + 1, stop, np.int32)
    before = np.repeat([step for _, step in samples], [len(x) for x, _ in samples])[order].cumsum()
    if len(values):
        edges[:-1] = values[order[before.searchsorted(before[-1] * np.arange(parts) / parts)]]
    edges[0] = 0
    return edges


def even_edges(lists: Sequence[np.ndarray], parts: int, stop: int) -> np.ndarray:
    """Each list rises. With many lists, each needs fewer samples."""
    fewer = max(2 * parts // len(lists), 2)
    return edges_from([sample_of(x, min(fewer, parts)) for x in lists], parts, stop)
