"""ROC AUC and average precision, exact over all Workers, in bounded memory on the Master.

Each Worker sorts its own scores. The Master then takes one range of scores at a time, from the top.
"""

import itertools
import math

import numpy as np

from scope_mpi._comm.team import Handle, Team

_RANGE = 1 << 19  # about how many distinct scores the Master holds at once


def tally(keys: np.ndarray, positive: np.ndarray, negative: np.ndarray) -> np.ndarray:
    """Three rows: the distinct keys, rising, and the positive and negative weight at each."""
    distinct, codes = np.unique(keys, return_inverse=True)
    sums = [np.bincount(codes, weights, len(distinct)) for weights in (positive, negative)]
    return np.stack([distinct, *sums])


class Ranked:
    """The Worker's half. Keys are scores negated, so that they rise."""

    _tally: np.ndarray

    def rank(self, scores: np.ndarray, is_positive: np.ndarray, weights: np.ndarray) -> None:
        self._tally = tally(-scores, weights * is_positive, weights * ~is_positive)

    def sample(self, stride: int) -> np.ndarray:
        return self._tally[0, stride::stride]

    def between(self, low: float, high: float | None) -> np.ndarray:
        keys = self._tally[0]
        return self._tally[
            :, keys.searchsorted(low) : None if high is None else keys.searchsorted(high)
        ]


def areas(team: Team, ranked: Handle) -> tuple[float, float]:
    """(ROC AUC, average precision), each NaN if a class that it needs is absent."""
    samples = team.gather(ranked, Ranked.sample, max(1, _RANGE // team.size))
    edges = [-math.inf, *np.sort(np.concatenate(samples))[team.size - 1 :: team.size], None]
    positives = negatives = pairs = precision = 0.0
    for low, high in itertools.pairwise(edges):
        _, positive, negative = tally(*np.hstack(team.gather(ranked, Ranked.between, low, high)))
        hits, misses = positives + np.cumsum(positive), negatives + np.cumsum(negative)
        pairs += float((negative * (hits - positive / 2)).sum())  # a tie counts half
        found = positive > 0
        precision += float((positive[found] * hits[found] / (hits + misses)[found]).sum())
        positives, negatives = positives + positive.sum(), negatives + negative.sum()
    return (
        float(pairs / (positives * negatives)) if positives and negatives else math.nan,
        float(precision / positives) if positives else math.nan,
    )
