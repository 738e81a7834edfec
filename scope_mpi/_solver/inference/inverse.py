"""Inverting a Hessian whose columns may depend on each other. It is large, so all is in place."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

_DEPENDENT = 1e-11  # of a column's sum of squares: what the others leave of it may be rounding
_INVOLVED = 1e-6  # of the largest entry of a dependence: a smaller one may be rounding too
ROWS = 512  # at a time
_SPARSE = 0.03  # the share of non-zeros below which BLAS is the slower
_WORTH_APART = 0.1  # of the columns


def mirrored(lower: np.ndarray) -> np.ndarray:
    """The same array, with its lower triangle copied over the upper."""
    for start in range(0, len(lower), ROWS):
        some = slice(start, start + ROWS)
        lower[some, some] = np.tril(lower[some, some]) + np.tril(lower[some, some], -1).T
        lower[:start, some] = lower[some, :start].T
    return lower


def _apart(square: np.ndarray) -> np.ndarray:
    """Many columns that share no row, as a category's levels do.

    Each is the one that rules out the fewest others, which keeps to one category once it has begun.
    """
    shares, found = square != 0, []
    is_open, rivals = shares.diagonal().copy(), np.count_nonzero(shares, axis=1)
    while is_open.any():
        found.append(column := int(np.where(is_open, rivals, len(square) + 1).argmin()))
        closed = np.flatnonzero(is_open & shares[column])
        is_open[closed] = False
        rivals -= shares[closed].sum(axis=0, dtype=np.int32)
    return np.sort(np.array(found if len(found) >= _WORTH_APART * len(square) else [], np.intp))


def _clear_above(square: np.ndarray) -> None:
    for start in range(0, len(square), ROWS):
        some = slice(start, start + ROWS)
        square[some, some], square[:start, some] = np.tril(square[some, some]), 0


def _inverted(square: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray, int]:
    """In place: the inverse of a lower factor, the order of its columns, and the rank.

    Pivoting takes twice the time, so it is left for a matrix that turns out to need it. The first
    try leaves the upper triangle as it was.
    """
    size, diagonal = len(square), square.diagonal().copy()
    if not size:
        return square, np.arange(0), 0
    if not lapack.dpotrf(square.T, lower=0, clean=0, overwrite_a=1)[1] and (
        square.diagonal().min() ** 2 > share
    ):
        lapack.dtrtri(square.T, lower=0, overwrite_c=1)
        pieces = (np.tril(square[k : k + ROWS, : k + ROWS], k) for k in range(0, size, ROWS))
        variances = sum(np.pad(np.einsum("ij,ij->j", x, x), (0, size - x.shape[1])) for x in pieces)
        if np.max(variances) * share < 1:  # so all the others leave enough of each column
            _clear_above(square)
            return square, np.arange(size), size
    mirrored(square.T)[np.diag_indices(size)] = diagonal
    _, order, rank, _ = lapack.dpstrf(square.T, share, lower=0, overwrite_a=1)
    rank *= bool(diagonal.max() > share)  # LAPACK takes its first pivot, however small
    square[rank:, rank:] = np.eye(size - rank)
    lapack.dtrtri(square.T, lower=0, overwrite_c=1)
    _clear_above(square)
    return square, order - 1, rank


class Pivoted:
    """A pivoted Cholesky factor, inverted. It takes over an array's lower triangle.

    Columns that share no row go first, since their part of the factor needs no work.
    """

    def __init__(
        self, lower: np.ndarray, share: float = _DEPENDENT, rounding: np.ndarray | float = 0.0
    ) -> None:
        """A column depends on others if they leave under this `share` of it, or its `rounding`."""
        squares = np.maximum(lower.diagonal(), rounding / share)
        self._roots = roots = np.sqrt(np.where(squares > 0, squares, 1))
        lower /= roots
        lower /= roots[:, None]
        square, apart = mirrored(lower), _apart(lower)
        self._apart = apart = apart[square.diagonal()[apart] > 0.5]  # and not rounding
        others, self._own = np.setdiff1d(np.arange(len(square)), apart), square.diagonal()[apart]
        joint: Any = square[np.ix_(others, apart)] / np.sqrt(self._own)
        if np.count_nonzero(joint) < _SPARSE * joint.size:
            joint = sp.csr_matrix(joint)
        if len(apart):
            square = square[np.ix_(others, others)]
            square -= (joint @ joint.T).toarray() if sp.issparse(joint) else joint @ joint.T
        self._joint = joint @ sp.diags(self._own**-0.5) if len(apart) else joint
        """How the columns that are apart explain each of the others."""
        self._lower, order, self._found = _inverted(square, share)
        self._others, self._joint = others[order], self._joint[order]
        self.rank, self.dependent = len(apart) + self._found, self._others[self._found :]

    def _spread(self, some: slice) -> np.ndarray:
        """Some rows of the whole factor's inverse, on all columns in their own order."""
        lower, order = self._lower[some], np.append(self._others, self._apart)
        if len(self._apart):
            lower = np.hstack([lower, -(lower @ self._joint)])
        return lower.take(np.argsort(order), axis=1) / self._roots

    def dependences(self) -> np.ndarray:
        """Columns that span the changes of the model which no row feels."""
        return self._spread(slice(self._found, None)).T

    def roots(self) -> Iterator[np.ndarray]:
        """Matrices R, a few columns wide, for which Σ R·Rᵀ is `inverse`."""
        for start in range(0, self._found, ROWS):
            yield self._spread(slice(start, min(start + ROWS, self._found))).T
        for start in range(0, len(self._apart), ROWS):
            own = self._apart[start : start + ROWS]
            found = np.zeros((len(self._roots), len(own)))
            found[own, np.arange(len(own))] = self._own[start : start + ROWS] ** -0.5
            yield found / self._roots[:, None]

    def inverse(self) -> np.ndarray:
        """A generalised one, which is right for all that the rows identify. It uses this up."""
        square, joint, apart = self._lower, self._joint, self._apart
        del self._lower
        square[self._found :] = 0
        if len(square):
            lapack.dlauum(square.T, lower=0, overwrite_c=1)
        mirrored(square)
        if len(apart):
            beside = -(square @ joint)
            corner = -(joint.T @ beside)
            corner[np.diag_indices(len(apart))] += 1 / self._own
            square = np.block([[square, beside], [beside.T, corner]])
            del beside, corner
        places = np.argsort(np.append(self._others, apart))
        square = square[np.ix_(places, places)]
        square /= self._roots
        square /= self._roots[:, None]
        return square


def cleaned(dependences: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Without the entries that are only rounding. `squares` are the columns' sums of those."""
    sizes = np.abs(dependences) * np.sqrt(np.where(squares > 0, squares, 1))[:, None]
    return dependences * (sizes >= _INVOLVED * sizes.max(axis=0))


def is_identified(functional: np.ndarray, dependences: np.ndarray) -> bool:
    """Whether this sum of the coefficients stays the same along all dependences."""
    sizes = np.abs(functional) @ np.abs(dependences)
    return bool((np.abs(functional @ dependences) <= _INVOLVED * sizes).all())


def sandwiched(bread: np.ndarray, meat: np.ndarray) -> np.ndarray:
    """The diagonal of bread·meat·breadᵀ. One triangle of the meat gives half of it."""
    found = []
    for part in (bread[start : start + ROWS] for start in range(0, len(bread), ROWS)):
        half = blas.dtrmm(1.0, meat.T, part.T).T
        found.append(np.einsum("ij,ij->i", 2 * half - part * meat.diagonal(), part))
    return np.concatenate(found)
