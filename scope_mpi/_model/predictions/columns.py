"""The columns of a file of predictions, and what each of its formats provides."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, NamedTuple, Protocol

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._data.schema import spelt
from scope_mpi._model.fitted import Fitted, class_numbers


class Piece(NamedTuple):
    """Some rows."""

    scores: np.ndarray
    kept: np.ndarray
    """A row that was skipped has only its id."""
    ids: list[bytes]
    survival: np.ndarray
    """Times × rows."""
    reasons: tuple[np.ndarray, np.ndarray]
    """As `Explainer.largest` gives them."""


@dataclass(frozen=True)
class Extras(Message):
    """What is asked for beside the predictions, or in their place."""

    top: int | None = None
    times: Sequence[float] = ()
    explain: int = 0
    is_apart: bool = False
    """As `Explainer` takes it."""


@dataclass(frozen=True)
class Columns:
    model: Fitted
    id_name: str | None
    id_type: str
    extras: Extras

    @property
    def top(self) -> int | None:
        return self.extras.top

    @property
    def names(self) -> list[str]:
        reasons = (f"{x}_{k + 1}" for k in range(self.extras.explain) for x in ("term", "effect"))
        return [*self._predicted, *(f"survival_{spelt(x)}" for x in self.extras.times), *reasons]

    @property
    def _predicted(self) -> list[str]:
        model, first = self.model, [self.id_name] if self.id_name else []
        kinds = ["score", *["probability"] * model.loss.has_probabilities]
        if self.top:
            return first + [f"{x}_{k + 1}" for x in ("label", kinds[-1]) for k in range(self.top)]
        if not model.loss.has_classes:
            kinds.insert(0, "prediction")
        each = [f"{kind}_{name}" for kind in kinds for name in model.output_names]
        return first + ["prediction"] * model.loss.has_classes + (each or kinds)

    @property
    def labels(self) -> np.ndarray | None:
        """Those that the columns after the id may have, if there are such."""
        model = self.model
        is_multi_label = model.outputs is not None and model.loss.has_classes
        return model.outputs if is_multi_label else model.classes

    @property
    def has_sets(self) -> bool:
        """Whether one column lists all the labels of a row."""
        return self.labels is not None and self.model.outputs is not None and not self.top

    def cells(self, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
        """As `_cells`, with the chances of survival. The reasons come after them."""
        numbers, amounts = self._cells(piece.scores)
        return numbers, np.vstack([amounts, piece.survival]) if len(piece.survival) else amounts

    def _cells(self, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The numbers of the `labels`, and all the columns after those. Both are columns × rows.

        If it `has_sets`, the first is whether each row has each label.
        """
        model = self.model
        if self.top:
            return model.best(scores, self.top)
        if self.labels is None:
            return scores[:0], np.concatenate([model.loss.link.inverse(scores), scores])
        chosen = scores > 0 if self.has_sets else class_numbers(scores)[None]
        if not model.loss.has_probabilities:
            return chosen, scores
        return chosen, np.concatenate([scores, model.probabilities(scores)[-len(scores) :]])


def are_own(names: Sequence[str]) -> bool:
    """Whether a table has just the columns of predictions. One that a user has added to has not."""
    own = list(names)
    while own and re.fullmatch(r"(term|effect)_\d+|survival_[-+.e\d]+", own[-1]):
        own.pop()
    return _are_own(own) or _are_own(own[1:])


def _are_own(names: list[str]) -> bool:
    ranks = [f"_{k + 1}" for k in range(len(names) // 2)]
    endings = [name.removeprefix("score") for name in names if name.startswith("score")]

    def each(kind: str, own: list[str] = endings) -> list[str]:
        return [kind + ending for ending in own]

    if ranks and names in (each("label", ranks) + each(x, ranks) for x in ("score", "probability")):
        return True
    fits = endings == [""] or (len(endings) > 1 and all(x.startswith("_") for x in endings))
    classified = ["prediction", *each("score")]
    return fits and names in (
        classified,
        classified + each("probability"),
        each("prediction") + each("score"),
    )


class Format(Protocol):
    def is_own(self, path: str) -> bool: ...

    def write_part(self, file: IO[bytes], columns: Columns, pieces: Iterator[Piece]) -> int:
        """Returns how many cells it had to change."""

    def join(self, file: IO[bytes], columns: Columns, parts: Iterator[IO[bytes]]) -> None: ...
