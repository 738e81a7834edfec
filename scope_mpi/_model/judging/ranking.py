"""All Workers' rows in the order of their scores, in bounded memory on the Master.

Each Worker sorts its own scores. The Master then takes one range of scores at a time.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from scope_mpi._comm.team import Handle, Team

_RANGE = 1 << 19  # about how many distinct scores the Master holds at once


def tally(keys: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    """The distinct keys, rising; and below them, each column's sum at each."""
    distinct, codes = np.unique(keys, return_inverse=True)
    return np.stack([distinct, *(np.bincount(codes, column, len(distinct)) for column in columns)])


class Ranked:
    """The Worker's half."""

    _tally: np.ndarray
    """Its first row has the keys, in order."""

    def rank(self, keys: np.ndarray, *columns: np.ndarray) -> None:
        self._tally = tally(keys, *columns)

    def sample(self, stride: int) -> np.ndarray:
        return self._tally[0, stride::stride]

    def between(self, low: float, high: float | None) -> np.ndarray:
        keys = self._tally[0]
        return self._tally[
            :, keys.searchsorted(low) : None if high is None else keys.searchsorted(high)
        ]


def ranges(team: Team, ranked: Handle) -> Iterator[list[np.ndarray]]:
    """Each Worker's part of one range of keys after another."""
    samples = team.gather(ranked, Ranked.sample, max(1, _RANGE // team.size))
    edges = [-math.inf, *np.sort(np.concatenate(samples))[team.size - 1 :: team.size], None]
    for low, high in itertools.pairwise(edges):
        yield team.gather(ranked, Ranked.between, low, high)


def in_order(team: Team, ranked: Handle) -> Iterator[np.ndarray]:
    """The `tally` of all Workers' rows, a range of keys at a time."""
    return (tally(*np.hstack(parts)) for parts in ranges(team, ranked))


def areas(team: Team, ranked: Handle) -> tuple[float, float]:
    """(ROC AUC, average precision), each NaN if a class that it needs is absent.

    The keys are the scores negated, and the columns the positive and the negative weight.
    """
    positives = negatives = pairs = precision = 0.0
    for _, positive, negative in in_order(team, ranked):
        hits, misses = positives + np.cumsum(positive), negatives + np.cumsum(negative)
        pairs += float((negative * (hits - positive / 2)).sum())  # a tie counts half
        found = positive > 0
        precision += float((positive[found] * hits[found] / (hits + misses)[found]).sum())
        positives, negatives = positives + positive.sum(), negatives + negative.sum()
    return (
        float(pairs / (positives * negatives)) if positives and negatives else math.nan,
        float(precision / positives) if positives else math.nan,
    )
