"""The block's coordinates, in which its Gram matrix keeps its digits.

The numbers are centred, and one that the earlier ones nearly explain, as they do a year's square,
is replaced by what they leave of it. The Workers change their rows so. A smooth's coordinates are
the differences of its coefficients, and its curve has a mean of 0 over the rows. For a level's
curve those are all levels' rows, as in mgcv, so that the levels are compared at the same values.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.features import splines
from scope_mpi._data.schema import DIRECTIONS, SMOOTH, Feature, Schema
from scope_mpi._solver.subproblem.conjugate_gradients import RESOLVED
from scope_mpi._solver.terms.parts import Parts
from scope_mpi._solver.terms.worker import TermWorker

_WEAK = 1e-5  # of a number's sum of squares, that the earlier ones leave
_MOST_PASSES = 4


@dataclass(frozen=True)
class Curve:
    name: str
    columns: slice
    """In the block. The first of these coordinates is not used."""
    roughness: np.ndarray
    """The penalty is the squared length of its product with the others."""
    sign: int
    """1 if it must rise, −1 if it must fall, and else 0."""
    family: slice
    """The columns of all curves of its term."""

    @property
    def used(self) -> slice:
        return slice(self.columns.start + 1, self.columns.stop)


def curves_of(schema: Schema) -> list[Curve]:
    found = []
    for feature, columns in (span for span in schema.spans() if span[0].kind == SMOOTH):
        smooth = (feature.sides or [feature])[0]
        roughness = splines.roughness(smooth.knots or ())
        sign = (1, -1)[DIRECTIONS.index(smooth.monotone)] if smooth.monotone else 0
        family = slice(columns.start + 1, columns.stop + 1)
        for name, first in zip(feature.curves, columns[:: smooth.size], strict=True):
            own = slice(first + 1, first + 1 + smooth.size)
            found.append(Curve(name, own, roughness, sign, family))
    return found


def by_precedence(schema: Schema) -> np.ndarray:
    """The block's columns. Of those that depend on each other, the last here is left out.

    Plain terms go as in R: crosses last, and else in the formula's order. A curve's slope stands in
    for any of them, except for the level that it belongs to.
    """
    by = {x.sides[1].name for x in schema.features if x.kind == SMOOTH and x.sides}

    def rank(span: tuple[Feature, range]) -> tuple[bool, bool, int]:
        x = span[0]
        return x.name not in by, x.kind != SMOOTH, len(x.sides or ())

    spans = sorted((span for span in schema.in_order() if not span[0].effect), key=rank)
    return np.array([0, *(1 + column for _, columns in spans for column in columns)])


def independent(gram: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each column has more than its `least` sum of squares beyond the earlier such ones.

    And the Cholesky factor of those that have.
    """
    lower, failed = scipy.linalg.lapack.dpotrf(gram, lower=1, clean=1) if len(gram) else (gram, 0)
    if not failed and (lower.diagonal() ** 2 > least).all():
        return np.ones(len(gram), bool), lower
    lower, is_kept = np.zeros(gram.shape), np.zeros(len(gram), bool)
    for j in range(len(gram)):
        left = gram[j:, j] - lower[j:, :j] @ lower[j, :j]
        if left[0] > least[j]:
            lower[j:, j], is_kept[j] = left / np.sqrt(left[0]), True
    return is_kept, lower[np.ix_(is_kept, is_kept)]


class Coordinates:
    """Making one changes the Workers' numbers, which must be as they were read."""

    def __init__(
        self,
        team: Team,
        workers: Handle,
        parts: Parts,
        curves: list[Curve],
        is_centred: bool,
        may_mix: np.ndarray,
    ) -> None:
        """Only numbers that `may_mix` are replaced, or go into a replacement."""
        self._team, self._workers, self._parts, self.curves = team, workers, parts, curves
        self.mixture = np.eye(parts.numbers)
        """The Workers' numbers are the model's times this, which is upper triangular."""
        gram = self._gram()
        self._squares = gram.diagonal()
        if is_centred and parts.numbers > 1:
            centring = np.eye(parts.numbers)
            centring[0, 1:] = -gram[0, 1:] / gram[0, 0]
            gram = self._mix(centring)
        for _ in range(_MOST_PASSES):
            if (
                step := self._replacements(gram, 1 + np.flatnonzero(may_mix[1 : len(gram)]))
            ) is None:
                break
            gram = self._mix(step)
        self.to_workers = self._of_curves()
        rest = [sp.identity(parts.block - parts.numbers)] * (parts.block > parts.numbers)
        self.to_model = sp.csr_matrix(sp.block_diag([self.mixture, *rest]) @ self.to_workers)

    def _gram(self) -> np.ndarray:
        out = np.empty(self.mixture.shape)
        return self._team.sum(self._workers, TermWorker.gram_of_numbers, out=out)

    def _mix(self, step: np.ndarray) -> np.ndarray:
        self.mixture = self.mixture @ step
        self._team.post(self._workers, TermWorker.mix_numbers, step)
        return self._gram()

    @property
    def rounding(self) -> np.ndarray:
        """The mean square that rounding alone may give each column."""
        own = RESOLVED**2 * self._squares @ self.mixture**2 / self._squares[0]
        return np.pad(own, (0, self._parts.block - len(own)))

    def _replacements(self, gram: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
        columns = columns[gram.diagonal()[columns] > self._squares[0] * self.rounding[columns]]
        own = gram[np.ix_(columns, columns)]
        is_strong, lower = independent(own, _WEAK * own.diagonal())
        step = np.eye(len(gram))
        for weak in np.flatnonzero(~is_strong):
            before = columns[:weak][is_strong[:weak]]
            factor = lower[: len(before), : len(before)], True
            step[before, columns[weak]] = -scipy.linalg.cho_solve(
                factor, gram[before, columns[weak]]
            )
        return None if is_strong.all() else step

    def _of_curves(self) -> sp.csr_matrix:
        parts = self._parts
        blocks = [sp.identity(self.curves[0].columns.start if self.curves else parts.block)]
        if self.curves:
            sums = self._team.sum(self._workers, TermWorker.column_sums, out=np.empty(parts.size))
        for curve in self.curves:
            running = np.tri(curve.columns.stop - curve.columns.start)
            own = sums[curve.family].reshape(-1, len(running)).sum(axis=0)
            running -= own @ running / (own.sum() or 1)
            running[:, 0] = 0
            blocks.append(running)
        return sp.csr_matrix(sp.block_diag(blocks))

    def for_workers(self, point: np.ndarray) -> np.ndarray:
        block = self._parts.block
        return np.append(self.to_workers @ point[:block], point[block:])

    def from_workers(self, sums: np.ndarray) -> np.ndarray:
        """For a gradient."""
        block = self._parts.block
        return np.append(self.to_workers.T @ sums[:block], sums[block:])

    def for_model(self, point: np.ndarray) -> np.ndarray:
        """The intercept, and then the model's columns."""
        block = self._parts.block
        return np.append(self.to_model @ point[:block], point[block:])

    def from_model(self, coef: np.ndarray) -> np.ndarray:
        point, numbers = coef.copy(), self._parts.numbers
        point[:numbers] = scipy.linalg.solve_triangular(self.mixture, coef[:numbers])
        for curve in self.curves:
            point[curve.columns] = np.append(0, np.diff(coef[curve.columns]))
        return point
