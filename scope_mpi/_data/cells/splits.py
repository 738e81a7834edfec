"""The value at which `validate_after` parts the rows: a number, or a time."""

import math
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

from scope_mpi._base.errors import InputError
from scope_mpi._data.cells import times
from scope_mpi._data.options import ReadOptions
from scope_mpi._options import spelling
from scope_mpi._options.table_kinds import Split


def _number(value: str) -> float:
    with suppress(ValueError):
        return float(value)
    return math.nan


def point(value: str) -> float:
    """A time is in seconds."""
    if math.isfinite(found := _number(value)) or math.isfinite(found := times.of_word(value, None)):
        return found
    raise InputError(
        f"{spelling.of('validate_after')} needs a number, or a time such as 2024-01-31 or "
        f"2024-01-31T23:59:00, and {value!r} is neither"
    )


def as_time(value: str) -> str | None:
    """How to write a number whose digits are those of a time, as 20240108's are."""
    if not (pattern := times.digit_pattern([value])):
        return None
    return datetime.strptime(value, pattern).isoformat().removesuffix("T00:00:00")


def not_a_time(options: ReadOptions) -> InputError:
    """For a number that is to part a column of times."""
    value = options.split_value
    return InputError(
        f"{spelling.of('validate_after')} has the number {value}, but {options.validate_after!r} "
        f"holds times; write it as {as_time(value) or 'a time, such as 2024-01-31'}"
    )


def reading(options: ReadOptions, given: Any) -> ReadOptions:
    """The options, with the column that the setting `validate_after` names, if it is given."""
    if given is None:
        return options
    column, value = Split().checked("validate_after", given)
    return replace(
        options,
        validate_after=column,
        split_value=value,
        splits_by_time=point(value) != _number(value),
    )
