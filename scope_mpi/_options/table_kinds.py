"""The kinds of value that the options for tables take."""

import codecs
import csv
import io
import numbers
import re
from collections.abc import Iterable, Mapping
from datetime import datetime, timezone
from typing import Any

import webencodings

from scope_mpi._base.errors import InputError
from scope_mpi._options import spelling
from scope_mpi._options.kinds import Kind, Number, Whole, refuse

MOST_BINS = 1000
_LONGEST_FORMULA = 100_000
_A_DAY = datetime(2001, 2, 1, tzinfo=timezone.utc)


def split_names(text: str) -> list[str]:
    """They have commas between them, and quotes around one that has a comma of its own."""
    lines = csv.reader(io.StringIO(text, newline=""), skipinitialspace=True)
    return [word.strip() for line in lines for word in line if word]


def join_names(names: Iterable[str]) -> str:
    csv.writer(text := io.StringIO()).writerow(names)
    return text.getvalue().removesuffix("\r\n")


class Name(Kind):
    """Of a table's column."""

    metavar = "NAME"

    def checked(self, name: str, value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
            refuse(name, "a column's name", value)
        return str(value)


class Split(Kind):
    """A column, and one of its values as text."""

    metavar = "COL=VALUE"

    def checked(self, name: str, value: Any) -> tuple[str, str]:
        parts = value.rpartition("=")[::2] if isinstance(value, str) else value
        parts = sum(parts.items(), ()) if isinstance(parts, dict) else parts
        if not (isinstance(parts, list | tuple) and len(parts) == 2 and "" not in map(str, parts)):
            refuse(name, "a column and a date or a number, as in day=2024-01-31", value)
        return Name().checked(name, parts[0]).strip(), str(parts[1]).strip()


class Names(Kind):
    """On the command line it may be repeated."""

    metavar = "NAMES"

    def from_text(self, name: str, text: str) -> list[str]:
        return split_names(text)

    def checked(self, name: str, value: Any) -> list[Any]:
        return [Name().checked(name, each) for each in _several(value)]


class Label(Name):
    """One column, or several. Only a table's names can tell whether a comma parts two."""

    metavar = "NAMES"

    def checked(self, name: str, value: Any) -> str:
        names = [Name().checked(name, each) for each in _several(value) or [value]]
        return names[0] if len(names) == 1 else join_names(names)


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


class Bins(Names):
    """For each of some columns: how many, or their edges. They are kept as pairs."""

    metavar = "NAME=N|EDGE:EDGE,…"
    _COUNT = Whole(2, MOST_BINS)

    def _from_text(self, name: str, text: str) -> Any:
        if ":" not in text:
            return self._COUNT.from_text(name, text)
        return [Number(signed=True).from_text(name, x) for x in text.split(":") if x.strip()]

    def from_text(self, name: str, text: str) -> list[Any]:
        pairs = (word.rsplit("=", 1) for word in super().from_text(name, text))
        return [[x[0].strip(), self._from_text(name, x[1])] if x[1:] else x[0] for x in pairs]

    def _checked(self, name: str, value: Any) -> int | list[float]:
        if isinstance(value, str) or not isinstance(value, Iterable):
            return self._COUNT.checked(name, value)
        edges = [Number(signed=True).checked(name, edge) + 0.0 for edge in value]
        if not 0 < len(edges) < MOST_BINS or edges != sorted(set(edges)):
            refuse(name, f"1 to {MOST_BINS - 1} edges, in rising order", value)
        return edges

    def checked(self, name: str, value: Any) -> list[Any]:
        pairs = _several(value.items() if isinstance(value, Mapping) else value)
        for each in (each for each in pairs if len(_several(each)) != 2):
            refuse(name, "NAME=N,…" if spelling.is_command() else "a dict of numbers", each)
        return [[Name().checked(name, x), self._checked(name, bins)] for x, bins in pairs]


class FormulaText(Kind):
    """It is read once the table's names are known."""

    metavar = "TEXT"

    def checked(self, name: str, value: Any) -> str:
        if not (isinstance(value, str) and value.strip()):
            refuse(name, "text, such as 'y ~ a + b'", value)
        if len(value) > _LONGEST_FORMULA:
            limit = f"{_LONGEST_FORMULA:,} characters; a point stands for all other columns"
            raise InputError(f"{spelling.of(name)} may have up to {limit}")
        return value.strip()


class Clusters(Names):
    def checked(self, name: str, value: Any) -> list[Any]:
        found = super().checked(name, value)
        if len(set(found)) != len(found) or not 0 < len(found) <= 2:
            refuse(name, "one column, or two different ones", value)
        return found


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
        if is_whole and "%Z" in value:
            raise InputError(f"{spelling.of(name)} can't read a zone's name, %Z; %z reads +0100")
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


class Separator(Delimiter):
    metavar = "CHAR"

    def checked(self, name: str, value: Any) -> str:
        if not isinstance(value, str) or len(value) != 1 or value.isalnum():
            refuse(name, "one sign, such as | or ; or a space", value)
        return value


class TextEncoding(Kind):
    metavar = "NAME"

    @staticmethod
    def named(name: str | None) -> webencodings.Encoding:
        """By its name on the web, or else in Python. None is UTF-8."""
        own = webencodings.lookup(name or "utf-8")
        return own or webencodings.Encoding((found := codecs.lookup(str(name))).name, found)

    def checked(self, name: str, value: Any) -> str:
        try:
            if (found := self.named(value).name) == "utf-8-sig":
                return "utf-8"
            "".encode(self.named(found).codec_info.name)  # a codec such as base64 raises
        except (LookupError, AttributeError, ValueError):
            refuse(name, "an encoding of text, such as windows-1252, gbk or shift_jis", value)
        return found
