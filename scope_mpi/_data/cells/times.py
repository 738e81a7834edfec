"""Times, as whole seconds since 1970. One with a zone is taken in UTC. It needs no pyarrow."""

import functools
import math
import re
from collections.abc import Collection
from contextlib import suppress
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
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
_ENDS_IN_ZONE = re.compile(ENDS_IN_ZONE)
STARTS_AS_ISO = r"^\d{4}[-/][-/\dT :.,]*$"

UNIX_START, UNIX_END = 315_532_800, 4_102_444_800
"""1980 and 2100. Between them a number's size tells its unit, and leaves no doubt that it is no
count, year or day. Nor is it a time in digits: as milliseconds, 202401312359 would be in 1976, and
20240131235959 in 2611. Only ten digits can be either, which `digit_pattern` tells of a column."""
UNIX_TICKS = 1, 10**3, 10**6, 10**9  # in a second
MAY_BE_UNIX = r"^[1-9](\d{8,18}([.,]\d*)?|(\.\d+)?(e\+?|E)\d\d?|\.\d{6,}E\+\d\d)$"
"""A spreadsheet's 1.70675E+12 is not, since it has lost its hours."""
_MAY_BE_UNIX = re.compile(MAY_BE_UNIX, re.ASCII)
_NUMBER = re.compile(r"[-+]?\d+([.,]\d*)?([eE][-+]?\d+)?", re.ASCII)
_IN_DIGITS = "%Y%m", "%Y%m%d", "%y%m%d%H", "%Y%m%d%H", "%y%m%d%H%M", "%Y%m%d%H%M", "%Y%m%d%H%M%S"
_NEARLY_ALL = 0.9  # of a minute or more of Unix seconds, at most 0.6 fit a pattern by chance


@functools.cache
def takes_numbers(pattern: str | None) -> bool:
    """Whether its times look like numbers, as those of %Y%m%d do. Then none is a Unix time."""
    example = datetime(2024, 12, 31, tzinfo=timezone.utc).strftime(pattern or "")
    return _NUMBER.fullmatch(example) is not None


def is_unix(word: str, pattern: str | None) -> bool:
    """Whether it is to be read as one. It may still be out of range."""
    return _MAY_BE_UNIX.match(word) is not None and not takes_numbers(pattern)


def of_unix(numbers: np.ndarray) -> np.ndarray:
    """From 64-bit numbers, each in the unit that its size tells. NaN where it tells none."""
    found = np.full(len(numbers), np.nan)
    for ticks in UNIX_TICKS:
        fits = (numbers >= UNIX_START * ticks) & (numbers < UNIX_END * ticks)
        found[fits] = numbers[fits] // ticks
    return found


def _of_unix_word(word: str) -> float:
    whole = int(Decimal(word.replace(",", ".")))
    fitting = (whole // ticks for ticks in UNIX_TICKS if UNIX_START <= whole // ticks < UNIX_END)
    return float(next(fitting, math.nan))


def _is_written_by(word: str, pattern: str) -> bool:
    """With all its zeros, which `strptime` does not ask for."""
    with suppress(ValueError):
        moment = datetime.strptime(word, pattern)
        return 1900 <= moment.year < 2100 and moment.strftime(pattern) == word
    return False


def digit_pattern(words: Collection[str]) -> str | None:
    """One by which nearly all of these distinct numbers are times, as 2024013123 is."""
    tried = sorted(words)[:: len(words) // 200 + 1]
    for pattern in _IN_DIGITS:
        if sum(_is_written_by(word, pattern) for word in tried) > _NEARLY_ALL * len(tried):
            return pattern
    return None


def of_moment(moment: date) -> float:
    if not isinstance(moment, datetime):
        return float((moment - _EPOCH.date()).days * DAY)
    epoch = _EPOCH if moment.utcoffset() is None else _EPOCH.replace(tzinfo=timezone.utc)
    return float(datetime.__sub__(moment, epoch) // timedelta(seconds=1))


def of_word(word: str, pattern: str | None) -> float:
    """NaN if it is no time. What does not fit the pattern may still be ISO's, or Unix's."""
    if is_unix(word, pattern):
        return _of_unix_word(word)
    if pattern:
        with suppress(ValueError):
            return of_moment(datetime.strptime(word, pattern))
    if parts := _ISO.fullmatch(word):
        year, month, day, *clock, sign, hours, minutes = parts.groups()
        ahead = (3600 * int(hours or 0) + 60 * int(minutes or 0)) * (-1 if sign == "-" else 1)
        hour, minute, second = [int(x or 0) for x in clock]
        with suppress(ValueError):
            local = datetime(int(year), int(month), int(day or 1), hour, minute, second)
            return of_moment(local) - ahead
    return math.nan


def has_zone(word: str, pattern: str | None) -> bool:
    """Of a word that is a time. Under a pattern with a zone, only ISO's times may lack one.

    A Unix time is in UTC.
    """
    is_by_pattern = "%z" in (pattern or "") and not re.search(STARTS_AS_ISO, word)
    return is_by_pattern or is_unix(word, pattern) or _ENDS_IN_ZONE.search(word) is not None


def why_other_zone(word: str, name: str, has_zone: bool) -> str:
    if has_zone and _NUMBER.fullmatch(word):
        return (
            f"{word!r} in column {name!r} is a Unix time, which is in UTC, but the times for "
            "training have no time zone. Give it by the same clock as those, as in 2024-01-31 23:59"
        )
    if has_zone:
        return (
            f"{word!r} in column {name!r} has a time zone, but the times for training have none. "
            "Give it by the same clock as those, with no zone"
        )
    return (
        f"{word!r} in column {name!r} has no time zone, but the times for training have one. "
        "Add its zone, as in 2024-01-31T23:59:00+01:00"
    )


def _why_no_unix_time(word: str) -> str:
    if pattern := digit_pattern([word]):
        return f"as it stands. If its digits are a date's, give {given('date_format', pattern)}"
    if "E+" in word:
        return "as it stands: a spreadsheet has rounded it. Export it with all its digits"
    return (
        "as it stands: a number must be a Unix time from 1980 to 2099, in seconds, milliseconds, "
        "microseconds or nanoseconds. Write any other time as 2024-01-31T23:59:00Z; "
        f"if it means missing, name it in {of('na_values')}"
    )


def why_no_time(word: str, name: str, pattern: str | None) -> str:
    is_number, may_be_unix = _NUMBER.fullmatch(word), not math.isnan(of_word(word, None))
    if is_number and not (may_be_unix or takes_numbers(pattern)):
        return f"{word!r} in column {name!r} is no time {_why_no_unix_time(word)}"
    if pattern:
        more = ". Under a pattern of digits, no number is read as a Unix time"
        cause = f"{word!r} in column {name!r} is no time, by {given('date_format', pattern)}"
        return cause + more * (may_be_unix and takes_numbers(pattern))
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
