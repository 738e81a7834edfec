"""Options that give a number to some columns: the penalty's factors, and the bounds."""

import csv
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._options import spelling
from scope_mpi._options.kinds import Kind, Number, refuse

ForColumns = dict[str | int | None, float] | np.ndarray
"""By a column's name or number, where None is all the others; or one for each column."""


@dataclass(frozen=True)
class ByColumn(Kind):
    """On the command line it may be repeated."""

    default: float
    """For a column that is not named. A bound's is infinite."""

    metavar = "NAME=X,…"
    plain_type = list

    def from_text(self, name: str, text: str) -> ForColumns:
        found: dict[str | int | None, float] = {}
        for pair in next(csv.reader([text], skipinitialspace=True)) or [""]:
            column, has_name, number = pair.rpartition("=")
            key = column.strip() if has_name else None
            if key in found:
                twice = "two bare numbers" if key is None else f"{key!r} twice"
                raise InputError(f"{spelling.of(name)} has {twice}")
            found[key] = Number().from_text(name, number)
        return found

    def checked(self, name: str, value: Any) -> ForColumns:
        if isinstance(value, numbers.Real):
            value = {None: value}
        if hasattr(value, "to_dict"):  # a pandas Series
            value = value.to_dict()
        if isinstance(value, Mapping):
            return {self._key(name, key): self._number(name, x, key) for key, x in value.items()}
        try:
            each = np.array(value, np.float64)
        except (TypeError, ValueError):
            each = np.zeros(())
        if each.ndim != 1:
            refuse(name, "a number, a dict of them by column, or one for each column", value)
        for column in np.flatnonzero(~self._allows(each)).tolist():
            self._number(name, float(each[column]), column)
        return each

    def _allows(self, values: np.ndarray) -> np.ndarray:
        if math.isinf(self.default):
            return np.isfinite(values) | (values == self.default)
        return np.isfinite(values) & (values >= 0)

    def _key(self, name: str, key: Any) -> str | int | None:
        if isinstance(key, numbers.Integral):
            return int(key)
        if not isinstance(key, str | None):
            refuse(name, "by the names or the numbers of columns", key)
        return key

    def _number(self, name: str, value: Any, column: Any) -> float:
        if not (isinstance(value, numbers.Real) and self._allows(np.array(float(value)))):
            wanted = f"a number or {self.default}" if math.isinf(self.default) else "a number ≥ 0"
            refuse(name, wanted + f" for {column!r}" * (column is not None), value)
        return float(value)
