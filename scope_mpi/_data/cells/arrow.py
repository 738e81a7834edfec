"""From a column's cells to numbers or words, the same whatever file they came from."""

import re
import unicodedata
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scope_mpi._data.cells import notation, times
from scope_mpi._data.cells.notation import NaValues
from scope_mpi._data.cells.words import Words, spans
from scope_mpi._data.source import Head

_MISSING = pa.array(notation.MISSING)
_PLAIN = r"^-?[0-9]+(MARK[0-9]+)?([eE][-+]?[0-9]+)?$"
_UNIX_DIGITS = r"^[1-9]\d{8,18}([.,]\d*)?$"  # those of `times.MAY_BE_UNIX` that have no exponent
_TICKS = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}  # in a second


def is_text(kind: pa.DataType) -> bool:
    return any(word in str(kind).split("<")[0] for word in ("string", "binary"))


def is_number(kind: pa.DataType) -> bool:
    types = pa.types
    checks = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null
    return any(check(kind) for check in checks) or types.is_duration(kind)


def is_list(kind: pa.DataType) -> bool:
    return (
        pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    )


def is_time(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) or pa.types.is_date(kind))


def ordinary(column: Any) -> pa.Array:
    """One array, of a type that Arrow's functions take."""
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    kind, types = column.type, pa.types
    if isinstance(kind, pa.BaseExtensionType):
        if kind.extension_name == "arrow.uuid":
            found = pc.dictionary_encode(column.storage)
            spelt = [str(uuid.UUID(bytes=x)) for x in found.dictionary.to_pylist()]
            return pa.array(spelt, pa.string()).take(found.indices)
        is_flag = kind.extension_name == "arrow.bool8"
        return column.storage.cast(pa.bool_()) if is_flag else ordinary(column.storage)
    if types.is_dictionary(kind):
        return pa.DictionaryArray.from_arrays(column.indices, ordinary(column.dictionary))
    if types.is_run_end_encoded(kind):
        return ordinary(pc.run_end_decode(column))
    if types.is_string_view(kind) or types.is_binary_view(kind):
        return column.cast(pa.large_string() if types.is_string_view(kind) else pa.large_binary())
    return column.cast(pa.float32()) if types.is_float16(kind) else column


def plain(column: Any) -> pa.Array:
    return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column


def type_name(kind: pa.DataType) -> str:
    """Text from which `named_type` makes the type again."""
    return pa.schema([("", kind)]).serialize().hex().decode()


def named_type(name: str) -> pa.DataType:
    return pa.ipc.read_schema(pa.py_buffer(bytes.fromhex(name))).types[0]


def text(column: Any) -> pa.Array:
    """Any column as strings, where a null stays one."""
    column = plain(column)
    if pa.types.is_floating(column.type):
        values = column.to_numpy(zero_copy_only=False)
        whole = (values == np.rint(values)) & (np.abs(values) < 2**53)
        integers = pa.array(np.where(whole, values, 0).astype(np.int64)).cast(pa.string())
        return pc.if_else(whole, integers, column.cast(pa.string()))
    return column.cast(pa.string())


def strings(words: Words) -> pa.Array:
    """From words that lie side by side."""
    letters, starts, ends = words
    buffers = [None, pa.py_buffer(np.append(0, ends)), pa.py_buffer(letters)]
    return pa.Array.from_buffers(pa.large_string(), len(starts), buffers)


def says_missing(words: pa.Array, na: NaValues) -> pa.Array:
    if na is None:
        return pc.is_in(pc.ascii_lower(words), _MISSING)
    return pc.is_in(words, pa.array(["", *na]))


def present(words: pa.Array, na: NaValues) -> pa.Array:
    """Trimmed, and null where a word says that the value is missing."""
    words = pc.utf8_trim(words, notation.BLANKS)
    return pc.if_else(says_missing(words, na), None, words)


def with_one_blank(words: pa.Array) -> pa.Array:
    """With "" for each of the usual words that mean missing."""
    return pc.if_else(says_missing(words, None), "", words)


def words(
    column: Any, na: NaValues = None, is_verbatim: bool | None = None, keeps_na: bool = False
) -> tuple[np.ndarray, pa.Array]:
    """Each cell's place in a list of words, which may repeat. A missing one is "".

    Unless strings are to stay verbatim, spellings that differ only from format to format become
    one, such as 5 and 5.0. Stored models depend on that, so it must never change. With
    `keeps_na`, words such as NA are not missing, unless `na` names them.
    """
    column = plain(column)
    column = column.cast(pa.string()) if pa.types.is_null(column.type) else column
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    found = text(encoded.dictionary)
    if is_verbatim and is_text(column.type):
        found = pc.if_else(says_missing(found, na or ()), None, found)
        return encoded.indices.to_numpy(), found.fill_null("")
    found = present(found, na or () if keeps_na else na).fill_null("")
    odd = pc.match_substring_regex(found, notation.MAY_DIFFER)
    if odd.true_count:
        mended = pa.array(map(notation.canonical, found.filter(odd).to_pylist()), pa.string())
        found = pc.replace_with_mask(found, odd, mended)
        found = pc.if_else(says_missing(found, na or ()), "", found)
    return encoded.indices.to_numpy(), found


def sentences(column: Any, na: NaValues) -> pa.Array:
    """In Unicode's composed form, which older pyarrows can't make. A missing one is empty."""
    found = present(text(column), na).fill_null("")
    letters, starts, ends = spans(found)
    if unicodedata.is_normalized(
        "NFC", letters[starts[0] : ends[-1]].tobytes().decode(errors="replace")
    ):
        return found
    return pa.array([unicodedata.normalize("NFC", x) for x in found.to_pylist()], pa.string())


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray
    """NaN where a cell is missing, or is a word."""
    is_word: np.ndarray
    signs: np.ndarray | None = None
    """If any has one of `notation.SIGNS`: for each, that sign or ""."""


def _floats(column: pa.Array) -> np.ndarray:
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)


def numbers(column: Any, head: Head, na: NaValues = None) -> Numbers:
    found = _numbers(plain(column), head, na)
    if marks := notation.missing_numbers(na):
        found.values[np.isin(found.values, marks)] = np.nan
    return found


def _numbers(column: pa.Array, head: Head, na: NaValues) -> Numbers:
    none = np.zeros(len(column), bool)
    if pa.types.is_decimal(column.type):  # through text, which rounds correctly
        return Numbers(_floats(column.cast(pa.string())), none)
    if pa.types.is_duration(column.type):
        return Numbers(_floats(column.cast(pa.int64())) / _TICKS[column.type.unit], none)
    if is_number(column.type):
        return Numbers(_floats(column), none)
    column = text(column)
    is_sure = head.decimal == "." or (head.decimal is None and head.trusts_points)
    if head.decimal != "," and (
        column.null_count or not pc.is_in(column[:2000], _MISSING).true_count
    ):
        with suppress(pa.ArrowInvalid):
            values = _floats(column)
            if is_sure or not _may_be_thousands(column).any():
                return Numbers(values, none)
    column = present(column, na)
    is_plain = pc.match_substring_regex(
        column, _PLAIN.replace("MARK", re.escape(head.decimal or "."))
    )
    odd = ~is_plain.fill_null(True).to_numpy(zero_copy_only=False)
    odd = odd if head.decimal or is_sure else odd | _may_be_thousands(column)
    usual = pc.if_else(odd, None, column)
    values = _floats(pc.replace_substring(usual, ",", ".") if head.decimal == "," else usual)
    if not odd.any():
        return Numbers(values, none)
    rest = pc.dictionary_encode(column.filter(odd))
    found, codes = rest.dictionary.to_pylist(), rest.indices.to_numpy()
    signs = np.full(len(odd), "")
    values[odd] = np.array([notation.value(word, head) for word in found])[codes]
    signs[odd] = np.array(list(map(notation.sign, found)))[codes]
    return Numbers(values, odd & np.isnan(values), signs)


def _may_be_thousands(column: pa.Array) -> np.ndarray:
    if ord(".") not in np.frombuffer(column.buffers()[2] or b"", np.uint8):
        return np.zeros(len(column), bool)
    found = pc.match_substring_regex(column, r"^[-+]?[1-9]\d?\d?\.\d{3}$")
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def _seconds(moments: pa.Array) -> np.ndarray:
    moments = moments.cast(pa.timestamp("ms")) if pa.types.is_date(moments.type) else moments
    whole = moments.cast(pa.int64()).fill_null(0).to_numpy() // _TICKS[moments.type.unit]
    return np.where(moments.is_null().to_numpy(zero_copy_only=False), np.nan, whole)


def _parsed_in_bulk(words: pa.Array, pattern: str | None) -> np.ndarray:
    """NaN where Arrow can't tell. It takes 13 for a year, and may take 30 February for 2 March."""
    if pattern:
        found = pc.strptime(words, pattern, "s", error_is_null=True)
        is_sure = pc.and_(pc.greater(pc.year(found), 1000), pc.greater(pc.day(found), 3))
        return _seconds(pc.if_else(is_sure, found, None))
    words = pc.replace_substring(pc.replace_substring(words, "/", "-"), " UTC", "Z")
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            words[:20].cast(pa.timestamp("ns", zone))  # to fail on all of them is slow
            return _seconds(words.cast(pa.timestamp("ns", zone)))
    return np.full(len(words), np.nan)


@dataclass(frozen=True)
class Times:
    values: np.ndarray
    is_word: np.ndarray
    has_zone: np.ndarray


def have_zones(words: pa.Array, pattern: str | None) -> np.ndarray:
    """What `times.has_zone` says of each."""
    unix = "" if times.takes_numbers(pattern) else f"|{times.MAY_BE_UNIX}"
    found = pc.match_substring_regex(words, times.ENDS_IN_ZONE + unix)
    if "%z" in (pattern or ""):
        found = pc.or_(found, pc.invert(pc.match_substring_regex(words, times.STARTS_AS_ISO)))
    return found.fill_null(False).to_numpy(zero_copy_only=False)


def _unix_numbers(column: pa.Array, marks: list[float]) -> Times:
    """Integers stay so, since a float would round a second's last nanoseconds up to the next."""
    floats = _floats(column)
    is_whole = pa.types.is_integer(column.type)
    exact = column.fill_null(0).to_numpy().astype(np.int64) if is_whole else floats
    is_given = ~(np.isnan(floats) | np.isin(floats, marks))
    values = np.where(is_given, times.of_unix(exact), np.nan)
    return Times(values, np.isnan(values) & is_given, is_given)


def _parsed(words: pa.Array, pattern: str | None) -> np.ndarray:
    """What `times.of_word` makes of each, and NaN of a null."""
    values, is_given = _parsed_in_bulk(words, pattern), words.is_valid().to_numpy(False)
    are_all_iso = not (pattern or np.isnan(values[is_given]).any())
    if not (are_all_iso or times.takes_numbers(pattern)):
        is_unix = pc.match_substring_regex(words, _UNIX_DIGITS).fill_null(False).to_numpy(False)
        whole = pc.replace_substring_regex(words.filter(is_unix), "[.,].*", "")
        values[is_unix] = times.of_unix(whole.cast(pa.uint64()).to_numpy().astype(np.int64))
    rest = np.flatnonzero(np.isnan(values) & is_given)
    values[rest] = [times.of_word(word, pattern) for word in words.take(rest).to_pylist()]
    return values


def seconds(column: Any, na: NaValues, pattern: str | None) -> Times:
    column, marks = plain(column), notation.missing_numbers(na)
    kind, none = column.type, np.zeros(len(column), bool)
    if is_time(kind):
        return Times(_seconds(column), none, none | bool(getattr(kind, "tz", None)))
    if pa.types.is_duration(kind):  # its ticks may look like a Unix time
        return Times(np.full(len(column), np.nan), column.is_valid().to_numpy(False), none)
    if (pa.types.is_integer(kind) or pa.types.is_floating(kind)) and not times.takes_numbers(
        pattern
    ):
        return _unix_numbers(column, marks)
    column = column if is_text(kind) else text(column)
    encoded = pc.dictionary_encode(column, null_encoding="encode")
    found = present(text(encoded.dictionary), na)
    values = _parsed(found, pattern)
    codes, is_word = encoded.indices.to_numpy(), np.isnan(values) & found.is_valid().to_numpy(False)
    is_word[is_word] = [not notation.is_mark(x, marks) for x in found.filter(is_word).to_pylist()]
    return Times(values[codes], is_word[codes], have_zones(found, pattern)[codes])


def shown(column: Any, row: int) -> str:
    return str(text(column.slice(row, 1))[0].as_py()).strip()[:60]
