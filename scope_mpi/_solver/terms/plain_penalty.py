"""What the settings say of the plain terms: their L1 and L2, and their bounds."""

from dataclasses import dataclass

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data.column_names import columns_named
from scope_mpi._data.source import Encoding
from scope_mpi._options.settings import Settings
from scope_mpi._options.spelling import of
from scope_mpi._solver import shape


@dataclass(frozen=True)
class PlainPenalty:
    """On the summed loss, for each of the block's columns. The intercept's is the first."""

    l1: float
    l2: float
    """On the mean loss, as they are reported."""
    thresholds: np.ndarray
    ridge: np.ndarray
    bounds: np.ndarray

    @property
    def has_kink(self) -> np.ndarray:
        return (self.thresholds > 0) | np.isfinite(self.bounds).any(axis=0)

    @property
    def is_penalised(self) -> np.ndarray:
        return (self.thresholds > 0) | (self.ridge > 0)


def _check_names(settings: Settings, encoding: Encoding, width: int, plain: int) -> None:
    for option in ("penalty_factor", "lower", "upper"):
        given = getattr(settings, option)
        for name in (x for x in given if x is not None) if isinstance(given, dict) else ():
            if columns_named(encoding, width, name, of(option)).start >= plain:
                raise InputError(f"{of(option)} is for plain terms, and {name!r} is none")


def of_settings(
    settings: Settings, encoding: Encoding, block: int, weight: float, deviations: np.ndarray | None
) -> PlainPenalty:
    """`weight` is the rows' in all. With no penalty given, the plain terms are free."""
    assert encoding.schema is not None
    width, features = encoding.schema.width, encoding.schema.features
    plain = sum(feature.size for feature in features if not feature.is_special)
    _check_names(settings, encoding, width, plain)
    given, own = shape.given(settings, encoding, width), slice(1, 1 + plain)
    factors, bounds = np.zeros(block), np.repeat([[-np.inf], [np.inf]], block, axis=1)
    factors[own] = 1 if given.factors is None else given.factors[:plain]
    if given.bounds is not None:
        bounds[:, own] = given.bounds[:, :plain]
    units = np.ones(block) if deviations is None else deviations
    ((l1, l2),) = [(0.0, 0.0)] if settings.has_default_penalty else settings.penalties(weight)
    factors *= weight * units
    return PlainPenalty(l1, l2, l1 * factors, l2 * factors * units, bounds)
