"""Text for a person at a terminal, and as JSON."""

import json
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


def figure(value: float) -> str:
    """In six digits. Adding 0 turns −0 into 0."""
    return f"{value + 0:.6g}"


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return "-" if math.isnan(value) else figure(value)
    return f"{value:,}" if type(value) is int else printable(str(value))


def columns(titles: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[str]:
    """The lines of a table. Its first column is set to the left, and the others to the right."""
    cells = [list(map(_cell, row)) for row in (titles, *rows)]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return [
        "  ".join([name.ljust(first), *map(str.rjust, others, widths)]) for name, *others in cells
    ]


def strict(value: Any) -> Any:
    """As JSON can hold it: with None for NaN, and words for keys."""
    if isinstance(value, dict):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(record: dict[str, Any]) -> str:
    return json.dumps(strict(record), allow_nan=False)
