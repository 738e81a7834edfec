"""Writing predictions: each Worker formats its own rows, and the Master joins the parts."""

import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from scope_mpi._base.errors import ScopeError
from scope_mpi._base.files import replacing, scratch_folder
from scope_mpi._comm.team import Served, Team, WorkerContext
from scope_mpi._data.load.loader import Dataset, Share
from scope_mpi._data.rows import Batch
from scope_mpi._kernels import decimals
from scope_mpi._model.fitted import Fitted, class_numbers

_CELLS = 1 << 17  # formatted at a time


def cell(text: str) -> str:
    """Users' text as a CSV cell. A leading quote keeps a spreadsheet from running it."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    if is_formula and not re.fullmatch(r"[-+]\d+(\.\d+)?", text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',;"\r\n\t') else text


def header(model: Fitted) -> list[str]:
    kinds = ["score", *["probability"] * model.loss.has_probabilities]
    if model.classes is not None and len(model.classes) > 2:
        kinds = [cell(f"{kind}_{label}") for kind in kinds for label in model.classes.tolist()]
    return ["prediction", *kinds]


class Predictor(Served):
    def __init__(self, context: WorkerContext, share: Share, model: Fitted) -> None:
        self._context, self._share, self._model = context, share, model
        classes = [] if model.classes is None else model.classes.tolist()
        self._names = [f"{cell(x) if isinstance(x, str) else repr(x)},".encode() for x in classes]

    def _lines(self, scores: np.ndarray, kept: np.ndarray, ids: list[bytes] | None) -> bytearray:
        model, numbers = self._model, [scores]
        if model.loss.has_probabilities:
            numbers.append(model.loss.link.inverse(scores)[-len(scores) :])
        if model.classes is None:
            numbers.insert(0, model.predictions(scores)[None])
            starts = [b""] * len(kept)
        else:
            starts = list(map(self._names.__getitem__, class_numbers(scores).tolist()))
            for row in np.flatnonzero(~kept):
                starts[row] = b","
        if ids is not None:
            cells = (f"{cell(x.decode())},".encode() for x in ids)
            starts = [x + start for x, start in zip(cells, starts, strict=True)]
        return decimals.lines(starts, np.concatenate(numbers), kept)

    def _pieces(self, batch: Batch, has_ids: bool) -> Iterator[bytearray]:
        step, ids = _CELLS // len(self._model.coef), None
        for piece, scores in self._model.scored(batch):
            kept = piece.kept
            for rows in (slice(start, start + step) for start in range(0, len(piece), step)):
                if has_ids:
                    ids = [b""] * len(kept[rows]) if piece.ids is None else piece.ids[rows].tolist()
                yield self._lines(scores[:, rows], kept[rows], ids)

    def write(self, folder: str, name: str, has_ids: bool) -> None:
        try:
            with open(Path(folder, str(self._context.index)), "wb") as file:
                for batch in self._share.sweep():
                    for piece in self._pieces(batch, has_ids):
                        file.write(piece)
                        self._context.tick()
        except OSError as error:
            raise ScopeError(f"{name} can't be written: {error.strerror}") from error


def write(team: Team, data: Dataset, model: Fitted, path: str) -> None:
    predictors = team.create(Predictor, data.shares, model)
    ids = [cell(data.layout.id_name)] if data.layout.id_name else []
    with replacing(path) as temporary, scratch_folder(path) as folder:
        team.call(predictors, Predictor.write, str(folder), path, bool(ids))
        with open(temporary, "wb") as file:
            file.write((",".join(ids + header(model)) + "\n").encode())
            for index in range(team.size):
                with open(Path(folder, str(index)), "rb") as part:
                    shutil.copyfileobj(part, file)
                os.remove(part.name)
