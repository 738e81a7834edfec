"""A spreadsheet's last row that adds up the others, and so is no example."""

import re
from collections.abc import Iterable

import numpy as np

from scope_mpi._data.cells import arrow
from scope_mpi._data.read.tables.csv.syntax import END, START, Syntax
from scope_mpi._data.source import Head

_SAYS_TOTAL = re.compile(
    r"\b(sub)?tota(l|ls|le|al|ux)\b|\bsum(me|ma|a)?\b|\b(ins)?gesamt|\b(somme|som|all|overall|"
    r"ergebnis|razem|celkem|toplam|yhteensä|итого|всего)\b|合计|合計|总计|總計|総計|합계|σ",
    re.IGNORECASE,
)
_ROUNDING = 1e-3  # of a total, whose parts a spreadsheet has rounded each by itself
_FEWEST_UNNAMED = 10  # terms, in all columns, of a total that no word announces


def may_be_total(line: bytes, head: Head) -> bool:
    """By its words, or since its first cell is empty."""
    return line.startswith(head.delimiter.encode()) or bool(_SAYS_TOTAL.search(line.decode()))


def _numbers(data: bytes, records: np.ndarray, syntax: Syntax, head: Head) -> np.ndarray:
    """Columns × rows, with 0 for a cell that has none."""
    cells = syntax.cells(data, records, head.stored)
    return np.nan_to_num(arrow.numbers(cells, head).values).reshape(head.stored, -1)


def is_total(
    line: bytes, pieces: Iterable[tuple[bytes, np.ndarray]], syntax: Syntax, head: Head
) -> bool:
    """`pieces` are the whole file, with their records. The pass ends once it can't be one.

    Where a word says so, half of its numbers must be sums, since some may be means. Else all must.
    """
    own = _numbers(line, syntax.records(line), syntax, head)[:, 0]
    is_said, is_filled = bool(_SAYS_TOTAL.search(line.decode())), own != 0
    needed = max(is_filled.sum() / (2 if is_said else 1), 1)
    sums, terms, has_negatives, last = -own, -1 * is_filled, np.zeros(len(own), bool), b""
    for data, records in (piece for piece in pieces if piece[1].shape[1]):
        values = _numbers(data, records, syntax, head)
        last = data[records[START, -1] : records[END, -1]]
        sums, terms = sums + values.sum(axis=1), terms + np.count_nonzero(values, axis=1)
        has_negatives |= (values < 0).any(axis=1)
        if (is_filled & (has_negatives | (sums <= 2 * own))).sum() < needed:
            return False
    is_sum = is_filled & (terms > 1) & np.isclose(sums, own, _ROUNDING, 0)
    is_sure = is_said or terms[is_sum].sum() >= _FEWEST_UNNAMED
    return last == line and is_sum.sum() >= needed and is_sure
