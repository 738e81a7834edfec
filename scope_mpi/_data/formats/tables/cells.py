"""From a column's cells to numbers or words, the same whatever file they came from."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scope_mpi._data.formats.tables import spelling
from scope_mpi._data.source import Head, Notes
from scope_mpi._options.spelling import if_command

_MISSING = pa.array(["", "na", "n/a", "#n/a", "nan", "null", "<na>", "nat", "?", "\\n"])
_BLANKS = " \t\r\n\x1a\xa0\u2007\u202f\u200b\ufeff"
_PLAIN = r"^-?[0-9]+(MARK[0-9]+)?([eE][-+]?[0-9]+)?$"
_MAY_DIFFER = r'^-?\d+[.,]0*$|^\d{4}-\d\d-\d\d.|^(?i:true|false)$|^"|[^ -~]'
_TIME = re.compile(
    r"(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d)(:\d\d)?(?:(\.\d*[1-9])0*|\.0*)?(?:Z|\+00:?00)?"
)


def is_text(kind: pa.DataType) -> bool:
    return any(word in str(kind).split("<")[0] for word in ("string", "binary"))


def is_number(kind: pa.DataType) -> bool:
    types = pa.types
    checks = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null
    return any(check(kind) for check in checks)


def plain(column: Any) -> pa.Array:
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def decoded(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def text(column: Any, notes: Notes, path: str) -> pa.Array:
    """Any column as strings, where a null stays one."""
    column = plain(column)
    if pa.types.is_floating(column.type):
        values = column.to_numpy(zero_copy_only=False)
        whole = (values == np.rint(values)) & (np.abs(values) < 2**53)
        integers = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(pa.string())
        return pc.if_else(whole, integers, column.cast(pa.string()))
    try:
        return column.cast(pa.string())
    except pa.ArrowInvalid:
        notes.warnings.setdefault("cp1252", f"{path} is not UTF-8, and was read as Windows-1252")
        return pa.array([x if x is None else decoded(x) for x in column.to_pylist()], pa.string())


def _present(words: pa.Array) -> pa.Array:
    """Trimmed, and null where a word says that the value is missing."""
    words = pc.utf8_trim(words, _BLANKS)
    return pc.if_else(pc.is_in(pc.ascii_lower(words), _MISSING), None, words)


def _canonical(word: str) -> str:
    word = unicodedata.normalize("NFC", word).replace("\xa0", " ").replace("\r\n", "\n")
    word = word[1:-1] if len(word) > 1 and word[0] == word[-1] == '"' else word
    if time := _TIME.fullmatch(word):
        clock = f" {time[2]}{time[3] or ':00'}{time[4] or ''}"
        return time[1] + clock * (clock != " 00:00:00")
    if whole := re.fullmatch(r"(-?\d+)[.,]0+", word):
        return whole[1]
    return word.lower() if word.lower() in spelling.FLAGS else word


def words(column: Any, notes: Notes, path: str) -> tuple[np.ndarray, pa.Array]:
    """Each cell's place in a list of words, which may repeat. A missing one is "".

    Spellings that differ only from format to format become one, such as 5 and 5.0. Stored models
    depend on that, so it must never change.
    """
    column = plain(column)
    column = column.cast(pa.string()) if pa.types.is_null(column.type) else column
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    found = _present(text(encoded.dictionary, notes, path)).fill_null("")
    odd = pc.match_substring_regex(found, _MAY_DIFFER)
    if odd.true_count:
        mended = pa.array(map(_canonical, found.filter(odd).to_pylist()), pa.string())
        found = pc.replace_with_mask(found, odd, mended)
    return encoded.indices.to_numpy(), found


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray
    """NaN where a cell is missing, or is a word."""
    is_word: np.ndarray


def _floats(column: pa.Array) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)


def _value(word: str, head: Head) -> float:
    """1.234 is taken at its face, unless semicolons hint that it may mean 1234."""
    found = spelling.readings(word)
    if head.decimal:
        return found.get(head.decimal, np.nan)
    if len(set(found.values())) == 2 and "," not in word and head.delimiter != ";":
        return found["."]
    return next(iter(found.values())) if len(set(found.values())) == 1 else np.nan


def numbers(column: Any, head: Head) -> Numbers:
    column = plain(column)
    none = np.zeros(len(column), bool)
    if pa.types.is_decimal(column.type):  # through text, which rounds correctly
        return Numbers(_floats(column.cast(pa.string())), none)
    if is_number(column.type):
        return Numbers(_floats(column), none)
    column = text(column, Notes(), "")
    has_points = head.decimal == "." or (head.decimal is None and head.delimiter != ";")
    if has_points and (column.null_count or not pc.is_in(column[:2000], _MISSING).true_count):
        try:
            return Numbers(_floats(column), none)
        except pa.ArrowInvalid:
            pass
    column = _present(column)
    mark = r"\." if has_points else "," if head.decimal else "$^"
    is_plain = pc.match_substring_regex(column, _PLAIN.replace("MARK", mark))
    usual = pc.if_else(is_plain, column, None)
    values = _floats(usual if has_points else pc.replace_substring(usual, ",", "."))
    odd = ~is_plain.fill_null(True).to_numpy(zero_copy_only=False)
    if odd.any():
        rest = pc.dictionary_encode(column.filter(odd))
        found = np.array([_value(word, head) for word in rest.dictionary.to_pylist()])
        values[odd] = found[rest.indices.to_numpy()]
    return Numbers(values, odd & np.isnan(values))


def shown(column: Any, row: int) -> str:
    return str(text(column.slice(row, 1), Notes(), "")[0].as_py()).strip()[:60]


def why_no_number(word: str, name: str) -> str:
    found = spelling.readings(word)
    if len(found) == 2:
        cause = f"may be {found['.']:g} or {found[',']:g}"
        cure = "; say --decimal . or --decimal ,"
    elif found:
        cause, cure = "has another decimal mark than the rest", "; see --decimal"
    else:
        cause = "is not a number"
        cure = (
            ". Mend it, or use --skip-bad-rows; "
            "if the column holds categories, name it in --categorical"
        )
    return f"{word!r} in column {name!r} {cause}{if_command(cure)}"
