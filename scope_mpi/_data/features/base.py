"""What every kind of feature provides, and what it is given to work with."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data.features.vocabulary import WordCounts
from scope_mpi._data.rows import Batch, Block, Csr, stored_bytes
from scope_mpi._data.schema import Feature, Schema, key
from scope_mpi._data.source import Notes
from scope_mpi._options.spelling import of

Coded = tuple[np.ndarray, Any]
"""Each row's place in an Arrow array of words."""
Entries = tuple[Sequence[int] | np.ndarray, Sequence[float] | np.ndarray]
"""The model's column for each record, and the value there. A column below 0 stands for none."""


class Records(NamedTuple):
    """Some records' checked cells. They are in plain lists, which are cheap to make for one."""

    length: int
    columns: Mapping[str, Sequence[Any]]
    """By slot: numbers or seconds, NaN where missing; vectors; words; lists of tags; or text."""


@dataclass(frozen=True)
class Cells:
    """A batch's checked cells. They depend on nothing that is learnt, so passes can share them."""

    batch: Batch
    """All but its X."""
    columns: dict[str, Any] = field(default_factory=dict)
    """By slot: numbers or seconds, NaN where missing; a block; `Coded` words; tags; or text."""

    @property
    def size(self) -> int:
        """About its bytes."""
        parts = (
            x for own in self.columns.values() for x in (own if isinstance(own, tuple) else [own])
        )
        sizes = (stored_bytes(x) if isinstance(x, Csr) else x.nbytes for x in parts)
        return sum(sizes) + 8 * len(self.batch)


class Field(NamedTuple):
    """One value in each row. Either part may be the same for all rows."""

    columns: np.ndarray | int
    """One that is below 0 stands for none."""
    values: np.ndarray | float


class Span(NamedTuple):
    """Any number of values in each row."""

    block: Block
    first: int
    """The model's column for the block's column 0."""


class Summary(Protocol):
    """What some rows have told. It is a `Message`, and no split of the rows changes their sum."""

    def add(self, other: Any) -> None: ...


@dataclass(frozen=True)
class Lesson:
    """What a feature learns from, beside its rows."""

    rows: int
    has_base_levels: bool
    prior: Mapping[str, Feature]
    """A prior's features, by `key`. What they have learnt stays as it is."""

    def earlier(self, feature: Feature) -> Feature:
        return self.prior.get(key(feature.name), feature)


class Graph(Protocol):
    """An ONNX graph with an input for each column. Values go by their names in it."""

    def apply(self, operator: str, *inputs: Any, **attributes: Any) -> str:
        """An input that is not a name becomes a constant."""

    def numbers(self, column: str, *shape: int) -> str: ...

    def words(self, column: str, is_trimmed: bool) -> str: ...

    def look_up(self, values: str, table: Mapping[Any, int], default: int) -> str: ...

    def as_integers(self, values: str) -> str: ...

    def count_below(self, values: str, edges: Any) -> str:
        """How many of the edges each value has reached."""

    def as_column(self, values: str) -> str: ...

    def is_missing(self, values: str) -> str: ...

    def squares(self, rows: str) -> str: ...


class FeatureKind(ABC):
    """The behaviour of one `Feature`. Any number of threads may use it.

    Learning has two parts, and a kind may need neither. What reads one column may `measure` it.
    Then a feature whose columns stand for words may `count` those.
    """

    counts_words = False

    def __init__(self, feature: Feature, schema: Schema, first: int = 0) -> None:
        """`first` is the model's first column of this feature, or of those that are hashed."""
        self.feature, self.schema, self.first, self.source = feature, schema, first, feature.source
        self.slot = feature.slot

    def new_summary(self) -> Summary | None:
        """None if it has nothing to measure."""
        return None

    def measure(self, cells: Cells) -> Summary:
        raise NotImplementedError

    def measured(self, summary: Any, lesson: Lesson) -> dict[str, Any]:
        """The fields of its `Feature` that the summary of all rows settles."""
        raise NotImplementedError

    def count(self, cells: Cells, counts: WordCounts) -> None:
        raise NotImplementedError

    def counted(self, counts: dict[str, float], lesson: Lesson) -> Feature:
        raise NotImplementedError

    @abstractmethod
    def encode(self, cells: Cells, notes: Notes) -> Field | Span | list[Field]: ...

    @abstractmethod
    def encode_records(self, records: Records, notes: Notes) -> list[Entries] | Csr:
        """What `encode` makes of a table, without pyarrow. Rows have the model's own indices."""

    @abstractmethod
    def export(self, graph: Graph, coef: np.ndarray, has_squares: bool) -> tuple[str, str | None]:
        """Its share of x·w, as rows × outputs; and of the rows' squared lengths, if wanted."""

    def _empty(self, what: str) -> InputError:
        return InputError(f"the column {self.source!r} has no {what}; name it in {of('ignore')}")

    def _unfit_for_onnx(self, what: str, option: str) -> InputError:
        return InputError(
            f"ONNX can't {what} as {option} does; without --named-inputs, the graph takes the "
            "encoded columns"
        )
