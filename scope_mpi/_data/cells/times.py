"""Times, as whole seconds since 1970. One with a zone is taken in UTC. It needs no pyarrow."""

import math
import re
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from typing import Any

import numpy as np

from scope_mpi._options.spelling import given, of

DAY = 86400
YEAR = 365.2425 * DAY
DAYS_OF_400_YEARS = 146_097  # after which the calendar repeats
_EPOCH = datetime(1970, 1, 1)
_ISO = re.compile(
    r"""(\d{4})[-/](\d\d?)(?:[-/](\d\d?)
    (?:[T\ ]\ ?(\d\d?)(?::(\d\d)(?::(\d\d)(?:[.,]\d+)?)?)?
    \ ?(?:Z|UTC|([-+])(\d\d)(?::?(\d\d))?)?)?)?""",
    re.VERBOSE | re.ASCII,
)
ENDS_IN_ZONE = r"\d[T ] ?\d[\d:.,]* ?(Z|UTC|[-+]\d\d(:?\d\d)?)$"
STARTS_AS_ISO = r"^\d{4}[-/][-/\dT :.,]*$"


def of_moment(moment: date) -> float:
    if not isinstance(moment, datetime):
        return float((moment - _EPOCH.date()).days * DAY)
    epoch = _EPOCH if moment.utcoffset() is None else _EPOCH.replace(tzinfo=timezone.utc)
    return float(datetime.__sub__(moment, epoch) // timedelta(seconds=1))


def of_word(word: str, pattern: str | None) -> float:
    """NaN if it is no time. What does not fit the pattern may still be ISO's."""
    if pattern:
        with suppress(ValueError):
            return of_moment(datetime.strptime(word, pattern))
    if parts := _ISO.fullmatch(word):
        year, month, day, *clock, sign, hours, minutes = parts.groups()
        ahead = (3600 * int(hours or 0) + 60 * int(minutes or 0)) * (-1 if sign == "-" else 1)
        hour, minute, second = (int(x or 0) for x in clock)
        with suppress(ValueError):
            local = datetime(int(year), int(month), int(day or 1), hour, minute, second)
            return of_moment(local) - ahead
    return math.nan


def has_zone(word: str, pattern: str | None) -> bool:
    """Of a word that is a time. Under a pattern with a zone, only ISO's times may lack one."""
    is_by_pattern = "%z" in (pattern or "") and not re.search(STARTS_AS_ISO, word)
    return is_by_pattern or re.search(ENDS_IN_ZONE, word) is not None


def why_other_zone(word: str, name: str, has_zone: bool) -> str:
    if has_zone:
        return (
            f"{word!r} in column {name!r} has a time zone, but the times for training have none. "
            "Give it by the same clock as those, with no zone"
        )
    return (
        f"{word!r} in column {name!r} has no time zone, but the times for training have one. "
        "Add its zone, as in 2024-01-31T23:59:00+01:00"
    )


def why_no_time(word: str, name: str, pattern: str | None) -> str:
    if pattern:
        return f"{word!r} in column {name!r} is no time, by {given('date_format', pattern)}"
    return (
        f"{word!r} in column {name!r} is no time such as 2024-01-31 or 2024-01-31 23:59:00. "
        f"Give another form in {of('date_format')}, such as %d/%m/%Y or %m/%d/%Y; "
        f"if it means missing, name it in {of('na_values')}"
    )


def place(part: str, seconds: Any) -> Any:
    """Among the levels of `schema.CALENDAR`, for an int or an array of int64."""
    if part == "hour":
        return seconds // 3600 % 24
    days = seconds // DAY
    if part == "weekday":
        return (days + 3) % 7  # 1970 began on a Thursday
    if isinstance(days, int):
        return date.fromordinal(_EPOCH.toordinal() + days % DAYS_OF_400_YEARS).month - 1
    return days.astype("M8[D]").astype("M8[M]").astype(np.int64) % 12
