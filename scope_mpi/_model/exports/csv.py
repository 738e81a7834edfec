"""The coefficients as a table: the intercept, then one row for each column of the input."""

import itertools

import numpy as np

from scope_mpi._base import storage
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.predictions.csv import cell

_FEW = 1000  # rows


def write(model: Fitted, path: str, non_zeros: bool = False) -> list[str]:
    labels = [] if model.classes is None else model.classes.tolist()
    titles = [f"coefficient_{name}" for name in model.output_names] or ["coefficient"]
    model = model.in_order() if non_zeros else model.widened()
    is_used = model.coef.any(axis=0)
    used = np.flatnonzero(is_used) if non_zeros else None
    own = (
        model.encoding.names(model.width)
        if used is None
        else model.encoding.names_of(model.width, model.numbers(used).tolist())
    )
    names = itertools.chain(["(intercept)"], own)
    rows = itertools.chain([model.intercept], model.coef.T if used is None else model.coef.T[used])
    with (
        storage.replacing(path) as temporary,
        open(temporary, "w", encoding="utf-8", newline="") as file,
    ):
        file.write(",".join(["feature", *map(cell, titles)]) + "\n")
        for name, row in zip(names, rows, strict=True):
            file.write(",".join([cell(name), *map(repr, row.tolist())]) + "\n")
    notes = []
    if not non_zeros and (zeros := model.width - int(is_used.sum())) > max(model.width // 2, _FEW):
        notes.append(f"{zeros:,} of the rows hold only zeros; --non-zeros leaves them out")
    if model.normalize_rows:
        notes.append("these coefficients are for rows that have been scaled to length 1")
    if caveat := model.loss.link.caveat:
        notes.append(caveat)
    if len(labels) == 2 and labels not in ([0, 1], [-1, 1]):
        notes.append(f"a positive score means {labels[1]!r}, and a negative one {labels[0]!r}")
    return notes
