"""The Master's side of columns that are spread over the ranks: vectors that it does not hold."""

import functools
import itertools
import weakref

import numpy as np

from scope_mpi._base import quantiles
from scope_mpi._base.errors import Unreachable
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.memory import budget
from scope_mpi._kernels import kernels
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.spread.census import Census
from scope_mpi._solver.passes.spread.rank import COUNTS, IDS, Holding, RankColumns


class Spread:
    """Making one renumbers the Workers' rows. With `gives_all`, each still has every column."""

    def __init__(self, team: Team, examples: Handle, input_width: int, gives_all: bool) -> None:
        self.team, for_rank = team, examples.for_rank()
        census = team.create(Census, for_rank)
        if team.ranks > 1:
            samples = team.gather(census, Census.sample, team.ranks)
            team.trade(census, Census.meet, quantiles.edges_from(samples, team.ranks, input_width))
        self.ranks = team.create(RankColumns, census, for_rank, gives_all)
        team.drop(census)
        self.holdings: list[Holding] = team.gather(self.ranks, RankColumns.holding)
        self.width = sum(holding.owned for holding in self.holdings)
        self._keys, self._freed = itertools.count(), list[int]()

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The input's number of each column."""
        return self.fetch(IDS)[0]

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return self.fetch(COUNTS)[0]

    def memory(self, outputs: int) -> list[float]:
        """What each rank needs for its columns."""
        return [
            budget.for_own_columns(x.columns, x.threads_columns, outputs) for x in self.holdings
        ]

    def new(self, rows: int, dtype: str = "float64") -> "Held":
        """Its entries are not set."""
        key, freed = next(self._keys), [self._freed.pop() for _ in range(len(self._freed))]
        self.team.post(self.ranks, RankColumns.make, key, rows, dtype, freed)
        weakref.finalize(held := Held(self, key, rows), self._freed.append, key)
        return held

    def hold(self, vector: Vector) -> "HeldVector":
        """The same vector, on the ranks."""
        if isinstance(vector, HeldVector):
            return vector
        held = self.new(vector.outputs)
        self.team.post(self.ranks, RankColumns.receive, held.key, vector.coef)
        return HeldVector(held, vector.intercept)

    def zeros(self, outputs: int) -> "HeldVector":
        held = self.new(outputs)
        self.team.post(self.ranks, RankColumns.receive, held.key, None)
        held.is_zero = True
        return HeldVector(held, np.zeros(outputs))

    def add_up(self, held: "Held") -> None:
        """Each rank has its own rows' terms of it."""
        self.team.trade(self.ranks, RankColumns.add_up, held.key)

    def entries(self, key: int, rows: int, columns: np.ndarray) -> np.ndarray:
        found = np.empty((rows, len(columns)))
        if not len(columns):
            return found
        return self.team.sum(self.ranks, RankColumns.entries, key, columns, out=found)

    def fetch(self, key: int) -> np.ndarray:
        """All entries. Each travels once, from the rank that owns its column."""
        if not self.team.is_in_step:
            raise Unreachable("the Workers hold the latest model, and can't be asked for it")
        parts = self.team.gather(self.ranks, RankColumns.give, key)
        whole = np.empty((len(parts[0][1]), self.width), parts[0][1].dtype)
        while parts:
            numbers, values = parts.pop()
            if numbers is None:
                return values
            kernels.put(values, numbers, whole)
        return whole


class Held:
    """An array over the columns, which the ranks keep for as long as this object lives."""

    def __init__(self, spread: Spread, key: int, rows: int) -> None:
        self._spread, self.key, self.shape = spread, key, (rows, spread.width)
        self.is_zero = False

    @functools.cached_property
    def whole(self) -> np.ndarray:
        return np.zeros(self.shape) if self.is_zero else self._spread.fetch(self.key)

    def take(self, columns: np.ndarray) -> np.ndarray:
        if "whole" in vars(self):
            return self.whole[:, columns]
        return self._spread.entries(self.key, self.shape[0], columns)


class HeldVector(Vector):
    """Its coefficients come to the Master only when something there reads them."""

    held: Held

    def __init__(self, held: Held, intercept: np.ndarray) -> None:
        vars(self).update(held=held, intercept=intercept)

    @property
    def coef(self) -> np.ndarray:
        return self.held.whole

    @property
    def width(self) -> int:
        return self.held.shape[1]

    def for_travel(self) -> Vector:
        return Vector(self.coef, self.intercept)

    def is_constant_model(self) -> bool:
        return self.held.is_zero

    def take(self, columns: np.ndarray) -> np.ndarray:
        return self.held.take(columns)

    def with_intercept(self, intercept: np.ndarray) -> "HeldVector":
        return HeldVector(self.held, intercept)
