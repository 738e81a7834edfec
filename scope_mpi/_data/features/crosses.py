"""A category crossed with another, or with a number."""

import functools
from collections.abc import Sequence

import numpy as np

from scope_mpi._data.features.base import Cells, Coded, FeatureKind, Field, Graph, Lesson, Record
from scope_mpi._data.features.categories import Levelled
from scope_mpi._data.features.numbers import Number
from scope_mpi._data.features.vocabulary import BASE
from scope_mpi._data.schema import Feature, Schema, pair, unpair
from scope_mpi._data.source import Notes


def paired(left: Coded, right: Coded) -> Coded:
    """As `schema.pair` spells them."""
    import pyarrow as pa
    import pyarrow.compute as pc

    pairs = pc.dictionary_encode(pa.array(left[0].astype(np.int64) * len(right[1]) + right[0]))
    firsts, seconds = np.divmod(pairs.dictionary.to_numpy(), len(right[1]) or 1)
    escaped = pc.replace_substring_regex(left[1], r"[\\:]", r"\\\0")
    words = pc.binary_join_element_wise(escaped.take(firsts), right[1].take(seconds), ":")
    return pairs.indices.to_numpy(), words


class Cross(Levelled):
    """Two categories have a level for each pair. A number stands in place of its category's 1."""

    def __init__(
        self, feature: Feature, schema: Schema, first: int, sides: Sequence[FeatureKind]
    ) -> None:
        super().__init__(feature, schema, first)
        self._factors = [side for side in sides if isinstance(side, Levelled)]
        self._based = [side for side in self._factors if side.feature.base is not None]
        self._multiplier = next((side for side in sides if isinstance(side, Number)), None)

    def counted(self, counts: dict[str, int], lesson: Lesson) -> Feature:
        """Its base levels depend on the other features, so `learn.bases` takes them out later."""
        return self.feature.with_values(counts)

    def levels(self, cells: Cells) -> Coded:
        return functools.reduce(paired, (factor.levels(cells) for factor in self._factors))

    def level(self, record: Record) -> str:
        words = [factor.level(record) for factor in self._factors]
        return pair(*words) if len(words) > 1 else words[0]

    def _columns(self, cells: Cells) -> np.ndarray:
        import pyarrow.compute as pc

        found = super()._columns(cells)
        for side in self._based:
            codes, words = side.levels(cells)
            found[pc.equal(words, side.feature.base).to_numpy(False)[codes]] = BASE
        return found

    def _column(self, record: Record) -> int:
        is_base = any(side.level(record) == side.feature.base for side in self._based)
        return BASE if is_base else super()._column(record)

    def encode(self, cells: Cells, notes: Notes) -> Field:
        columns, ones = super().encode(cells, notes)
        return Field(columns, self._multiplier.amounts(cells) if self._multiplier else ones)

    def encode_record(self, record: Record, notes: Notes) -> tuple[Sequence[int], Sequence[float]]:
        columns, ones = super().encode_record(record, notes)
        return columns, (self._multiplier.amount(record),) if self._multiplier else ones

    def exported_place(self, graph: Graph, levels: Sequence[str]) -> str:
        if len(self._factors) == 1:
            return self._factors[0].exported_place(graph, levels)
        pairs, keys, total = list(map(unpair, levels)), np.zeros(len(levels), np.int64), ""
        for k, side in enumerate(self._factors):
            words, places = np.unique(np.array([x[k] for x in pairs], object), return_inverse=True)
            own, count = side.exported_place(graph, words.tolist()), len(words) + 1
            total = graph.apply("Add", graph.apply("Mul", total, count), own) if total else own
            keys = keys * count + places
        table = {number: k for k, number in enumerate([*keys.tolist(), -1])}
        return graph.look_up(total, table, len(levels))

    def _exported_rows(self, graph: Graph, tables: list[np.ndarray]) -> list[str]:
        found = super()._exported_rows(graph, tables)
        if self._multiplier is None:
            return found
        amounts = self._multiplier.exported_amounts(graph)
        return [graph.apply("Mul", rows, amounts) for rows in found]
