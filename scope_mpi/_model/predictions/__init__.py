"""Writing predictions: each Worker writes its own rows to a part, and the Master joins those."""

import os
from collections.abc import Iterator
from typing import IO

from scope_mpi._base import outputs, storage
from scope_mpi._base.errors import ScopeError, needing
from scope_mpi._comm.team import Served, Team, WorkerContext
from scope_mpi._data.load.loader import Dataset, Share
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.predictions import csv
from scope_mpi._model.predictions.columns import Columns, Format, Piece

_CELLS = 1 << 17  # formatted at a time


def _format(path: str) -> Format:
    if not path.lower().endswith(".parquet"):
        return csv
    with needing("tables", f"--out {path}"):
        from scope_mpi._model.predictions import parquet
    return parquet


def output(path: str) -> outputs.Output:
    return outputs.Output("--out", path, outputs.Kind("file of predictions", _format(path).is_own))


class Predictor(Served):
    def __init__(self, context: WorkerContext, share: Share, model: Fitted) -> None:
        self._context, self._share, self._model = context, share, model

    def _pieces(self) -> Iterator[Piece]:
        step = _CELLS // len(self._model.coef)
        for piece, scores in (
            x for batch in self._share.sweep() for x in self._model.scored(batch)
        ):
            kept = piece.kept
            for rows in (slice(start, start + step) for start in range(0, len(piece), step)):
                ids = [b""] * len(kept[rows]) if piece.ids is None else piece.ids[rows].tolist()
                yield Piece(scores[:, rows], kept[rows], ids)
                self._context.tick()

    def write(
        self, folder: str, path: str, id_name: str | None, id_type: str, top: int | None
    ) -> int:
        """Returns how many cells had to be changed, so that no spreadsheet runs them."""
        part = os.path.join(folder, str(self._context.index))
        columns = Columns(self._model, id_name, id_type, top)
        try:
            with storage.replacing(part) as temporary, open(temporary, "wb") as file:
                return _format(path).write_part(file, columns, self._pieces())
        except ScopeError as error:
            raise type(error)(str(error).replace(part, path)) from None


def _parts(folder: str, count: int) -> Iterator[IO[bytes]]:
    store = storage.of(folder)
    for path in (os.path.join(folder, str(index)) for index in range(count)):
        with store.opened(path) as part:
            yield part
        store.remove(path)


def write(team: Team, data: Dataset, model: Fitted, path: str, top: int | None) -> list[str]:
    """Returns warnings."""
    predictors = team.create(Predictor, data.shares, model)
    shape = data.layout.id_name, data.layout.id_type, top
    with storage.replacing(path) as temporary, storage.of(path).scratch_folder(path) as folder:
        changed = sum(team.gather(predictors, Predictor.write, folder, path, *shape))
        with open(temporary, "wb") as file:
            _format(path).join(file, Columns(model, *shape), _parts(folder, team.size))
    said = (
        f"{changed:,} id(s) or class(es) start with =, +, - or @, and have gained a ' so that no "
        "spreadsheet runs them. To have them exactly as they came, give --out FILE.parquet"
    )
    return [said] if changed else []
