"""Text for a person at a terminal."""

import math
import re
from collections.abc import Sequence
from typing import Any


def natural(text: str) -> str:
    """A key that sorts as people count: day_2 before day_10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text)


def printable(text: str) -> str:
    """Users' text, with line breaks and a terminal's control codes spelt out."""
    return text if text.isprintable() else repr(text)[1:-1]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else f"{value:.6g}"
    return f"{value:,}" if type(value) is int else printable(str(value))


def columns(titles: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """The lines of a table. Its first column is set to the left, and the others to the right."""
    cells = [list(map(_cell, row)) for row in (titles, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, others, widths)]) for name, *others in cells
    ]
