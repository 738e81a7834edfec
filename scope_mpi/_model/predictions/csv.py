"""Predictions as CSV."""

import csv
import io
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np

from scope_mpi._base import outputs
from scope_mpi._data.label_sets import SEPARATOR
from scope_mpi._kernels import decimals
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


def _words(columns: Columns, numbers: np.ndarray, kept: np.ndarray) -> tuple[list[bytes], int]:
    """Each row's cells of labels, with their commas; and how many of those had to be changed."""
    labels: Any = columns.labels
    if columns.has_sets:
        schema = columns.model.encoding.schema
        sign = (schema and schema.separator) or SEPARATOR
        labels = [sign.join(str(labels[k]) for k in np.flatnonzero(own)) for own in numbers.T]
        numbers = np.arange(len(kept))[None]
    used, numbers = np.unique(numbers, return_inverse=True)
    labels = np.asarray(labels, object if columns.has_sets else None)[used].tolist()
    numbers = numbers.reshape(-1, len(kept))
    names = np.array(
        [f"{cell(x) if isinstance(x, str) else repr(x)},".encode() for x in labels], object
    )
    is_changed = np.array([isinstance(x, str) and _would_run(x) for x in labels], bool)
    cells = np.add.reduce(np.where(kept, names[numbers], b","))
    return cells.tolist(), int(is_changed[numbers[:, kept]].sum())


def _reasons(names: np.ndarray, values: np.ndarray) -> Iterator[bytes]:
    """The end of each row's line."""
    cells = {name: f",{cell(name)}," for name in set(names.ravel().tolist()) - {None}}
    for row in zip(names.T.tolist(), values.T.tolist(), strict=True):
        pairs = zip(*row, strict=True)
        yield ("".join(",," if x is None else cells[x] + repr(y) for x, y in pairs) + "\n").encode()


def write_part(file: IO[bytes], columns: Columns, pieces: Iterator[Piece]) -> int:
    changed = 0
    for piece in pieces:
        (numbers, amounts), kept, ids = columns.cells(piece), piece.kept, piece.ids
        starts, count = _words(columns, numbers, kept) if len(numbers) else ([b""] * len(kept), 0)
        changed += count
        if columns.id_name:
            words = list(map(bytes.decode, ids))
            cells = list(map(cell, words))
            pairs = zip(cells, words, strict=True)
            changed += sum(x != word and _would_run(word) for x, word in pairs)
            starts = [f"{x},".encode() + start for x, start in zip(cells, starts, strict=True)]
        amounts = np.ascontiguousarray(amounts)
        if not columns.extras.explain:
            file.write(decimals.lines(starts, amounts, kept))
            continue
        middles = decimals.lines([b""] * len(kept), amounts, kept).splitlines()
        file.writelines(map(b"".join, zip(starts, middles, _reasons(*piece.reasons), strict=True)))
    return changed


def join(file: IO[bytes], columns: Columns, parts: Iterator[IO[bytes]]) -> None:
    file.write((",".join(map(cell, columns.names)) + "\n").encode())
    for part in parts:
        shutil.copyfileobj(part, file, 1 << 22)
