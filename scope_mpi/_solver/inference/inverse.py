"""Inverting a Hessian whose columns may depend on each other. It is large, so all is in place."""

import numpy as np
from scipy.linalg import lapack

_DEPENDENT = 1e-11  # of a column's sum of squares: what the others leave of it may be rounding
_INVOLVED = 1e-6  # of the largest entry of a dependence: a smaller one may be rounding too
ROWS = 512  # at a time


def mirrored(lower: np.ndarray) -> np.ndarray:
    """The same array, with its lower triangle copied over the upper."""
    for start in range(0, len(lower), ROWS):
        some = slice(start, start + ROWS)
        lower[some, some] = np.tril(lower[some, some]) + np.tril(lower[some, some], -1).T
        lower[:start, some] = lower[some, :start].T
    return lower


class Pivoted:
    """A pivoted Cholesky factor, inverted. It takes over an array's lower triangle."""

    def __init__(
        self, lower: np.ndarray, share: float = _DEPENDENT, rounding: np.ndarray | float = 0.0
    ) -> None:
        """A column depends on others if they leave under this `share` of it, or its `rounding`."""
        squares = np.maximum(lower.diagonal(), rounding / share)
        self._roots = roots = np.sqrt(np.where(squares > 0, squares, 1))
        lower /= roots
        lower /= roots[:, None]
        upper, order, self.rank, _ = lapack.dpstrf(lower.T, share, lower=0, overwrite_a=1)
        self._places, rest = np.argsort(order), np.arange(self.rank, len(lower))
        self.dependent = order[self.rank :] - 1
        upper[self.rank :, self.rank :] = 0
        upper[rest, rest] = 1
        self._upper = lapack.dtrtri(upper, lower=0, overwrite_c=1)[0]

    def dependences(self) -> np.ndarray:
        """Columns that span the changes of the model which no row feels."""
        return self._upper[self._places, self.rank :] / self._roots[:, None]

    def inverse(self) -> np.ndarray:
        """A generalised one, which is right for all that the rows identify. It uses this up."""
        self._upper[:, self.rank :] = 0
        square = mirrored(lapack.dlauum(self._upper, lower=0, overwrite_c=1)[0].T)
        del self._upper
        square = square[np.ix_(self._places, self._places)]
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
    """The diagonal of bread·meat·breadᵀ."""
    parts = (bread[start : start + ROWS] for start in range(0, len(bread), ROWS))
    return np.concatenate([np.einsum("ij,ij->i", part @ meat, part) for part in parts])
