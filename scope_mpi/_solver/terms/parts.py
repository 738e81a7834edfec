"""Which of a model's columns are numbers, other columns of the block, and levels of effects."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._data.schema import ABSORBED, NUMBER, RANDOM, Schema


@dataclass(frozen=True)
class Parts(Message):
    """The intercept comes first, so a place here is one more than the model's column."""

    numbers: int
    block: int
    edges: Sequence[int]
    """Where each effect's levels begin among all levels, and where the last one's end."""
    kinds: Sequence[str]
    """`ABSORBED` or `RANDOM`, for each effect."""
    has_slopes: bool

    @classmethod
    def of(cls, schema: Schema) -> "Parts":
        effects = [feature for feature in schema.features if feature.effect]
        edges = list(itertools.accumulate((feature.size for feature in effects), initial=0))
        return cls(
            numbers=1 + len(schema.of_kind(NUMBER)),
            block=1 + schema.width - edges[-1],
            edges=edges,
            kinds=[str(feature.effect) for feature in effects],
            has_slopes=any(feature.multipliers for feature in effects),
        )

    @property
    def levels(self) -> int:
        return self.edges[-1]

    @property
    def largest(self) -> int:
        """The levels of the first effect, which has the most."""
        return self.edges[1] if self.kinds else 0

    @property
    def size(self) -> int:
        return self.block + self.levels

    @property
    def absorbed(self) -> list[int]:
        return [k for k, kind in enumerate(self.kinds) if kind == ABSORBED]

    @property
    def random(self) -> list[int]:
        return [k for k, kind in enumerate(self.kinds) if kind == RANDOM]

    def of_effect(self, number: int) -> slice:
        return slice(self.edges[number], self.edges[number + 1])

    def by_level(self, by_effect: np.ndarray) -> np.ndarray:
        return np.repeat(by_effect, np.diff(self.edges).astype(np.int64))
