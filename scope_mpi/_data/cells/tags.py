"""Cells that hold several words: a list, or text with a separator. It needs no pyarrow."""

import re
from typing import Any, NamedTuple

import numpy as np

from scope_mpi._data.cells import notation
from scope_mpi._data.cells.notation import NaValues
from scope_mpi._data.cells.scalars import is_missing, spelt
from scope_mpi._data.label_sets import MARK

LISTS = list, tuple, set, frozenset, np.ndarray
# As pandas writes a list, an array, a tuple or a set to CSV, and as JSON has it.
_PLAIN = r"""(?:'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|(-?\d[\d.]*(?![\d.]))|None|nan|null)"""
_ITEM = re.compile(rf"(?s)np\.\w+\({_PLAIN}\)|{_PLAIN}")
_ITEMS = rf"(?:(?:{_ITEM.pattern[4:]})[,\s]*)*"
_BRACKETS = rf"[\[{{]\s*{_ITEMS}[\]}}]", rf"\((?=\)|.*,)\s*{_ITEMS}\)"  # (1999) is no tuple
_WRITTEN = re.compile(rf"(?s)\s*(?:{'|'.join(_BRACKETS)}|(?:frozen)?set\((?:{_BRACKETS[0]})?\))\s*")
_ESCAPE = re.compile(r"(?s)\\(u[0-9a-fA-F]{4}|.)")


def _unescaped(found: re.Match[str]) -> str:
    return chr(int(found[1][1:], 16)) if len(found[1]) > 1 else found[1]


def is_written_list(word: str) -> bool:
    return _WRITTEN.fullmatch(word) is not None


def cut(cell: Any, separator: str, na: NaValues = None) -> list[str]:
    """Its distinct words, in order, spelt as a category's levels are. A missing cell has none."""
    if isinstance(cell, LISTS):
        parts = [x if isinstance(x, str) else spelt(x) for x in cell if not is_missing(x)]
    elif is_missing(cell):
        return []
    elif not isinstance(cell, str):
        parts = [spelt(cell)]
    elif is_written_list(cell):
        items = (_ESCAPE.sub(_unescaped, "".join(x)) for x in _ITEM.findall(cell))
        parts = [x.encode("utf-16", "surrogatepass").decode("utf-16", "replace") for x in items]
    else:
        parts = notation.present(cell, na).split(separator)
    return sorted({notation.level(part.replace(MARK, " "), na, False) for part in parts} - {""})


class Tagged(NamedTuple):
    """A column's tags, one by one, in the order of their rows."""

    rows: np.ndarray
    codes: np.ndarray
    words: Any
    """An Arrow array, in which each has its place `codes`."""
