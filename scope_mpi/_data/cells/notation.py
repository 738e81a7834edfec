"""One cell's number or word, as people and spreadsheets write them. It needs no pyarrow."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from scope_mpi._data.source import Head
from scope_mpi._options.spelling import given, if_command, of

NaValues = Sequence[str] | None
MISSING = "", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "?", "\\n"
BLANKS = " \t\r\n\x1a\xa0\u2007\u202f\u200b\ufeff"
MAY_DIFFER = r'^-?\d+[.,]0*$|^\d{4}-\d\d-\d\d.|^(?i:true|false)$|^"|[^ -~]'
"""From its `canonical` form."""
_MAY_DIFFER = re.compile(MAY_DIFFER, re.ASCII)
_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(:\d\d)?(?:(\.\d*[1-9])0*|\.0*)?(?:Z|\+00:?00)?"
)
_DRESSED = re.compile(
    r"""(?:'|=?")? (?P<bracket>\()? (?P<sign>[-+−]?) (?:[$€£¥]\s?)? (?P<late_sign>[-−]?)
    (?P<body>[0-9.,](?:[0-9.,\s'’]*[0-9.,])?) (?:[eE](?P<power>[-+]?[0-9]{1,9}))?
    (?P<last_sign>(?<=\d)-)? (?:\s?(?P<unit>[%$€£¥]))? (?(bracket)\)) "?""",
    re.VERBOSE,
)
_BODIES = {  # by the decimal mark; India puts commas between pairs of digits
    ".": re.compile(r"(\d*|[1-9]\d{0,2}(?:[,\s'’]\d{2,3})*[,\s'’]\d{3})(?:\.(\d*))?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}(?:[.\s'’]\d{3})+)(?:,(\d*))?"),
}
_BYTE = r"(1\d\d|2[0-4]\d|25[0-5])"
_IP_ADDRESS = re.compile(rf"([1-9]\d?|{_BYTE})(\.{_BYTE}){{3}}")
_CONTINENTAL = re.compile(r"€|[$£¥]\)?$")  # as those write money who put points between thousands
SIGNS = "%$€£¥"
FLAGS = {"true": 1.0, "false": 0.0}


def readings(word: str) -> dict[str, float]:
    """The word's value under each decimal mark that makes it a number. 10.100.200.100 is none."""
    return {} if _IP_ADDRESS.fullmatch(word) else _readings(word)


def sign(word: str) -> str:
    """A number's currency or %, if it has one."""
    return next((x for x in SIGNS if x in word), "")


def _readings(word: str) -> dict[str, float]:
    if (flag := FLAGS.get(word.lower())) is not None:
        return {".": flag, ",": flag}
    found, parts = {}, _DRESSED.fullmatch(word) if len(word) < 1000 else None
    if parts is None or (parts["last_sign"] and parts["body"].isdecimal()):  # 65- may be an age
        return {}
    signs = [x for x in parts.group("bracket", "sign", "late_sign", "last_sign") if x]
    power = int(parts["power"] or 0) - 2 * (parts["unit"] == "%")
    for mark, pattern in _BODIES.items() if len(signs) < 2 else ():
        body = pattern.fullmatch(parts["body"])
        if body and (body[1] or body[2]):
            size = float(f"{re.sub(r'[^0-9]', '', body[1])}.{body[2] or ''}e{power}")
            found[mark] = size if signs in ([], ["+"]) else -size
    return found


def decimal_mark(words: list[str]) -> str | None:
    """The mark, if some words need it and none needs the other."""
    marks = {mark for found in map(readings, words) if len(found) == 1 for mark in found}
    return marks.pop() if len(marks) == 1 else None


def value(word: str, head: Head) -> float:
    """NaN if it is no number, or may be either of two.

    Where the mark is not known, typed strings have points, as programs write them. CSV may have
    either. 1.234 is taken at its face only if the head trusts points, and never as 1.234 €.
    """
    if head.decimal:
        return _readings(word).get(head.decimal, math.nan)
    found = readings(word)
    if len(set(found.values())) < 2:
        return found.get(".", found.get(",", math.nan) if head.delimiter else math.nan)
    is_doubted = _CONTINENTAL.search(word) or (head.delimiter and "," in word)
    return found["."] if head.trusts_points and not is_doubted else math.nan


def why_no_number(word: str, name: str) -> str:
    found = readings(word)
    if len(found) == 2:
        cause = f"may be {found['.']:g} or {found[',']:g}"
        cure = if_command("; say --decimal . or --decimal ,") or "; give it as a number"
    elif found:
        cause, cure = "has another decimal mark than the rest", if_command("; see --decimal")
    else:
        cause = "is not a number"
        cure = (
            f". Mend it, or use {of('skip_bad_rows')}; if it means missing, name it in "
            f"{of('na_values')}; if the column holds categories, name that in {of('categorical')}"
        )
    return f"{word!r} in column {name!r} {cause}{cure}"


def why_no_duration(name: str) -> str:
    return f"{name!r} holds durations, and held plain numbers in training; give it in their unit"


def cure_for_missing(purpose: str, may_fill: bool) -> str:
    cure = f"; use {given('missing', 'skip')}" + f", or {given('missing', 'mean')}" * may_fill
    return if_command(cure) if purpose == "predict" else cure


def present(word: str, na: NaValues) -> str:
    """Trimmed; or "", if it says that the value is missing."""
    word = word.strip(BLANKS)
    return "" if (word.lower() in MISSING if na is None else word in na) else word


def missing_numbers(na: NaValues) -> list[float]:
    """Such as −999.9; and what float32 makes of each."""
    exact = [found["."] for found in map(readings, na or ()) if "." in found]
    return sorted({*exact, *(float(np.float32(x)) for x in exact if 1e-37 < abs(x) < 3e38)})


def is_mark(word: str, marks: Sequence[float]) -> bool:
    """Whether it is one of the `missing_numbers`, however it is written."""
    return bool(marks) and readings(word).get(".") in marks


def canonical(word: str) -> str:
    word = unicodedata.normalize("NFC", word).replace("\xa0", " ").replace("\r\n", "\n")
    word = word[1:-1] if len(word) > 1 and word[0] == word[-1] == '"' else word
    if time := _TIME.fullmatch(word):
        clock = f" {time[2]}{time[3] or ':00'}{time[4] or ''}"
        return time[1] + clock * (clock != " 00:00:00")
    if whole := re.fullmatch(r"(-?\d+)[.,]0+", word):
        return whole[1]
    return word.lower() if word.lower() in FLAGS else word


def level(word: str, na: NaValues, is_verbatim: bool | None) -> str:
    """What `arrow.words` makes of one string, with `keeps_na`."""
    if is_verbatim:
        return "" if na and word in na else word
    word = present(word, na or ())
    word = canonical(word) if _MAY_DIFFER.search(word) else word
    return "" if na and word in na else word


def levels(words: Sequence[str], na: NaValues, is_verbatim: bool | None) -> Sequence[str]:
    """The `level` of each. Most are their own, which is quick to tell of an id or of a name."""
    found = {
        x: level(x, na, is_verbatim)
        for x in set(words)
        if not (
            x.isascii()
            and (x.isalnum() or (x[:1].isalpha() and x[-1].isalnum() and x.isprintable()))
        )
        or x.lower() in FLAGS
        or (na and x in na)
    }
    return [found.get(word, word) for word in words] if found else words
