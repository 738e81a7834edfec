"""Writing predictions: each Worker writes its own rows to a part, and the Master joins those."""

import os
from collections.abc import Iterator
from typing import IO

import numpy as np

from scope_mpi._base import outputs, storage
from scope_mpi._base.errors import ScopeError, needing
from scope_mpi._comm.team import Served, Team, WorkerContext
from scope_mpi._data.load.loader import Dataset, Share
from scope_mpi._model.explanation import Explainer, has_parts
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.hazards import Hazards
from scope_mpi._model.predictions import csv
from scope_mpi._model.predictions.columns import Columns, Extras, Format, Piece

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

    def _pieces(self, extras: Extras) -> Iterator[Piece]:
        model, schema, times = self._model, self._model.encoding.schema, np.array(extras.times)
        split = (
            {x.name for x in schema.features if has_parts(x)} if schema and extras.explain else ()
        )
        explainer = Explainer(model, extras.is_apart, split) if extras.explain else None
        hazards = Hazards(model) if len(times) else None
        step = _CELLS // (len(model.coef) + len(times)) or 1
        for piece in (x for batch in self._share.sweep() for x in batch.pieces(step)):
            scores, kept = model.scores(explainer.folded(piece) if explainer else piece), piece.kept
            ids = [b""] * len(kept) if piece.ids is None else piece.ids.tolist()
            survival = hazards.survival(piece, scores[0], times) if hazards else scores[:0]
            reasons = (
                explainer.largest(piece, scores, extras.explain) if explainer else (scores[:0],) * 2
            )
            yield Piece(scores, kept, ids, survival, (reasons[0], reasons[1]))
            self._context.tick()

    def write(
        self, folder: str, path: str, id_name: str | None, id_type: str, extras: Extras
    ) -> int:
        """Returns how many cells had to be changed, so that no spreadsheet runs them."""
        part = os.path.join(folder, str(self._context.index))
        columns = Columns(self._model, id_name, id_type, extras)
        try:
            with storage.replacing(part) as temporary, open(temporary, "wb") as file:
                return _format(path).write_part(file, columns, self._pieces(extras))
        except ScopeError as error:
            raise type(error)(str(error).replace(part, path)) from None


def _parts(folder: str, count: int) -> Iterator[IO[bytes]]:
    store = storage.of(folder)
    for path in (os.path.join(folder, str(index)) for index in range(count)):
        with store.opened(path) as part:
            yield part
        store.remove(path)


def write(team: Team, data: Dataset, model: Fitted, path: str, extras: Extras) -> list[str]:
    """Returns warnings."""
    predictors = team.create(Predictor, data.shares, model)
    shape = data.layout.id_name, data.layout.id_type, extras
    with storage.replacing(path) as temporary, storage.of(path).scratch_folder(path) as folder:
        changed = sum(team.gather(predictors, Predictor.write, folder, path, *shape))
        with open(temporary, "wb") as file:
            _format(path).join(file, Columns(model, *shape), _parts(folder, team.size))
    said = (
        f"{changed:,} id(s) or class(es) start with =, +, - or @, and have gained a ' so that no "
        "spreadsheet runs them. To have them exactly as they came, give --out FILE.parquet"
    )
    return [said] if changed else []
