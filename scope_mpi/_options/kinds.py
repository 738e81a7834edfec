"""The kinds of value that options take: how each is read from a command line, and checked."""

import csv
import math
import numbers
import os
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timezone
from typing import Any, NoReturn

import numpy as np

from scope_mpi._base import cores
from scope_mpi._base.errors import InputError
from scope_mpi._options import spelling
from scope_mpi._options.durations import parse_duration

MAX_PATH = 1000
AUTO = "auto"
_A_DAY = datetime(2001, 2, 1, tzinfo=timezone.utc)


def refuse(name: str, wanted: str, value: Any) -> NoReturn:
    raise InputError(f"{spelling.of(name)} must be {wanted}, not {value!r}")


class Kind(ABC):
    metavar = "X"
    plain_type: type = str
    """For a caller whose parameters have types, as Spark's do."""

    def from_text(self, name: str, text: str) -> Any:
        """Text that it can't read may stay text, for `checked` to refuse."""
        return text

    @abstractmethod
    def checked(self, name: str, value: Any) -> Any:
        """The value in its one plain form, which `checked` accepts again."""


class Switch(Kind):
    """On the command line it takes no value, and turns its default round."""

    plain_type = bool

    def checked(self, name: str, value: Any) -> bool:
        return bool(value)


class _Numeric(Kind):
    def from_text(self, name: str, text: str) -> Any:
        with suppress(ValueError):
            return self.plain_type(text)
        return text


@dataclass(frozen=True)
class Number(_Numeric):
    positive: bool = False
    signed: bool = False

    plain_type = float

    def checked(self, name: str, value: Any) -> float:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        is_finite = is_number and -math.inf < value < math.inf
        if not (is_finite and (self.signed or (value > 0 if self.positive else value >= 0))):
            sign = "" if self.signed else " > 0" if self.positive else " ≥ 0"
            refuse(name, f"a finite number{sign}", value)
        return float(value)


@dataclass(frozen=True)
class Between(_Numeric):
    low: float
    high: float
    with_ends: bool = False

    plain_type = float

    def checked(self, name: str, value: Any) -> float:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        is_end = is_number and self.with_ends and value in (self.low, self.high)
        if not (is_end or (is_number and self.low < value < self.high)):
            words = "from {:g} to {:g}" if self.with_ends else "above {:g} and below {:g}"
            refuse(name, f"a number {words.format(self.low, self.high)}", value)
        return float(value)


@dataclass(frozen=True)
class Whole(_Numeric):
    lowest: int = 0
    highest: int | None = None

    metavar = "N"
    plain_type = int

    def checked(self, name: str, value: Any) -> int:
        is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if not (is_whole and self.lowest <= value <= (self.highest or 2**63 - 1)):
            floor = "> 0" if self.lowest == 1 else f"≥ {self.lowest}"
            ends = f"from {self.lowest} to {self.highest}" if self.highest else floor
            refuse(name, f"a whole number {ends}", value)
        return int(value)


class ThreadCount(_Numeric):
    metavar = "N"
    plain_type = int

    def checked(self, name: str, value: Any) -> int:
        is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
        if not (is_whole and (value == cores.ALL or 1 <= value <= cores.MAX_THREADS)):
            refuse(name, f"a whole number from 1 to {cores.MAX_THREADS}, or -1 for all", value)
        return int(value)


class Choice(Kind):
    def __init__(self, *choices: str) -> None:
        self.choices, self.metavar = choices, "|".join(choices)

    def checked(self, name: str, value: Any) -> str:
        if value not in self.choices:
            shown = (choice if choice[0].isalnum() else repr(choice) for choice in self.choices)
            refuse(name, f"one of {', '.join(shown)}", value)
        return self.choices[self.choices.index(value)]


@dataclass(frozen=True)
class Numbers(Kind):
    """One number or several, kept as a tuple."""

    each: Number

    metavar = "X[,X…]"
    plain_type = float

    def from_text(self, name: str, text: str) -> Any:
        values = [self.each.from_text(name, word) for word in text.split(",")]
        if re.fullmatch(r"\d+,0\d+", text):
            raise InputError(
                f"{spelling.of(name)} {text} looks like a decimal comma. "
                f"Write a point; or, for a list, {values[0]},{values[1]}"
            )
        return values

    def checked(self, name: str, value: Any) -> tuple[float, ...]:
        values = tuple(value) if np.ndim(value) == 1 else (value,)
        if not 1 <= len(values) <= MAX_PATH:
            raise InputError(f"{spelling.of(name)} takes from 1 to {MAX_PATH} values")
        return tuple(self.each.checked(name, each) for each in values)


class Strengths(Numbers):
    """Of a penalty: numbers, or `AUTO`."""

    metavar = "X[,X…]|auto"

    def from_text(self, name: str, text: str) -> Any:
        return text if text == AUTO else super().from_text(name, text)

    def checked(self, name: str, value: Any) -> Any:
        return AUTO if isinstance(value, str) and value == AUTO else super().checked(name, value)


class ClassWeights(Kind):
    metavar = "balanced|LABEL=W,…"

    def from_text(self, name: str, text: str) -> Any:
        with suppress(ValueError):
            pairs = (pair.rsplit("=", 1) for pair in text.split(","))
            return {label.strip(): float(weight) for label, weight in pairs}
        return text

    def checked(self, name: str, value: Any) -> str | dict[Any, float]:
        if isinstance(value, dict):
            return {label: Number().checked(name, weight) for label, weight in value.items()}
        if not (isinstance(value, str) and value == "balanced"):
            each = "LABEL=W,…" if spelling.is_command() else "a dict from labels to weights"
            refuse(name, f"balanced, or {each}", value)
        return value


@dataclass(frozen=True)
class Duration(Kind):
    """Kept as seconds."""

    positive: bool = True

    metavar = "DURATION"
    plain_type = float

    def checked(self, name: str, value: Any) -> float:
        seconds = parse_duration(value) if isinstance(value, str) else value
        if seconds is None:
            refuse(name, "seconds, or a duration such as 90s, 30m, 2h or 1:30:00", value)
        return Number(self.positive).checked(name, seconds)


class FilePath(Kind):
    metavar = "PATH"

    def checked(self, name: str, value: Any) -> str:
        if not isinstance(value, str | bytes | os.PathLike):
            refuse(name, "a path", value)
        return os.fsdecode(value)


class Name(Kind):
    """Of a table's column."""

    metavar = "NAME"

    def checked(self, name: str, value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
            refuse(name, "a column's name", value)
        return str(value)


class Names(Kind):
    """On the command line it may be repeated."""

    metavar = "NAMES"

    def from_text(self, name: str, text: str) -> list[str]:
        return [word.strip() for word in next(csv.reader([text], skipinitialspace=True)) if word]

    def checked(self, name: str, value: Any) -> list[Any]:
        return [Name().checked(name, each) for each in _several(value)]


def _several(value: Any) -> list[Any]:
    """One alone stands for a list of it."""
    is_one = isinstance(value, str) or not isinstance(value, Iterable)
    return [] if value is None else [value] if is_one else list(value)


class Crosses(Names):
    """Each is two names; or text, which only a table's names can split at the right colon."""

    metavar = "A:B,…"

    def checked(self, name: str, value: Any) -> list[Any]:
        found: list[Any] = []
        for each in _several(value):
            is_text = isinstance(each, str) and ":" in each
            if not (is_text or len(_several(each)) == 2):
                example = "A:B" if spelling.is_command() else "[('A', 'B')]"
                refuse(name, f"pairs of columns, such as {example}", each)
            found.append(each if is_text else super().checked(name, each))
        return found


class Counts(Names):
    """A whole number for each of some columns, kept as pairs."""

    metavar = "NAME=N,…"

    def __init__(self, each: Whole) -> None:
        self._each = each

    def from_text(self, name: str, text: str) -> list[Any]:
        pairs = (word.rsplit("=", 1) for word in super().from_text(name, text))
        return [[x[0].strip(), self._each.from_text(name, x[1])] if x[1:] else x[0] for x in pairs]

    def checked(self, name: str, value: Any) -> list[Any]:
        pairs = _several(value.items() if isinstance(value, Mapping) else value)
        for each in (each for each in pairs if len(_several(each)) != 2):
            refuse(name, "NAME=N,…" if spelling.is_command() else "a dict of numbers", each)
        return [[Name().checked(name, x), self._each.checked(name, n)] for x, n in pairs]


class Words(Names):
    metavar = "LIST"

    def checked(self, name: str, value: Any) -> list[str]:
        return sorted({str(word).strip() for word in _several(value)} - {""})


class DateFormat(Kind):
    metavar = "FORMAT"

    def checked(self, name: str, value: Any) -> str:
        try:
            is_whole = datetime.strptime(_A_DAY.strftime(value), value).date() == _A_DAY.date()
        except (TypeError, ValueError, re.error):
            is_whole = False
        if not is_whole:
            refuse(name, "a pattern with a year and a month, such as %d/%m/%Y %H:%M", value)
        return value


class Delimiter(Kind):
    metavar = "SIGN"
    wanted = "tab, or one sign such as ; or |"

    def from_text(self, name: str, text: str) -> str:
        return "\t" if text.lower() in ("tab", "\\t") else text

    def checked(self, name: str, value: Any) -> str:
        is_one = isinstance(value, str) and len(value) == 1 and value.isascii()
        if not is_one or value.isalnum() or value in '"\r\n.':
            refuse(name, self.wanted, value)
        return value


class Escape(Delimiter):
    metavar = "CHAR"
    wanted = "one sign other than a quote, such as a backslash"
