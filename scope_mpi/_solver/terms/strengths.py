"""Learning the strength of each smooth's and each random effect's penalty, by marginal likelihood.

A strength λ is the dispersion φ over a variance. At the best one, the term's penalty b = λ·θᵀSθ is
φ times the degrees of freedom that it takes. The steps toward that are Newton's, with the average
information of Gilmour, Thompson and Cullis (1995) for a Hessian. Far from it, the update of Wood
and Fasiolo (2017) is taken where it goes further.
"""

from dataclasses import dataclass

import numpy as np

from scope_mpi._solver.terms.coordinates import Curve
from scope_mpi._solver.terms.newton import Gram, System
from scope_mpi._solver.terms.parts import Parts

# A strength stays within these multiples of its term's curvature. At the upper one, a smooth is
# straight to a thousandth of a degree of freedom, and a variance is taken for 0.
_OF_SMOOTH, _OF_RANDOM = (1e-7, 1e3), (1e-12, 1e6)
_LONGEST = 4.0  # step in the logarithm of a strength
_PINNED = 1e-3  # a swing this short is across a jump, as where L1 lets a column in
_FAR = 0.5  # the logarithm of b over its best value
_TRACE_ROUNDING = 1e-13  # of a penalty's rank


@dataclass(frozen=True)
class Update:
    """What the marginal likelihood says of the present strengths."""

    change: np.ndarray
    """Of their logarithms."""
    gain: float
    """That the change promises, in log-likelihood."""


class Strengths:
    """Those of the smooths' curves, and then those of the random effects."""

    def __init__(self, parts: Parts, curves: list[Curve], gram: Gram, rows: float) -> None:
        self._parts, self.curves = parts, curves
        self._levels = [parts.of_effect(effect) for effect in parts.random]
        ranges = [self._for_curve(curve, gram) for curve in curves]
        ranges += [self._for_levels(gram.diagonal[own], rows) for own in self._levels]
        self._least, self.values, self._most = np.reshape(ranges, (-1, 3)).T.copy()
        ranks = [len(x.roughness) for x in curves] + [x.stop - x.start for x in self._levels]
        self._ranks = np.array(ranks, float)
        self._reach, (self._last, self._asked) = (
            np.full(len(ranks), _LONGEST),
            np.zeros((2, len(ranks))),
        )

    @staticmethod
    def _for_curve(curve: Curve, gram: Gram) -> tuple[float, float, float]:
        """It starts with about a third of its degrees of freedom."""
        spread = np.linalg.pinv(curve.roughness)
        felt = np.linalg.eigvalsh(spread.T @ gram.square[curve.used, curve.used] @ spread)[::-1]
        largest = max(felt[0], 1e-9 * gram.weight)
        first = max(felt[len(felt) // 3], 1e-7 * largest)
        return _OF_SMOOTH[0] * first, first, _OF_SMOOTH[1] * largest

    @staticmethod
    def _for_levels(curvatures: np.ndarray, rows: float) -> tuple[float, float, float]:
        """It starts between a row's curvature and a level's."""
        mean = float(curvatures.mean()) or 1.0
        first = mean * min(len(curvatures) / rows, 1) ** 0.5
        return _OF_RANDOM[0] * mean, first, _OF_RANDOM[1] * max(float(curvatures.max()), mean)

    def __len__(self) -> int:
        return len(self.values)

    def set(self, values: np.ndarray) -> None:
        self.values = np.clip(values, self._least, self._most)

    @property
    def are_greatest(self) -> np.ndarray:
        return self.values >= self._most

    @property
    def has_boundless_variance(self) -> bool:
        return bool((self.values <= 2 * self._least)[len(self.curves) :].any())

    def penalty(self) -> np.ndarray:
        """The smooths' Hessian, on the block."""
        square = np.zeros((self._parts.block,) * 2)
        for curve, strength in zip(self.curves, self.values, strict=False):
            square[curve.used, curve.used] = strength * curve.roughness.T @ curve.roughness
        return square

    def ridge(self) -> np.ndarray:
        """The random effects', which is diagonal."""
        by_effect = np.zeros(len(self._parts.kinds))
        by_effect[self._parts.random] = self.values[len(self.curves) :]
        return self._parts.by_level(by_effect)

    def freedoms(self, system: System, inverse: np.ndarray) -> np.ndarray:
        """What each penalty leaves of its rank. `inverse` is on the coordinates integrated out."""
        traces = [np.vdot(x.roughness @ inverse[x.used, x.used], x.roughness) for x in self.curves]
        for own, trace in zip(
            self._levels, system.effects.traces() if self._levels else (), strict=True
        ):
            explained = system.explained[own]
            traces.append(trace + np.vdot(explained.T @ explained, inverse))
        return np.maximum(self._ranks - self.values * traces, 0)

    def pulls(self, point: np.ndarray) -> np.ndarray:
        """A column for each: its penalty's gradient."""
        found, block = np.zeros((len(point), len(self))), self._parts.block
        for k, curve in enumerate(self.curves):
            found[curve.used, k] = curve.roughness.T @ (curve.roughness @ point[curve.used])
        for k, own in enumerate(self._levels, len(self.curves)):
            found[block:, k][own] = point[block:][own]
        return found * self.values

    def update(
        self, sizes: np.ndarray, freedoms: np.ndarray, information: np.ndarray, drift: np.ndarray
    ) -> Update:
        """`sizes` are the b/φ. `drift` is what a change of the curvatures adds to the freedoms."""
        wanted = np.maximum(freedoms + drift, 0.1 * freedoms)
        is_idle = (freedoms <= _TRACE_ROUNDING * self._ranks) | (information.diagonal() <= 0)
        scores, ratios = (sizes - wanted) / 2, np.log((sizes + 1e-300) / (wanted + 1e-300))
        is_held = np.where(scores < 0, self.are_greatest, self.values <= self._least)
        is_held |= (self._reach < _PINNED) & (scores * self._asked > 0)
        growth = _newton(information, scores, ~(is_idle | is_held))
        change = -np.sign(growth) * np.log1p(np.abs(growth))
        is_short = (np.abs(ratios) > _FAR) & (change * np.sign(ratios) > -np.abs(ratios))
        change = np.select([is_idle, is_held, is_short], [_LONGEST, 0, -ratios], change)
        change = np.clip(change, *np.log([self._least / self.values, self._most / self.values]))
        gain = np.inf if change[is_idle].any() else abs(float(scores @ growth)) / 2
        return Update(np.clip(change, -_LONGEST, _LONGEST), gain)

    def apply(self, asked: np.ndarray, change: np.ndarray) -> None:
        """`asked` is the update's own change. One that swings without closing in is reined in."""
        is_swinging = (asked * self._asked < 0) & (np.abs(asked) > 0.8 * np.abs(self._last))
        widened = np.minimum(1.5 * self._reach, _LONGEST)
        narrowed = np.minimum(self._reach, np.maximum(np.abs(self._last), np.abs(self._asked))) / 2
        self._reach, self._asked = np.where(is_swinging, narrowed, widened), asked
        self._last = np.clip(change, -self._reach, self._reach)
        self.set(self.values * np.exp(self._last) * (1 + 1e-15))


def _newton(information: np.ndarray, scores: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """The shares by which the variances should grow.

    One that would pass 0 takes a step of its own, and the others allow for what that can do.
    """
    growth, real = np.zeros((2, len(scores)))
    is_free = is_free.copy()
    while is_free.any():
        own = information[np.ix_(is_free, is_free)]
        left = (scores - information @ real)[is_free]
        roots = np.sqrt(own.diagonal())
        scaled = own / roots / roots[:, None] + 1e-6 * np.eye(len(own))
        growth[is_free] = np.linalg.solve(scaled, left / roots) / roots
        worst = np.flatnonzero(is_free)[growth[is_free].argmin()]
        if len(own) == 1 or growth[worst] >= -1:
            break
        alone = scores[worst] / information[worst, worst]
        growth[worst], is_free[worst] = min(alone, -1), False
        real[worst] = growth[worst] / (1 - growth[worst])
    return growth
