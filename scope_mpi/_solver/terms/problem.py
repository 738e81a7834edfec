"""The Master's view of a model with smooth, random or absorbed terms, and of the rows for it."""

from dataclasses import dataclass, replace

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.layout import Layout
from scope_mpi._data.memory import budget
from scope_mpi._objective.kinks import Kinks
from scope_mpi._objective.links import Means
from scope_mpi._options.settings import Settings
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.passes.worker import Task
from scope_mpi._solver.terms import newton, plain_penalty
from scope_mpi._solver.terms.coordinates import Coordinates, by_precedence, curves_of, independent
from scope_mpi._solver.terms.effects import Factored, Iterated, is_worth_factoring
from scope_mpi._solver.terms.newton import Gram, System
from scope_mpi._solver.terms.parts import Parts
from scope_mpi._solver.terms.pruning import Pruning
from scope_mpi._solver.terms.strengths import Strengths
from scope_mpi._solver.terms.worker import TermWorker
from scope_mpi._solver.tuning import shapes

_DEPENDENT = 1e-10  # of a column's sum of squares: if others leave less, it has no coefficient
_LAST_DIGITS = 1e-29  # of the labels' mean square, which a residual's rounding may reach


@dataclass(frozen=True)
class Sums:
    """At one point, and without any penalty."""

    gradient: np.ndarray
    loss: float
    pearson: float


class TermProblem:
    """All sums are over the rows, and are not divided by their weight."""

    def __init__(
        self, team: Team, examples: Handle, task: Task, layout: Layout, settings: Settings
    ) -> None:
        schema, loss = layout.encoding.schema, task.loss
        assert schema is not None and loss.likelihood is not None
        self.team, self.task, self.parts = team, task, (parts := Parts.of(schema))
        self.has_dispersion = loss.likelihood.has_dispersion
        self.is_laplace = bool(parts.random) and not loss.has_constant_curvature
        budget.check_terms(team, layout, parts.numbers, parts.block, list(np.diff(parts.edges)))
        is_whole = all(team.gather(examples, Examples.has_whole_weights))
        self.are_counts = settings.counts_weights(is_whole)
        self.workers = team.create(TermWorker, examples, task, parts, self.are_counts)
        self.weight = self._totals()[0]
        """Of all rows, the dropped ones too."""
        self.pruning = Pruning(
            team, self.workers, parts, 1 + loss.link.has_asymptote + loss.has_classes
        )
        _, self.rows, self._means = self._totals()
        self.least_dispersion = (
            _LAST_DIGITS * (self._means.square if loss.has_constant_curvature else 1) + 1e-300
        )
        self.counts = team.sum(self.workers, TermWorker.level_counts, out=np.empty(parts.levels))
        self.curves = curves_of(schema)
        self._order = by_precedence(schema)
        self.is_smooth = np.zeros(parts.block, bool)
        self.used = np.ones(parts.block, bool)
        """The block's coordinates that may move. Absorbed effects stand in for the intercept."""
        self.used[0] = task.has_intercept and not parts.absorbed
        for curve in self.curves:
            self.is_smooth[curve.columns], self.used[curve.columns.start] = True, False
        deviations = self._deviations() if settings.standardize else None
        given = settings, layout.encoding, parts.block, self.weight, deviations
        self.plain = plain_penalty.of_settings(*given)
        self.tilt = np.zeros(parts.block)
        self.is_explained = np.zeros(parts.block, bool)
        """The columns that the absorbed effects alone explain."""
        self.is_dependent = np.zeros(parts.block, bool)
        """Those, and the ones that earlier columns explain with them. All stay at 0."""
        self._set_coordinates()
        is_factored = is_worth_factoring(parts, self.counts, self.is_laplace)
        self.effects = (Factored if is_factored else Iterated)(team, self.workers, parts)

    def _totals(self) -> tuple[float, float, Means]:
        """The weight, the rows that it stands for, and the means."""
        rows, weight, *sums = self.team.sum(self.workers, TermWorker.totals, out=np.empty(6))
        if not 0 < weight < np.inf:
            raise InputError(f"the weights add up to {weight}")
        target, offset, exposure, square = np.array(sums) / weight
        means = Means(target, offset, exposure, np.zeros(0), square)
        if self.task.has_intercept and (why := self.task.loss.why_unbounded(means)):
            raise InputError(why)
        return float(weight), float(rows), means

    def _deviations(self) -> np.ndarray:
        """Of the model's columns. One that is constant has 1."""
        given = self.team, self.workers, self.parts
        centred = Coordinates(*given, [], True, np.zeros(self.parts.block, bool))
        gram = newton.gram_at_margins(*given, centred, "even")
        self.team.post(self.workers, TermWorker.copy_rows)
        variances = gram.square.diagonal() / gram.weight - (gram.square[0] / gram.weight) ** 2
        return np.sqrt(np.where(variances > centred.rounding, variances, 1))

    def _set_coordinates(self) -> None:
        given = self.team, self.workers, self.parts, self.curves, self.task.has_intercept
        self.coordinates = Coordinates(*given, ~(self.plain.has_kink | self.is_dependent))
        to_model = self.coordinates.to_model
        self.penalty = (to_model.T @ to_model.multiply(self.plain.ridge[:, None])).toarray()
        """The Hessian of the plain terms' L2."""

    def constant(self) -> np.ndarray:
        """The point of a model with only an intercept."""
        point = np.zeros(self.parts.size)
        point[0] = self.task.loss.best_constant(self._means)[0] * self.task.has_intercept
        return point

    def set_shape(self, shape: float) -> None:
        self.task = replace(self.task, loss=shapes.with_shape(self.task.loss, shape))
        self.team.post(self.workers, TermWorker.set_task, self.task)

    def set_point(self, point: np.ndarray) -> None:
        self.team.post(self.workers, TermWorker.set_point, self.coordinates.for_workers(point))

    def sums(self, is_near_labels: bool = False) -> Sums:
        out = np.empty(self.parts.size + 2)
        self.team.sum(self.workers, TermWorker.gradient, is_near_labels, out=out)
        return Sums(self.coordinates.from_workers(out[:-2]), float(out[-2]), float(out[-1]))

    def gram(self, curvature: str) -> Gram:
        given = self.team, self.workers, self.parts, self.coordinates
        gram = newton.gram_at_margins(*given, curvature)
        self.effects.take_curvatures(gram.diagonal)
        return gram

    def system(self, gram: Gram, strengths: Strengths, share: float) -> System:
        self.effects.take_strengths(strengths.ridge())
        return System(self.effects, gram, self.used, share)

    def first_system(self, curvature: str) -> tuple[System, Strengths, float]:
        """It finds the dependent columns. Also: the least share that others leave of any other."""
        gram = self.gram(curvature)
        strengths = Strengths(self.parts, self.curves, gram, self.rows)
        system = self.system(gram, strengths, newton.TIGHT)
        squares, smooth = gram.square.diagonal(), strengths.penalty()
        least = _DEPENDENT * (squares + smooth.diagonal())
        for curve in self.curves:
            least[curve.columns] = least[curve.columns].max()
        least = np.maximum(least, gram.weight * self.coordinates.rounding)
        is_plain = self.used & ~self.is_smooth
        is_plain[0] = False
        is_absent = is_plain & (system.left.diagonal() <= least)
        is_replaced = np.pad(
            self.coordinates.mixture[1:].astype(bool).sum(axis=0) > 1, (0, len(least))
        )
        self.is_explained |= is_absent & ~is_replaced[: len(least)] & bool(self.parts.absorbed)
        is_free = self.used & ~is_absent & ~self.plain.is_penalised
        order = self._order[is_free[self._order]]
        is_kept, lower = independent((system.left + smooth)[np.ix_(order, order)], least[order])
        is_absent &= ~(is_replaced[: len(least)] & self.plain.is_penalised)
        is_absent[order[~is_kept]] = True
        self.used, self.is_dependent = self.used & ~is_absent, self.is_dependent | is_absent
        mixed = np.triu(self.coordinates.mixture, 1)[1:] @ self.used[: self.parts.numbers]
        if mixed[self.is_dependent[1 : self.parts.numbers]].any():  # so that those stay at 0
            self.team.post(self.workers, TermWorker.copy_rows)
            self._set_coordinates()
            return self.first_system(curvature)
        shares = lower.diagonal() ** 2 / (squares + smooth.diagonal())[order[is_kept]]
        return system, strengths, float(shares.min(initial=1))

    def kinks(self, is_monotone: bool = False) -> Kinks:
        lower, upper = self.plain.bounds.copy()
        for curve in (curve for curve in self.curves if curve.sign and is_monotone):
            (lower if curve.sign > 0 else upper)[curve.used] = 0
        return Kinks(self.plain.thresholds, lower, upper)

    def is_free(self, point: np.ndarray, is_monotone: bool = False) -> np.ndarray:
        """The coordinates that are used, and at no kink."""
        return self.used & self.kinks(is_monotone).is_active(point[: self.parts.block])

    def absorbed_levels(self) -> list[int]:
        """Those that are kept, of each absorbed effect."""
        parts = self.parts
        return [int(self.pruning.is_kept[parts.of_effect(k)].sum()) for k in parts.absorbed]

    def count_absorbed(self) -> int:
        """Their parameters, as fixest counts them: all effects share one constant, and no more."""
        levels = self.absorbed_levels()
        return sum(levels) - len(levels) + 1 if levels else 0

    def count_unlearnt(
        self, inverse: np.ndarray, is_free: np.ndarray, strengths: Strengths
    ) -> float:
        """The parameters that no learnt penalty covers. `inverse` is the block's Hessian's."""
        covered = sum(len(curve.roughness) for curve in strengths.curves)
        own = is_free.sum() - covered - np.vdot(inverse, self.penalty)
        return float(own) + self.count_absorbed()
