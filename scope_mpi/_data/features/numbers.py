"""The features whose values are amounts: a number, a time's trend, a product, and a vector."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._data.cells.times import UNIX_START, UNIX_TICKS, YEAR
from scope_mpi._data.features import steps
from scope_mpi._data.features.base import (
    Cells,
    Entries,
    FeatureKind,
    Field,
    Graph,
    Lesson,
    Records,
    Span,
)
from scope_mpi._data.rows import Csr
from scope_mpi._data.schema import Feature, Schema
from scope_mpi._data.source import Notes

_SCALE = 1130  # every double is a whole multiple of 2^−1130, even once it is split


def _exact_sum(values: np.ndarray) -> int:
    """In units of 2^−_SCALE, so that a mean does not depend on how the rows were split."""
    fractions, powers = np.frexp(values)
    high, low = np.divmod((fractions * 2.0**53).astype(np.int64), 1 << 26)
    sums = [np.bincount(powers + _SCALE - 53, part) for part in (high, low)]
    used = np.flatnonzero((sums[0] != 0) | (sums[1] != 0)).tolist()
    return sum(((int(sums[0][k]) << 26) + int(sums[1][k])) << k for k in used)


def exported_seconds(graph: Graph, values: str) -> str:
    """Whole ones. Seconds beyond the year 9999 must be a Unix time in a smaller unit."""
    unit: Any = 1.0
    for ticks in map(float, UNIX_TICKS[1:]):
        unit = graph.apply("Where", graph.apply("Less", values, UNIX_START * ticks), unit, ticks)
    return graph.apply("Floor", graph.apply("Div", values, unit))


@dataclass
class Figures(Message):
    count: int = 0
    total: int = 0
    low: float = math.inf
    high: float = -math.inf

    def add(self, other: "Figures") -> None:
        self.count, self.total = self.count + other.count, self.total + other.total
        self.low, self.high = min(self.low, other.low), max(self.high, other.high)


class Number(FeatureKind):
    """It learns its mean, if that is to stand in for a missing value."""

    def _given(self, values: Any) -> Any:
        """From a cell, or an array of them, to the amount that is measured."""
        return values

    def new_summary(self) -> Figures | None:
        return Figures() if self.schema.missing == "mean" else None

    def measure(self, cells: Cells) -> Figures:
        values = self._given(cells.columns[self.slot])
        if not len(values := values[cells.batch.kept & ~np.isnan(values)]):
            return Figures()
        total = _exact_sum(values) if self.schema.missing == "mean" else 0
        return Figures(len(values), total, float(values.min()), float(values.max()))

    def measured(self, summary: Figures, lesson: Lesson) -> dict[str, Any]:
        if not summary.count:
            raise self._empty("values")
        origin = self._origin(summary, lesson)
        mean = float(Fraction(summary.total, summary.count << _SCALE)) - (origin or 0)
        return {"origin": origin, "mean": mean if self.schema.missing == "mean" else None}

    def _origin(self, summary: Figures, lesson: Lesson) -> float | None:
        return None

    def amounts(self, cells: Cells) -> np.ndarray:
        values, feature = self._given(cells.columns[self.slot]), self.feature
        values = values if feature.origin is None else values - feature.origin
        is_missing = np.isnan(values)
        return np.where(is_missing, feature.mean or 0.0, values) if is_missing.any() else values

    def record_amounts(self, records: Records) -> Sequence[float]:
        values, feature = records.columns[self.slot], self.feature
        if feature.origin is not None:
            values = [self._given(x) - feature.origin for x in values]
        if self.schema.missing == "mean":
            values = [feature.mean or 0.0 if math.isnan(x) else x for x in values]
        return values

    def _exported(self, graph: Graph) -> str:
        return steps.exported(self.feature.steps, graph, graph.numbers(self.source))

    def exported_amounts(self, graph: Graph) -> str:
        """As rows × 1."""
        values, mean = self._exported(graph), self.feature.mean
        if mean is not None:
            values = graph.apply("Where", graph.is_missing(values), mean, values)
        return graph.as_column(values)

    def encode(self, cells: Cells, notes: Notes) -> Field:
        return Field(self.first, self.amounts(cells))

    def encode_records(self, records: Records, notes: Notes) -> list[Entries]:
        return [([self.first] * records.length, self.record_amounts(records))]

    def export(self, graph: Graph, coef: np.ndarray, has_squares: bool) -> tuple[str, str | None]:
        rows = self.exported_amounts(graph)
        return graph.apply("MatMul", rows, coef.T), graph.squares(rows) if has_squares else None


class Trend(Number):
    """A time, in years from the middle of the training rows' times."""

    def _given(self, values: Any) -> Any:
        return values / YEAR

    def new_summary(self) -> Figures:
        return Figures()

    def _origin(self, summary: Figures, lesson: Lesson) -> float:
        earlier = lesson.earlier(self.feature).origin
        return (summary.low + summary.high) / 2 if earlier is None else earlier

    def _exported(self, graph: Graph) -> str:
        years = graph.apply("Div", exported_seconds(graph, graph.numbers(self.source)), YEAR)
        return graph.apply("Sub", years, self.feature.origin or 0.0)


class Product(Number):
    """Of the numbers among a cross's sides. With none, it is 1."""

    def __init__(
        self, feature: Feature, schema: Schema, first: int, sides: Sequence[FeatureKind]
    ) -> None:
        super().__init__(feature, schema, first)
        self.numbers = [side for side in sides if isinstance(side, Number)]

    def amounts(self, cells: Cells) -> Any:
        each = [number.amounts(cells) for number in self.numbers]
        return functools.reduce(np.multiply, each) if each else 1.0

    def record_amounts(self, records: Records) -> Sequence[float]:
        each = [number.record_amounts(records) for number in self.numbers]
        return list(map(math.prod, zip(*each, strict=True))) if each else [1.0] * records.length

    def exported_amounts(self, graph: Graph) -> str:
        each = (number.exported_amounts(graph) for number in self.numbers)
        return functools.reduce(functools.partial(graph.apply, "Mul"), each)


class Vector(FeatureKind):
    """A column whose cells each hold the values of several of the model's columns."""

    def encode(self, cells: Cells, notes: Notes) -> Span:
        return Span(cells.columns[self.slot], self.first)

    def encode_records(self, records: Records, notes: Notes) -> Csr:
        values, size = np.array(records.columns[self.slot]).ravel(), self.feature.size
        columns = np.arange(len(values), dtype=np.int32) % size + self.first
        return Csr(values, columns, np.arange(records.length + 1) * size)

    def export(self, graph: Graph, coef: np.ndarray, has_squares: bool) -> tuple[str, str | None]:
        rows = graph.numbers(self.source, self.feature.size)
        return graph.apply("MatMul", rows, coef.T), graph.squares(rows) if has_squares else None
