"""Solving equations in D = ZᵀWZ + Λ, the Hessian on the levels of the effects.

A row has one level of the first effect, so that effect's part of D is diagonal, and is eliminated
exactly. The Master factors what that leaves of the others, if it is small enough. If not, it runs
conjugate gradients on it, whose products the Workers make from their rows.
"""

import functools
from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.schema import RANDOM
from scope_mpi._kernels import term_rows
from scope_mpi._solver.inference.inverse import mirrored
from scope_mpi._solver.terms.parts import Parts
from scope_mpi._solver.terms.worker import TermWorker

_DAMPING = 1e-10  # of the diagonal. Absorbed effects share a constant, so D itself is singular
_MOST_DAMPING = 1e-7
_MOST_FACTORED, _MOST_ENTRIES = 4000, 3e7  # levels; and entries of a table on the Master
_SECONDS = {False: 0.15, True: 0.4}  # that a factor is always worth, by whether traces are needed
_ROUNDING = 1e-27  # of a right-hand side's squared length
_MOST_ITERATIONS = 20_000
_PROBED, _PROBES = 1 << 17, (4, 32)  # levels × probes; and the least and most probes of an effect


def is_worth_factoring(parts: Parts, counts: np.ndarray, needs_leverages: bool) -> bool:
    """By the levels' rows alone, so that the number of Workers can't change the answer."""
    rest, firsts = parts.levels - parts.largest, counts[: parts.largest]
    lengths = sum((np.minimum(firsts, size) for size in np.diff(parts.edges[1:])), 0 * firsts)
    entries = max(lengths.sum(), needs_leverages * parts.levels * rest)
    seconds = 5e-10 * lengths @ lengths + 1e-11 * rest**3 * (3 if parts.random else 1)
    seconds += 5e-10 * needs_leverages * counts.sum() * rest
    iterated = 3e-9 * counts.sum() * (parts.block + 1)
    is_small = rest <= _MOST_FACTORED and entries <= _MOST_ENTRIES
    return bool(is_small and seconds <= max(_SECONDS[bool(parts.random)], iterated))


class Effects(ABC):
    is_exact = True
    """Whether it solves to rounding, and its traces are no estimates."""
    has_failed = False
    """Whether its last solve fell short."""

    def __init__(self, team: Team, workers: Handle, parts: Parts) -> None:
        self._team, self._workers, self._parts = team, workers, parts
        self._first, self._rest = slice(parts.largest), slice(parts.largest, None)
        self._others, self._share = parts.levels - parts.largest, _DAMPING

    def take_curvatures(self, diagonal: np.ndarray) -> None:
        """After `TermWorker.gram`, which gave ZᵀWZ this diagonal."""
        self._own = diagonal

    def take_strengths(self, ridge: np.ndarray) -> None:
        """Λ's diagonal."""
        self._damping = np.where(self._own + ridge > 0, self._share * self._own * (ridge == 0), 1)
        self._damping[self._first] *= self._own[self._first] == 0
        self._added = ridge + self._damping
        self._diagonal = self._own + self._added

    @abstractmethod
    def solve(
        self, sums: np.ndarray, shares: np.ndarray | float, purpose: str, floor: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each column: the solution, and the residual on all but the first effect.

        An iteration may leave an error of these `shares` of the energy, or of the `floor`. It
        starts from the last solution that had the same `purpose`.
        """

    def products(self, sums: np.ndarray, found: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """sumsᵀ·D⁻¹·sums from `solve`'s answer, with an error of the second order in that one's."""
        products = sums.T @ found + found[self._rest].T @ residual
        return (products + products.T) / 2

    @abstractmethod
    def traces(self) -> np.ndarray:
        """Of D⁻¹, on each random effect."""

    @abstractmethod
    def inverse(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """D⁻¹'s columns for the random effects: a diagonal, plus a product with a transpose.

        An absorbed level's would reward a curvature of 0, and so send the variances to infinity.
        """


class Factored(Effects):
    def take_curvatures(self, diagonal: np.ndarray) -> None:
        super().take_curvatures(diagonal)
        team, shape = self._team, (self._parts.largest, self._others)
        each = team.gather(self._workers, TermWorker.cross_table) if self._others else []
        tables = [sp.csr_matrix(tuple(own), shape) for own in each] or [sp.csr_matrix(shape)]
        self._table, self._among = sum(tables[1:], tables[0]), None
        if len(self._parts.kinds) > 2:
            out = np.empty((self._others,) * 2)
            self._among = team.sum(self._workers, TermWorker.among_others, out=out)

    def _outer(self, factors: np.ndarray) -> np.ndarray:
        table = self._table
        indices, indptr = table.indices.astype(np.int32, copy=False), table.indptr.astype(np.int64)
        return term_rows.outer_products(table.data, indices, indptr, factors, self._others)

    def take_strengths(self, ridge: np.ndarray) -> None:
        super().take_strengths(ridge)
        self._inverted = 1 / self._diagonal[self._first]
        half = self._outer(-self._inverted)
        half += 0.0 if self._among is None else self._among
        square = half + half.T
        square[np.diag_indices(self._others)] += self._diagonal[self._rest]
        self._factor = square
        self._square_inverse: np.ndarray | None = None
        if self._others:
            self._factor, failed = lapack.dpotrf(square.T, lower=1, overwrite_a=1, clean=1)
            if failed and self._share >= _MOST_DAMPING:
                raise np.linalg.LinAlgError("the effects' Hessian is not positive definite")
            if failed:  # a level's sum over many rows may have lost more than that
                self._share *= 100
                self.take_strengths(ridge)

    def solve(
        self, sums: np.ndarray, shares: np.ndarray | float, purpose: str, floor: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        first = sums[self._first] * self._inverted[:, None]
        others = sums[self._rest] - self._table.T @ first
        if others.size:
            others = lapack.dpotrs(self._factor, others, lower=1)[0]
            first -= self._table @ others * self._inverted[:, None]
        return np.vstack([first, others]), others * self._damping[self._rest, None]

    def _of_others(self) -> np.ndarray:
        """D⁻¹ on all but the first effect."""
        if self._square_inverse is None:
            lower = lapack.dpotri(self._factor, lower=1)[0] if self._others else self._factor
            self._square_inverse = mirrored(lower)
        return self._square_inverse

    def traces(self) -> np.ndarray:
        parts, inverse = self._parts, self._of_others()
        diagonal = np.append(self._inverted, inverse.diagonal())
        found = np.array([diagonal[parts.of_effect(k)].sum() for k in parts.random])
        if parts.random[0] == 0:
            found[0] += 2 * np.vdot(inverse.T, self._outer(self._inverted**2))
        return found

    def inverse(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        spread = sp.vstack([sp.diags(-self._inverted) @ self._table, sp.identity(self._others)])
        is_random = self._parts.by_level(np.array(self._parts.kinds) == RANDOM)
        diagonal = np.pad(self._inverted, (0, self._others)) * is_random
        right = spread.toarray(order="C")
        right[~is_random] = 0
        return diagonal, sp.csr_matrix(spread) @ self._of_others(), right


class Iterated(Effects):
    is_exact = False

    def __init__(self, team: Team, workers: Handle, parts: Parts) -> None:
        super().__init__(team, workers, parts)
        self._starts: dict[str, np.ndarray] = {}

    def take_strengths(self, ridge: np.ndarray) -> None:
        super().take_strengths(ridge)
        self._inverted = 1 / self._diagonal[:, None]
        self._probed: tuple[np.ndarray, np.ndarray] | None = None

    def _curved(
        self, first: np.ndarray | None, others: np.ndarray | None, width: int
    ) -> np.ndarray:
        """On the first effect's levels if `first` is None, and else on the others'."""
        out = np.empty((self._parts.largest if first is None else self._others, width))
        given = first, others, first is None, width
        return self._team.sum(self._workers, TermWorker.curved, *given, out=out)

    def _of_first(self, others: np.ndarray) -> np.ndarray:
        """How the first effect answers a change of the others."""
        first = self._curved(None, others, others.shape[1])
        first *= -self._inverted[self._first]
        return first

    def _times(self, others: np.ndarray) -> np.ndarray:
        found = self._curved(self._of_first(others), others, others.shape[1])
        found += self._added[self._rest, None] * others
        return found

    def solve(
        self, sums: np.ndarray, shares: np.ndarray | float, purpose: str, floor: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        scaled = np.ascontiguousarray(sums * self._inverted)
        first, inverted = scaled[self._first], self._inverted[self._rest]
        residual = np.ascontiguousarray(sums[self._rest] - self._curved(first, None, sums.shape[1]))
        goals = np.maximum(shares * _dots(residual, residual * inverted), floor)
        found, start = np.zeros(residual.shape), self._starts.get(purpose)
        if start is not None and start.shape == found.shape:
            product = self._times(start)
            lengths = _dots(start, residual) / np.maximum(_dots(start, product), 1e-300)
            found, residual = start * lengths, residual - product * lengths
        self._iterate(found, residual, goals, _ROUNDING * _dots(sums, scaled))
        self._starts[purpose] = found
        first += self._of_first(found)
        scaled[self._rest] = found
        return scaled, residual + found * self._damping[self._rest, None]

    def _iterate(
        self, found: np.ndarray, residual: np.ndarray, goals: np.ndarray, rounding: np.ndarray
    ) -> None:
        """In place. The error is taken for what as many more of the longest steps would gain."""
        inverted, going = self._inverted[self._rest], np.arange(len(goals))
        moved, left, direction = found.copy(), residual.copy(), residual * inverted
        size, longest = _dots(left, direction), np.ones(len(goals))
        for count in range(1, _MOST_ITERATIONS + 1):
            is_going = (size * longest * count > goals[going]) & (size > rounding[going])
            self.has_failed = count == _MOST_ITERATIONS
            if self.has_failed or not is_going.all():
                found[:, going], residual[:, going] = moved, left
                if self.has_failed or not is_going.any():
                    return
                going, size, longest = going[is_going], size[is_going], longest[is_going]
                moved, left, direction = (x.compress(is_going, 1) for x in (moved, left, direction))
            product = self._times(direction)
            curvatures = _dots(direction, product)
            lengths = np.where(curvatures > 0, size / curvatures, 0)
            moved += lengths * direction
            left -= lengths * product
            preconditioned, before = left * inverted, size
            size, longest = (
                _dots(left, preconditioned) * (lengths > 0),
                np.maximum(longest, lengths),
            )
            direction = preconditioned + size / before * direction

    @functools.cached_property
    def _probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Each level has a random sign in one of its effect's. And the effect of each."""
        parts, rng = self._parts, np.random.default_rng(0)
        sizes = np.diff(parts.edges)[parts.random]
        counts = np.minimum(sizes, np.clip(_PROBED // sizes, *_PROBES))
        probes = np.zeros((parts.levels, counts.sum()))
        for effect, size, count, stop in zip(
            parts.random, sizes, counts, counts.cumsum(), strict=True
        ):
            columns = stop - 1 - rng.permutation(size) % count
            probes[parts.edges[effect] + np.arange(size), columns] = rng.choice([-1, 1], size)
        return probes, np.repeat(np.arange(len(counts)), counts)

    def _solved_probes(self) -> tuple[np.ndarray, np.ndarray]:
        self._probed = self._probed or self.solve(self._probes[0], 1e-8, "probes")
        return self._probed

    def traces(self) -> np.ndarray:
        (probes, effects), (found, residual) = self._probes, self._solved_probes()
        return np.bincount(effects, _dots(probes, found) + _dots(found[self._rest], residual))

    def inverse(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return np.zeros(self._parts.levels), self._solved_probes()[0], self._probes[0]


def _dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of each column."""
    return np.einsum("ij,ij->j", left, right)
