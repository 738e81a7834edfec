"""The one type of the solver's models, steps and gradients."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._kernels import kernels


@dataclass(frozen=True, eq=False)
class Vector(Message):
    """An entry for each output and column, and one for each output's intercept.

    The solver's steps use its operations and never its arrays. Each operation works entry by
    entry, is a sum, or names a few columns, so none needs all entries to be in one place.
    No operation writes to a vector, so a vector may be kept and its arrays may be shared.
    """

    coef: np.ndarray
    """outputs × columns. A single row stands for all outputs, where they are alike."""
    intercept: np.ndarray

    __array_ufunc__ = None  # so that a NumPy number leaves its product with a vector to us

    @classmethod
    def zeros(cls, outputs: int, width: int) -> "Vector":
        return cls(np.zeros((outputs, width)), np.zeros(outputs))

    @property
    def outputs(self) -> int:
        return len(self.intercept)

    @property
    def width(self) -> int:
        return self.coef.shape[1]

    def map(self, function: Callable[..., np.ndarray], *others: "Vector | float") -> "Vector":
        """`function` must work entry by entry."""
        coefs = (x.coef if isinstance(x, Vector) else x for x in others)
        intercepts = (x.intercept if isinstance(x, Vector) else x for x in others)
        return Vector(function(self.coef, *coefs), function(self.intercept, *intercepts))

    def __add__(self, other: "Vector") -> "Vector":
        return self.map(operator.add, other)

    def __sub__(self, other: "Vector") -> "Vector":
        return self.map(operator.sub, other)

    def __neg__(self) -> "Vector":
        return self.map(operator.neg)

    def __mul__(self, other: "Vector | float") -> "Vector":
        return self.map(operator.mul, other)

    __rmul__ = __mul__

    def __truediv__(self, other: "Vector | float") -> "Vector":
        return self.map(operator.truediv, other)

    def plus(self, multiple: float, other: "Vector") -> "Vector":
        """`self + multiple * other`, with no temporary."""
        coef = np.empty(self.coef.shape)
        kernels.combine(coef, 1.0, self.coef, multiple, other.coef)
        return Vector(coef, self.intercept + multiple * other.intercept)

    def dot(self, other: "Vector") -> float:
        return kernels.dot(self.coef, other.coef) + float(self.intercept @ other.intercept)

    def is_finite(self) -> bool:
        return math.isfinite(self.coef.sum() + self.intercept.sum())

    def is_constant_model(self) -> bool:
        """Whether every coefficient is 0."""
        return not (self.coef[:1].any() or self.coef.any())  # most models tell in their first row

    def take(self, columns: np.ndarray) -> np.ndarray:
        """The entries of some columns, as outputs × those columns."""
        return self.coef[:, columns]

    def with_columns(self, columns: np.ndarray, values: np.ndarray) -> "Vector":
        coef = self.coef.copy()
        coef[:, columns] = values
        return Vector(coef, self.intercept)

    def with_intercept(self, intercept: np.ndarray) -> "Vector":
        return Vector(self.coef, intercept)

    def mean_over_outputs(self) -> "Vector":
        """For softmax, this is the part that changes no probability."""
        return self.map(lambda entries: entries.mean(axis=0, keepdims=True))
