"""Writing predictions: each Worker formats its own rows, and the Master joins the parts."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

from scope_mpi._comm.team import Seat, Served, Team
from scope_mpi._data.loading import Dataset, Share
from scope_mpi._errors import ScopeError
from scope_mpi._files import replacing
from scope_mpi._model.fitted import Fitted

_CELLS = 1 << 17  # formatted at a time


def cell(text: str) -> str:
    """Users' text as a CSV cell. A leading quote keeps a spreadsheet from running it."""
    if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',;"\r\n\t') else text


def header(model: Fitted) -> list[str]:
    kinds = ["score", *["probability"] * model.has_probabilities]
    if model.classes is not None and len(model.classes) > 2:
        kinds = [cell(f"{kind}_{label}") for kind in kinds for label in model.classes.tolist()]
    return ["prediction", *kinds]


class Predictor(Served):
    def __init__(self, seat: Seat, share: Share, model: Fitted) -> None:
        self._seat, self._share, self._model = seat, share, model

    def _lines(self, scores: np.ndarray) -> str:
        model = self._model
        numbers = [*scores]
        if model.has_probabilities:
            numbers += [*np.exp(model.log_probabilities(scores)[-len(scores) :])]
        if model.classes is None:
            first = map(repr, model.predictions(scores).tolist())
        else:
            names = [cell(x) if isinstance(x, str) else repr(x) for x in model.classes.tolist()]
            first = map(names.__getitem__, model.class_numbers(scores).tolist())
        columns = [first, *(map(repr, column.tolist()) for column in numbers)]
        return "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"

    def write(self, folder: str, name: str) -> None:
        try:
            with open(
                Path(folder, str(self._seat.index)), "w", encoding="utf-8", newline=""
            ) as file:
                for batch in self._share.sweep():
                    scores = self._model.scores(batch)
                    for part in np.array_split(scores, 1 + scores.size // _CELLS, axis=1):
                        file.write(self._lines(part))
                        self._seat.tick()
        except OSError as error:
            raise ScopeError(f"{name} can't be written: {error.strerror}") from error


def write(team: Team, data: Dataset, model: Fitted, path: str) -> None:
    predictors = team.create(Predictor, data.shares, model)
    with (
        replacing(path) as temporary,
        tempfile.TemporaryDirectory(prefix=".predictions-", dir=temporary.parent) as folder,
    ):
        team.call(predictors, Predictor.write, folder, path)
        with open(temporary, "wb") as file:
            file.write((",".join(header(model)) + "\n").encode())
            for index in range(team.size):
                with open(Path(folder, str(index)), "rb") as part:
                    shutil.copyfileobj(part, file)
                os.remove(part.name)
