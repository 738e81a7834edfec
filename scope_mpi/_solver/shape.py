"""What the settings and a prior say of single columns: their factors, bounds and prior values."""

from dataclasses import dataclass, replace

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data.column_names import columns_named
from scope_mpi._data.memory import budget
from scope_mpi._data.source import Encoding
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options import spelling
from scope_mpi._options.by_column import ForColumns
from scope_mpi._options.settings import Settings
from scope_mpi._solver.classes import check_same
from scope_mpi._solver.problem import Problem


@dataclass(frozen=True)
class Prior:
    """An earlier model, in the new model's columns. Those may be more than the rows have."""

    coef: np.ndarray
    intercept: np.ndarray
    classes: np.ndarray | None
    encoding: Encoding
    places: np.ndarray | None
    """Where the rows' columns are among them; None if they are the same."""
    outputs: np.ndarray | None = None

    def has(self, classes: np.ndarray) -> np.ndarray:
        """Whether each of its classes is among these."""
        present = set(classes.tolist())
        return np.array([label in present for label in np.asarray(self.classes).tolist()])

    def for_classes(self, classes: np.ndarray | None) -> "Prior":
        """Its part for the classes that the rows have. They may have no others."""
        if classes is None or self.classes is None:
            return self
        if (is_present := self.has(classes)).sum() < len(classes):
            check_same(self.classes, classes, "prior")
        if is_present.all():
            return self
        coef, intercept = self.coef[is_present], self.intercept[is_present]
        return replace(self, coef=coef, intercept=intercept, classes=classes)


@dataclass(frozen=True)
class Shape:
    """In the model's columns. None is the default for all of them."""

    factors: np.ndarray | None
    bounds: np.ndarray | None
    prior: np.ndarray | None

    @property
    def idle(self) -> np.ndarray | None:
        """The coefficients of columns that no row has."""
        return None if self.prior is None else self._within_bounds(self.prior)

    @property
    def moves_idle(self) -> bool:
        """Whether a bound keeps a coefficient from where the penalty is least."""
        least = np.zeros(1) if self.prior is None else self.prior
        return bool((self._within_bounds(least) != least).any())

    def penalty(self, problem: Problem, deviations: np.ndarray | None) -> Penalty:
        """In the solver's columns, and with no strength yet."""
        factors, bounds, prior = (
            None if part is None else problem.columns.from_input(np.atleast_2d(part))
            for part in (self.factors, self.bounds, self.prior)
        )
        l2_factors = l1_factors = None if factors is None else factors[0]
        if deviations is not None:
            l1_factors = deviations if l1_factors is None else deviations * l1_factors
            l2_factors = deviations * l1_factors
        if prior is not None:  # L1 must leave a column alone that the new rows lack
            l1_factors = (problem.statistics.moments.square > 0) * (
                1.0 if l1_factors is None else l1_factors
            )
        return Penalty(0.0, 0.0, l2_factors, l1_factors, deviations is not None, prior, bounds)

    def _within_bounds(self, coef: np.ndarray) -> np.ndarray:
        return coef if self.bounds is None else np.clip(coef, *self.bounds)


def _spread(
    name: str, given: ForColumns | None, default: float, encoding: Encoding, width: int
) -> np.ndarray:
    if isinstance(given, np.ndarray):
        if len(given) != width:
            raise InputError(
                f"{spelling.of(name)} has {len(given):,} numbers, and there are {width:,} columns"
            )
        return given
    given = given or {}
    values = np.full(width, given.get(None, default))
    named = [
        (columns_named(encoding, width, key, spelling.of(name)), x)
        for key, x in given.items()
        if key is not None
    ]
    for columns, value in sorted(named, key=lambda pair: -len(pair[0])):  # a level after its whole
        values[columns.start : columns.stop] = value
    return values


def _factors(settings: Settings, encoding: Encoding, width: int) -> np.ndarray | None:
    if settings.penalty_factor is None:
        return None
    factors = _spread("penalty_factor", settings.penalty_factor, 1.0, encoding, width)
    return None if (factors == 1).all() else factors


def _bounds(settings: Settings, encoding: Encoding, width: int) -> np.ndarray | None:
    if settings.lower is None and settings.upper is None:
        return None
    lower = _spread("lower", settings.lower, -np.inf, encoding, width)
    upper = _spread("upper", settings.upper, np.inf, encoding, width)
    for j in np.flatnonzero(lower > upper)[:1]:
        raise InputError(
            f"the bounds of {encoding.called(width, [int(j)])[0]} cross: "
            f"{spelling.of('lower')} is {lower[j]:g}, and {spelling.of('upper')} is {upper[j]:g}"
        )
    bounds = np.array([lower, upper])
    return bounds if np.isfinite(bounds).any() else None


def given(settings: Settings, encoding: Encoding, width: int) -> Shape:
    """By the settings alone."""
    return Shape(_factors(settings, encoding, width), _bounds(settings, encoding, width), None)


def of(
    settings: Settings, encoding: Encoding, width: int, outputs: int, prior: Prior | None
) -> Shape:
    if prior:
        encoding, width = prior.encoding, prior.coef.shape[1]
    if prior or any(
        x is not None for x in (settings.penalty_factor, settings.lower, settings.upper)
    ):
        budget.check_by_column(width, outputs)
    found, most = given(settings, encoding, width), budget.BLOCK_COLUMNS // outputs
    if found.factors is not None and (free := int(np.count_nonzero(found.factors == 0))) > most:
        raise InputError(
            f"{spelling.of('penalty_factor')} is 0 for {free:,} columns, and the limit is "
            f"{most:,}; give them a small factor instead"
        )
    return replace(found, prior=prior.coef if prior else None)
