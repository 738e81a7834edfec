"""CSV whose special characters follow an escape, as Spark and MySQL write it.

Each such pair is hidden behind two bytes that no text has, so that positions stay as they are.
"""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

CURE = "If \\\" stands for a quote, as it does from Spark, say --escape '\\'"
_MARK = b"\xff"


def _specials(escape: str, delimiter: str) -> list[tuple[bytes, bytes]]:
    """Each character, and what hides it. The escape's own must go first."""
    characters = escape, '"', delimiter, "\r", "\n"
    return [(x.encode(), _MARK + bytes([k])) for k, x in enumerate(characters, start=1)]


def hidden(data: bytes, escape: str | None, delimiter: str) -> bytes:
    for character, mark in (
        _specials(escape, delimiter) if escape and escape.encode() in data else ()
    ):
        data = data.replace(f"{escape}".encode() + character, mark)
    return data


def restored(column: pa.Array, escape: str | None, delimiter: str) -> pa.Array:
    is_marked = escape and _MARK in (column.buffers()[2] or pa.py_buffer(b"")).to_pybytes()
    for character, mark in _specials(str(escape), delimiter) if is_marked else ():
        column = pc.replace_substring(column, mark, character)
    return column


def misread(
    data: bytes, starts: np.ndarray, ends: np.ndarray, delimiter: str, positions: list[int]
) -> np.ndarray:
    """A mask of the records where one of these cells goes on after \\" has closed its quotes."""
    found, edge = np.zeros(len(starts), bool), re.escape(delimiter.encode())
    if b"\\" not in data:
        return found
    cell = re.compile(rb'%s("(?:[^"]|"")*")?([^%s]*)' % (edge, edge))
    quotes = [match.start() for match in re.finditer(rb'\\"+[^%s"\r\n]' % edge, data)]
    for row in np.unique(np.searchsorted(starts, quotes, side="right") - 1).tolist():
        cells = cell.findall(delimiter.encode() + data[starts[row] : ends[row]])
        own = (cells[k] for k in positions if k < len(cells))
        found[row] = any(
            quoted.rstrip(b'"').endswith(b"\\") and rest.strip() for quoted, rest in own
        )
    return found
