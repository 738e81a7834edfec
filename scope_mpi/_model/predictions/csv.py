"""Predictions as CSV."""

import csv
import io
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import numpy as np

from scope_mpi._base import outputs
from scope_mpi._kernels import decimals
from scope_mpi._model.fitted import class_numbers
from scope_mpi._model.predictions.columns import Columns, Piece, are_own


def _would_run(text: str) -> bool:
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return is_formula and not re.fullmatch(r"[-+]\d+(\.\d+)?", text)


def cell(text: str) -> str:
    """Users' text as a CSV cell. A leading quote keeps a spreadsheet from running it."""
    text = "'" + text if _would_run(text) else text
    return '"' + text.replace('"', '""') + '"' if any(c in text for c in ',;"\r\n\t') else text


def is_own(path: str) -> bool:
    with suppress(csv.Error):
        text = io.StringIO(outputs.opening(path).decode(errors="replace"), newline="")
        return are_own(next(csv.reader(text), []))
    return False


def write_part(file: IO[bytes], columns: Columns, pieces: Iterator[Piece]) -> int:
    classes = [] if columns.model.classes is None else columns.model.classes.tolist()
    names = [f"{cell(x) if isinstance(x, str) else repr(x)},".encode() for x in classes]
    is_changed, changed = np.array([isinstance(x, str) and _would_run(x) for x in classes]), 0
    for scores, kept, ids in pieces:
        starts = [b""] * len(kept)
        if classes:
            numbers = class_numbers(scores)
            starts = list(map(names.__getitem__, numbers.tolist()))
            changed += int(is_changed[numbers[kept]].sum())
            for row in np.flatnonzero(~kept):
                starts[row] = b","
        if columns.id_name:
            words = list(map(bytes.decode, ids))
            cells = list(map(cell, words))
            changed += sum(
                x != word and _would_run(word) for x, word in zip(cells, words, strict=True)
            )
            starts = [f"{x},".encode() + start for x, start in zip(cells, starts, strict=True)]
        file.write(decimals.lines(starts, columns.numbers(scores), kept))
    return changed


def join(file: IO[bytes], columns: Columns, parts: Iterator[IO[bytes]]) -> None:
    file.write((",".join(map(cell, columns.names)) + "\n").encode())
    for part in parts:
        shutil.copyfileobj(part, file, 1 << 22)
