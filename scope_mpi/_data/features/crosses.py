"""A category crossed with others, or with numbers."""

import functools
from collections.abc import Sequence

import numpy as np

from scope_mpi._data.features.base import (
    Cells,
    Coded,
    Entries,
    FeatureKind,
    Field,
    Graph,
    Lesson,
    Records,
)
from scope_mpi._data.features.categories import Levelled
from scope_mpi._data.features.numbers import Product
from scope_mpi._data.features.vocabulary import BASE
from scope_mpi._data.schema import Feature, Schema, joined, parted
from scope_mpi._data.source import Notes


def paired(left: Coded, right: Coded) -> Coded:
    """As `schema.joined` spells them."""
    import pyarrow as pa
    import pyarrow.compute as pc

    pairs = pc.dictionary_encode(pa.array(left[0].astype(np.int64) * len(right[1]) + right[0]))
    firsts, seconds = np.divmod(pairs.dictionary.to_numpy(), len(right[1]) or 1)
    escaped = pc.replace_substring_regex(left[1], r"[\\:]", r"\\\0")
    words = pc.binary_join_element_wise(escaped.take(firsts), right[1].take(seconds), ":")
    return pairs.indices.to_numpy(), words


def all_joined(sides: Sequence[Sequence[str]]) -> Sequence[str]:
    """`schema.joined` of each row. Few words have anything to escape, and that takes time."""
    if len(sides) == 1:
        return sides[0]
    letters = "".join(map("".join, sides[:-1]))
    join = joined if ":" in letters or "\\" in letters else ":".join
    return list(map(join, zip(*sides, strict=True)))


class Cross(Levelled):
    """Categories have a level for each combination. Numbers stand in place of that level's 1."""

    def __init__(
        self, feature: Feature, schema: Schema, first: int, sides: Sequence[FeatureKind]
    ) -> None:
        super().__init__(feature, schema, first)
        self._factors = [side for side in sides if isinstance(side, Levelled)]
        self._based = [side for side in self._factors if side.feature.base is not None]
        self._product = Product(feature, schema, first, sides)

    def counted(self, counts: dict[str, float], lesson: Lesson) -> Feature:
        """Its base levels depend on the other features, so `learn.bases` takes them out later."""
        return self.feature.with_values(counts)

    def levels(self, cells: Cells) -> Coded:
        each = (factor.levels(cells) for factor in reversed(self._factors))
        return functools.reduce(lambda right, left: paired(left, right), each)

    def record_levels(self, records: Records) -> Sequence[str]:
        return all_joined([factor.record_levels(records) for factor in self._factors])

    def _columns(self, cells: Cells) -> np.ndarray:
        import pyarrow.compute as pc

        found = super()._columns(cells)
        for side in self._based:
            codes, words = side.levels(cells)
            found[pc.equal(words, side.feature.base).to_numpy(False)[codes]] = BASE
        return found

    def _record_columns(self, records: Records) -> list[int]:
        found = super()._record_columns(records)
        for side in self._based:
            levels, base = side.record_levels(records), side.feature.base
            found = [BASE if x == base else j for x, j in zip(levels, found, strict=True)]
        return found

    def encode(self, cells: Cells, notes: Notes) -> Field:
        return Field(super().encode(cells, notes).columns, self._product.amounts(cells))

    def encode_records(self, records: Records, notes: Notes) -> list[Entries]:
        ((columns, ones),) = super().encode_records(records, notes)
        return [(columns, self._product.record_amounts(records) if self._product.numbers else ones)]

    def exported_place(self, graph: Graph, levels: Sequence[str]) -> str:
        if len(self._factors) == 1:
            return self._factors[0].exported_place(graph, levels)
        pairs = [parted(level, len(self._factors)) for level in levels]
        keys, total = np.zeros(len(levels), np.int64), ""
        for k, side in enumerate(self._factors):
            words, places = np.unique(np.array([x[k] for x in pairs], object), return_inverse=True)
            own, count = side.exported_place(graph, words.tolist()), len(words) + 1
            total = graph.apply("Add", graph.apply("Mul", total, count), own) if total else own
            keys = keys * count + places
        table = {number: k for k, number in enumerate([*keys.tolist(), -1])}
        return graph.look_up(total, table, len(levels))

    def _exported_rows(self, graph: Graph, tables: list[np.ndarray]) -> list[str]:
        found = super()._exported_rows(graph, tables)
        if not self._product.numbers:
            return found
        amounts = self._product.exported_amounts(graph)
        return [graph.apply("Mul", rows, amounts) for rows in found]
