"""A Worker's own columns, for the requests that speak of all the solver's."""

import functools
from dataclasses import dataclass

import numpy as np

from scope_mpi._comm.team import Scattered, Term
from scope_mpi._kernels import kernels


@dataclass(frozen=True)
class OwnColumns:
    """By default it has them all, and nothing here does any work."""

    places: np.ndarray | None = None
    """Among its rank's columns, unless it has all of those."""
    rank_numbers: np.ndarray | None = None
    """The solver's numbers of those, unless the rank has all."""

    @functools.cached_property
    def numbers(self) -> np.ndarray | None:
        """The solver's."""
        if self.places is None or self.rank_numbers is None:
            return self.rank_numbers if self.places is None else self.places
        return self.rank_numbers[self.places]

    def take(self, whole: np.ndarray) -> np.ndarray:
        """Its entries of an array whose last axis is the solver's columns."""
        if (numbers := self.numbers) is None:
            return whole
        return kernels.take(
            whole, numbers, np.empty((*whole.shape[:-1], len(numbers)), whole.dtype)
        )

    def take_any(self, whole: np.ndarray | None) -> np.ndarray | None:
        return None if whole is None else self.take(whole)

    def find(self, columns: np.ndarray) -> np.ndarray:
        """Its own numbers of some of the solver's columns, and −1 for those that it lacks."""
        if (numbers := self.numbers) is None:
            return columns
        places = numbers.searchsorted(columns.astype(numbers.dtype))
        is_there = places < len(numbers)
        is_there[is_there] = numbers[places[is_there]] == columns[is_there]
        return np.where(is_there, places, -1)

    def outward(self, columns: np.ndarray) -> np.ndarray:
        """The other way."""
        if self.numbers is None:
            return columns
        places = columns.astype(np.int32, copy=False)
        return kernels.take(self.numbers, places, np.empty_like(places))

    def term(self, values: np.ndarray, rows: int) -> Term:
        """Of a sum that has so many rows over all the columns, and then perhaps a few numbers."""
        return values if self.numbers is None else Scattered(values.reshape(-1), rows, self.numbers)
