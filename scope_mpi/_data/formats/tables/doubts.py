"""Warnings of columns that are likely to be meant otherwise than they are read."""

import re

from scope_mpi._base.errors import InputError
from scope_mpi._data.formats.tables.sampling import Evidence
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import NUMBER
from scope_mpi._data.source import Notes
from scope_mpi._options.spelling import of

_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ](\d\d?|[A-Za-z]{3})[-/. ]\d{4}"
    r"|\d\d?/\d\d?/\d\d)([T ]|$)"
)
_PADDED = re.compile(r"0\d")
_FEWEST = 8  # distinct words, that can show what a column is
_SENTENCE = 3  # spaces, on average
_DISTINCT = 0.8  # of the cells


def of_numbers(name: str, seen: Evidence, options: ReadOptions, notes: Notes) -> None:
    """For a column that is taken for numbers. One that has none at all is refused."""
    if seen.has_rows and not seen.is_filled and options.missing != "count":
        cure = f"; name it in {of('ignore')}"
        if not seen.is_unread:
            raise InputError(f"the column {name!r} has no values{cure}")
        notes.warnings[f"empty {name}"] = (
            f"the column {name!r} has no values in its first rows{cure}"
        )
    padded = next(filter(_PADDED.match, seen.numbers), None)
    if padded or (seen.is_string and seen.numbers and seen.kind == NUMBER):
        notes.warnings[f"strings {name}"] = (
            f"the column {name!r} has strings such as {padded or next(iter(seen.numbers))!r:.40}, "
            f"which are read as numbers. If they are codes, name it in {of('categorical')}"
        )


def _likely_kind(seen: Evidence) -> str | None:
    words, count = seen.words, sum(seen.words.values())
    if seen.is_time or 2 * sum(_DATE.match(word) is not None for word in words) > len(words):
        return f"dates. For their trend, month, weekday and hour, name it in {of('dates')}"
    if len(words) >= _FEWEST:
        spaces = sum(word.count(" ") for word in words) / len(words)
        if spaces >= _SENTENCE and 20 * len(words) > count:
            return f"sentences. To learn from their words, name it in {of('text')}"
        if len(words) > _DISTINCT * count:
            others = f", or in {of('text')} for its words" * (spaces >= 1)
            return (
                "another value in nearly every row. If they are ids, "
                f"name it in {of('id')} or {of('ignore')}{others}"
            )
    return None


def of_categories(name: str, seen: Evidence, notes: Notes) -> None:
    """For a column that is taken for categories, though no option says so."""
    if kind := _likely_kind(seen):
        notes.warnings[f"kind {name}"] = (
            f"the column {name!r} is taken for categories, but it has {kind}; "
            f"{of('categorical')} keeps it as it is"
        )
    elif (
        seen.words
        and not seen.is_coded
        and 4 * sum(seen.numbers.values()) > sum(seen.words.values())
    ):
        notes.warnings[f"mixed {name}"] = (
            f"the column {name!r} has numbers, but more words, such as "
            f"{next(iter(seen.words))!r:.40}; it is taken for categories"
        )
