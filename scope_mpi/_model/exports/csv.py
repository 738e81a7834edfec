"""The coefficients as a table: the intercept, then one row for each column of the input."""

import itertools

from scope_mpi._base.files import check_writable, replacing
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.predictions import cell


def write(model: Fitted, path: str) -> list[str]:
    check_writable(path, "--out")
    labels = [] if model.classes is None else model.classes.tolist()
    titles = [f"coefficient_{label}" for label in labels] if len(labels) > 2 else ["coefficient"]
    names = itertools.chain(["(intercept)"], model.encoding.names(model.width))
    rows = itertools.chain([model.intercept], model.coef.T)
    with replacing(path) as temporary, open(temporary, "w", encoding="utf-8", newline="") as file:
        file.write(",".join(["feature", *map(cell, titles)]) + "\n")
        for name, row in zip(names, rows, strict=True):
            file.write(",".join([cell(name), *map(repr, row.tolist())]) + "\n")
    notes = []
    if model.normalize_rows:
        notes.append("these coefficients are for rows that have been scaled to length 1")
    if caveat := model.loss.link.caveat:
        notes.append(caveat)
    if len(labels) == 2 and labels not in ([0, 1], [-1, 1]):
        notes.append(f"a positive score means {labels[1]!r}, and a negative one {labels[0]!r}")
    return notes
