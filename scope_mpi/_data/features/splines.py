"""Cubic B-splines that go on as straight lines beyond their first and last knots."""

from collections.abc import Sequence

import numpy as np

from scope_mpi._data.features.histogram import Histogram

ORDER = 4
"""So many of the basis's functions are not 0 at any one place."""
_MARGIN = 1e-3  # of the range, on each side, as in mgcv
_BULK, _NARROW = (0.05, 0.95), 0.1


def knots_for(histogram: Histogram, size: int) -> list[float]:
    """For a basis of this size. They are evenly spaced, unless most rows would lie between two.

    That is taken to be so if the middle nine tenths of the rows span under a tenth of the range.
    The knots then part the rows into groups of about equal size.
    """
    lows, highs, counts = histogram.buckets
    low, high = float(lows[0]), float(highs[-1])
    ends = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    bulk = lows[np.searchsorted(counts.cumsum(), counts.sum() * np.array(_BULK))]
    pieces = size - ORDER + 1
    if bulk[1] - bulk[0] < _NARROW * (high - low) and len(lows) > pieces:
        return [low, *histogram.edges(pieces), high]
    return np.linspace(*ends, pieces + 1).tolist()


def _extended(knots: Sequence[float]) -> np.ndarray:
    more = np.arange(1, ORDER)
    before, after = knots[1] - knots[0], knots[-1] - knots[-2]
    return np.concatenate([knots[0] - before * more[::-1], knots, knots[-1] + after * more])


def roughness(knots: Sequence[float]) -> np.ndarray:
    """From the differences of the coefficients, to the numbers whose squares are the penalty.

    With even knots those are second differences. With any knots, a straight line has no penalty.
    """
    spacings = np.diff(np.convolve(_extended(knots)[1:-1], np.ones(3) / 3, "valid"))
    slopes = np.diag(1 / spacings)
    return np.diff(slopes, axis=0) * (2 / (1 / spacings[1:] + 1 / spacings[:-1]))[:, None]


class Spline:
    """Piece 0 lies before the first knot, and the last piece after the last knot."""

    def __init__(self, knots: Sequence[float]) -> None:
        self.knots, count = np.array(knots), len(knots) - 1
        widths = np.diff(self.knots)
        self.origins = np.append(self.knots[0], self.knots)
        self.widths = np.concatenate([widths[:1], widths, widths[-1:]])
        self.firsts = np.clip(np.arange(count + 2) - 1, 0, count - 1)
        """For each piece: the first of the basis's functions that it has."""
        inner = np.array([self._piece(_extended(knots)[k : k + 2 * ORDER]) for k in range(count)])
        before, after = np.zeros((2, ORDER, ORDER))
        before[:, :2] = inner[0, :, :2]
        after[:, :2] = inner[-1] @ np.array([np.ones(ORDER), np.arange(ORDER)]).T
        self.table = np.array([before, *inner, after])
        """Pieces × functions × powers, of the place in the piece, which runs from 0 to 1."""

    @staticmethod
    def _piece(knots: np.ndarray) -> np.ndarray:
        """The recurrence of Cox and de Boor, on polynomials, between the two middle knots."""
        knots = (knots - knots[ORDER - 1]) / (knots[ORDER] - knots[ORDER - 1])
        found = np.eye(1, ORDER)
        for degree in range(1, ORDER):
            low, high = knots[ORDER - degree : ORDER, None], knots[ORDER : ORDER + degree, None]
            rising = (np.roll(found, 1, axis=1) - low * found) / (high - low)
            found = np.pad(found - rising, ((0, 1), (0, 0))) + np.pad(rising, ((1, 0), (0, 0)))
        return found

    def at(self, values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each value's first function, and the heights of that and of the next three."""
        pieces = self.knots.searchsorted(values, "right")
        places = (values - self.origins.take(pieces)) / self.widths.take(pieces)
        heights = []
        for function in self.table.transpose(1, 2, 0):
            height = function[-1].take(pieces)
            for factors in function[-2::-1]:
                height *= places
                height += factors.take(pieces)
            heights.append(height)
        return self.firsts.take(pieces), heights

    def dense(self, values: np.ndarray) -> np.ndarray:
        """The same as values × functions."""
        (firsts, heights), found = self.at(values), np.zeros((len(values), len(self.knots) + 2))
        for k, height in enumerate(heights):
            found[np.arange(len(values)), firsts + k] = height
        return found
