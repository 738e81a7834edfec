"""The kinds of value that options take: how each is read from a command line, and checked."""

import math
import numbers
import os
import re
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from scope_mpi._base import cores
from scope_mpi._base.errors import InputError
from scope_mpi._options import spelling
from scope_mpi._options.durations import parse_duration

MAX_PATH = 1000
AUTO = "auto"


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
    may_be_infinite: bool = False

    plain_type = float

    def checked(self, name: str, value: Any) -> float:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        is_in_range = is_number and -math.inf < value and (value < math.inf or self.may_be_infinite)
        if not (is_in_range and (self.signed or (value > 0 if self.positive else value >= 0))):
            sign = "" if self.signed else " > 0" if self.positive else " ≥ 0"
            refuse(name, f"a {'finite ' * (not self.may_be_infinite)}number{sign}", value)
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


class Choices(Kind):
    """One of some words or several, kept as a tuple. Text has commas between them."""

    metavar = "NAME[,NAME…]"

    def __init__(self, *choices: str) -> None:
        self._each = Choice(*choices)

    def checked(self, name: str, value: Any) -> tuple[str, ...]:
        words = [word.strip() for word in value.split(",")] if isinstance(value, str) else value
        if not isinstance(words, list | tuple | set | frozenset) or not words:
            refuse(name, f"some of {', '.join(self._each.choices)}", value)
        given = {self._each.checked(name, word) for word in words}
        return tuple(word for word in self._each.choices if word in given)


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
