"""The columns of a file of predictions, and what each of its formats provides."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, NamedTuple, Protocol

import numpy as np

from scope_mpi._model.fitted import Fitted


class Piece(NamedTuple):
    """Some rows."""

    scores: np.ndarray
    kept: np.ndarray
    """A row that was skipped has only its id."""
    ids: list[bytes]


@dataclass(frozen=True)
class Columns:
    model: Fitted
    id_name: str | None
    id_type: str

    @property
    def names(self) -> list[str]:
        model = self.model
        kinds = ["score", *["probability"] * model.loss.has_probabilities]
        if model.classes is not None and len(model.classes) > 2:
            kinds = [f"{kind}_{label}" for kind in kinds for label in model.classes.tolist()]
        return [*([self.id_name] if self.id_name else []), "prediction", *kinds]

    def numbers(self, scores: np.ndarray) -> np.ndarray:
        """All columns after the id and the class, as columns × rows."""
        model = self.model
        found = [scores] if model.classes is not None else [model.predictions(scores)[None], scores]
        if model.loss.has_probabilities:
            found.append(model.loss.link.inverse(scores)[-len(scores) :])
        return np.concatenate(found)


def are_own(names: Sequence[str]) -> bool:
    """Whether a table has just the columns of predictions. One that a user has added to has not."""
    names = list(names[1:] if list(names[1:2]) == ["prediction"] else names)
    classes = [name.removeprefix("score") for name in names[1:] if name.startswith("score")]
    scores, shares = ([f"{kind}{x}" for x in classes] for kind in ("score", "probability"))
    fits = classes == [""] or (len(classes) > 2 and all(x.startswith("_") for x in classes))
    return fits and names in (["prediction", *scores], ["prediction", *scores, *shares])


class Format(Protocol):
    def is_own(self, path: str) -> bool: ...

    def write_part(self, file: IO[bytes], columns: Columns, pieces: Iterator[Piece]) -> int:
        """Returns how many cells it had to change."""

    def join(self, file: IO[bytes], columns: Columns, parts: Iterator[IO[bytes]]) -> None: ...
