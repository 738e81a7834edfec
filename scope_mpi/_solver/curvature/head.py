"""The head: the columns that the block covers."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._objective.penalty import Penalty
from scope_mpi._solver.curvature.coordinates import Coordinates
from scope_mpi._solver.problem import Problem


@dataclass(frozen=True)
class Head(Message):
    """A row's x on it is a 1, if there is an intercept, and (row[columns] − centres)·scales."""

    columns: np.ndarray
    centres: np.ndarray
    scales: np.ndarray
    """They keep float32 in its range."""
    has_intercept: bool

    @property
    def size(self) -> int:
        return len(self.columns) + self.has_intercept

    @property
    def slots(self) -> np.ndarray:
        """The places of x's entries in a vector of the `Coordinates`."""
        return np.concatenate([np.full(int(self.has_intercept), -1), self.columns])

    @property
    def units(self) -> np.ndarray:
        """The scales of x's entries."""
        return np.concatenate([np.ones(int(self.has_intercept)), self.scales])


def on_columns(coordinates: Coordinates, columns: np.ndarray) -> Head:
    centres, spreads = np.zeros(coordinates.shape[1]), coordinates.spreads[columns]
    centres[coordinates.centred] = coordinates.centres
    scales = 1 / np.sqrt(np.where(spreads > 0, spreads, np.inf))
    return Head(columns, centres[columns], scales, coordinates.has_intercept)


def stiffness(problem: Problem, penalty: Penalty) -> np.ndarray:
    """By column. Standardised ones are equally stiff, but the frequent ones meet more others.

    Free columns come first, since nothing but the rows holds them.
    """
    counts = problem.columns.counts
    is_by_count = penalty.is_standardised and counts is not None
    found = np.array(counts if is_by_count else problem.curvatures, np.float64)
    found[penalty.free] += found.max()
    return found


def largest(scores: np.ndarray, most: int) -> np.ndarray:
    """The places of the largest scores, in rising order of place."""
    if len(scores) <= most:
        return np.arange(len(scores))
    return np.sort(np.argpartition(-scores, most)[:most])
