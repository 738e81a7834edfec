"""A smooth curve of a number: one for all rows, or one for each level of a category."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data.features import splines, steps
from scope_mpi._data.features.base import Cells, Entries, FeatureKind, Field, Graph, Lesson, Records
from scope_mpi._data.features.crosses import Cross
from scope_mpi._data.features.histogram import Histogram
from scope_mpi._data.features.splines import ORDER, Spline
from scope_mpi._data.schema import Feature, Schema
from scope_mpi._data.source import Notes


class Smooth(FeatureKind):
    """It learns its knots. Until then, its `size` is the one that is asked for."""

    @functools.cached_property
    def _spline(self) -> Spline:
        return Spline(self.feature.knots or ())

    def new_summary(self) -> Histogram:
        return Histogram()

    def measure(self, cells: Cells) -> Histogram:
        return Histogram.of(cells.columns[self.slot][cells.batch.kept])

    def measured(self, summary: Histogram, lesson: Lesson) -> dict[str, Any]:
        if not summary.buckets.size:
            raise self._empty("values")
        lows, highs, counts = summary.buckets
        knots = splines.knots_for(summary, self.feature.size)
        if not (np.diff(knots) > 0).all():
            raise InputError(f"{self.feature.name} has no curve, since {self.source!r} is constant")
        mean = float(np.average(lows / 2 + highs / 2, weights=counts))
        return {"knots": knots, "mean": mean if self.schema.missing == "mean" else None}

    def basis(self, values: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        return self._spline.at(np.where(np.isnan(values), self.feature.mean or 0.0, values))

    def encode(self, cells: Cells, notes: Notes) -> list[Field]:
        firsts, heights = self.basis(cells.columns[self.slot])
        return [Field(firsts + (self.first + k), own) for k, own in enumerate(heights)]

    def encode_records(self, records: Records, notes: Notes) -> list[Entries]:
        firsts, heights = self.basis(np.array(records.columns[self.slot]))
        return [(firsts + (self.first + k), own) for k, own in enumerate(heights)]

    def exported_curves(self, graph: Graph, curves: np.ndarray, places: str | None) -> str:
        """`curves` has a row of coefficients for each, and `places` says which a row is on."""
        spline, apply = self._spline, graph.apply
        values = steps.exported(self.feature.steps, graph, graph.numbers(self.source))
        if self.feature.mean is not None:
            values = apply("Where", graph.is_missing(values), self.feature.mean, values)
        pieces = graph.count_below(values, spline.knots)
        within = apply("Sub", values, apply("Gather", spline.origins, pieces))
        within = apply("Div", within, apply("Gather", spline.widths, pieces))
        if places:
            pieces = apply("Add", apply("Mul", places, len(spline.table)), pieces)
        own = curves[:, spline.firsts[:, None] + np.arange(ORDER)]
        powers = np.einsum("cpf,pfk->kcp", own, spline.table).reshape(ORDER, -1)
        total = apply("Gather", powers[-1], pieces)
        for factors in powers[-2::-1]:
            total = apply("Add", apply("Mul", total, within), apply("Gather", factors, pieces))
        return graph.as_column(total)

    def export(self, graph: Graph, coef: np.ndarray, has_squares: bool) -> tuple[str, None]:
        """A model with a smooth has one output, and never scales its rows."""
        return self.exported_curves(graph, coef, None), None


class SmoothBy(Cross):
    """Its sides are a smooth and a category. Each level has a whole basis."""

    def __init__(
        self, feature: Feature, schema: Schema, first: int, sides: Sequence[FeatureKind]
    ) -> None:
        smooth, category = sides
        assert isinstance(smooth, Smooth)
        super().__init__(replace(feature, size=len(feature.values)), schema, 0, [category])
        self._smooth, self._size, self._start = smooth, smooth.feature.size, first

    def counted(self, counts: dict[str, float], lesson: Lesson) -> Feature:
        return replace(self.feature.with_values(counts), size=len(counts) * self._size)

    def _starts(self, places: np.ndarray) -> np.ndarray:
        """The first column of each row's curve. An unseen level's columns are all below 0."""
        return np.where(places < 0, -self._size, self._start + self._size * places)

    def encode(self, cells: Cells, notes: Notes) -> list[Field]:  # type: ignore[override]
        starts = self._starts(np.asarray(super().encode(cells, notes).columns))
        return [Field(starts + own, heights) for own, heights in self._smooth.encode(cells, notes)]

    def encode_records(self, records: Records, notes: Notes) -> list[Entries]:
        starts = self._starts(np.array(super().encode_records(records, notes)[0][0]))
        return [(starts + own, x) for own, x in self._smooth.encode_records(records, notes)]

    def export(self, graph: Graph, coef: np.ndarray, has_squares: bool) -> tuple[str, None]:
        curves = np.pad(coef.reshape(-1, self._size), ((0, 1), (0, 0)))
        places = self.exported_place(graph, self.feature.values)
        return self._smooth.exported_curves(graph, curves, places), None
