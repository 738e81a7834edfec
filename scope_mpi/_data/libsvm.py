"""The reader of LIBSVM text. Its indices stay raw: the base is decided over the whole input."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from scope_mpi._data.rows import MAX_COLUMNS, Batch, Csr
from scope_mpi._data.source import ReadOptions, Source
from scope_mpi._data.text import TextFile
from scope_mpi._errors import InputError
from scope_mpi._hashing import mixed
from scope_mpi._kernels import libsvm as parser

_BYTES_A_VALUE = 8  # turns bytes into work; it matters only beside files of other formats
_TOKEN = re.compile(rb"[^ \t\r\n#]*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_WORD = re.compile(r"(?![+-]?(nan|inf|infinity|n/?a|null|\?)$)[^:,;\ufffd\x00-\x1f]{1,200}", re.I)


def survey(path: str) -> Source:
    with closing(TextFile(path)) as file:
        if b"\0" in file.read(0, 4096):
            raise InputError(f"{path} is neither HDF5 nor text (UTF-8, or UTF-16 with a BOM)")
        return Source(path, "libsvm", -(-file.size // _BYTES_A_VALUE))


def read(
    source: Source, start: int, stop: int, options: ReadOptions, warnings: list[str]
) -> Iterator[Batch]:
    return read_bytes(source.path, start * _BYTES_A_VALUE, stop * _BYTES_A_VALUE, options, warnings)


def read_bytes(
    path: str, start: int, stop: int, options: ReadOptions, warnings: list[str]
) -> Iterator[Batch]:
    scratch = _Scratch(options.dtype or "float32")
    with closing(TextFile(path)) as file:
        for span in file.chunks(start, stop):
            chunk = _Chunk(path, span, scratch.dtype)
            batch, rounded = _batch(chunk, file.read(*span), scratch, options)
            if rounded and options.dtype is None:
                warnings.append(
                    f"{path} has integers that float32 rounds; --dtype float64 keeps them"
                )
            if len(batch):
                yield batch


class _Scratch:
    """The parser's output arrays, kept from chunk to chunk."""

    def __init__(self, dtype: str) -> None:
        self.dtype, self._room = dtype, -1

    def parse(self, text: bytes) -> tuple[int, str | None, int, bool, bool]:
        size = len(text) + 1
        if size > self._room:
            self._room = room = size + size // 8
            self.labels = np.empty(room // 2 + 1)
            self.row_starts, self.indptr = np.empty((2, room // 2 + 2), np.int64)
            self.indices = np.empty(room // 4 + 1, np.uint64)
            self.values = np.empty(room // 4 + 1, self.dtype)
            self._text = np.zeros(room + 8, np.uint8)
        self._text[: size - 1] = np.frombuffer(text, np.uint8)
        self._text[size - 1] = ord("\n")
        arrays = self.labels, self.row_starts, self.indptr, self.indices, self.values
        return parser.parse(self._text, size, *arrays)


@dataclass(frozen=True)
class _Chunk:
    """Turns places in a chunk into line numbers. Only errors need them, so it reads again."""

    path: str
    span: tuple[int, int]
    dtype: str

    def place(self, offset: int) -> str:
        with closing(TextFile(self.path)) as file:
            line = file.line_number(self.span[0], file.read(*self.span)[:offset])
        return f"{self.path}, line {line}"

    def locate(self, row: int) -> str:
        scratch = _Scratch(self.dtype)
        with closing(TextFile(self.path)) as file:
            scratch.parse(file.read(*self.span))
        return self.place(int(scratch.row_starts[row]))


def _token(text: bytes, offset: int) -> str:
    match = _TOKEN.match(text, offset, offset + 1000)
    return match.group().decode(errors="replace") if match else ""


def _shown(token: str) -> str:
    return repr(token if len(token) <= 40 else token[:40] + "…")


def _explain(fault: str, token: str, dtype: str) -> str:
    if fault == "huge index":
        return f"the index of {_shown(token)} needs more than 64 bits"
    if fault == "huge value":
        cure = "; try --dtype float64" if dtype == "float32" else ""
        return f"the value of {_shown(token)} is too large for {dtype}{cure}"
    if fault == "value":
        cure = " (write a decimal point, and spaces between pairs)" if "," in token else ""
        return f"the value of {_shown(token)} is not a finite number{cure}"
    if re.match(r"-\d+:", token):
        return f"the index of {_shown(token)} is negative"
    return f"expected index:value, as in LIBSVM text, but found {_shown(token)}"


def _batch(
    chunk: _Chunk, text: bytes, scratch: _Scratch, options: ReadOptions
) -> tuple[Batch, bool]:
    rows, fault, fault_at, unsorted, rounded = scratch.parse(text)
    count = scratch.indptr[rows]
    block = Csr(scratch.values[:count], scratch.indices[:count], scratch.indptr[: rows + 1].copy())
    batch = Batch(block, None, None, None, chunk.locate)
    batch.labels = _labels(batch, scratch.labels[:rows].copy(), text, scratch.row_starts)
    if unsorted:
        block, repeats = block.ordered()
        _refuse_index(batch, block, repeats, "appears twice")
    if fault:
        cause = _explain(fault, _token(text, fault_at), scratch.dtype)
        raise InputError(f"{chunk.place(fault_at)}: {cause}")
    if options.hash_bits is None and count and block.indices.max() >= MAX_COLUMNS:
        cause = f"is past the limit of {MAX_COLUMNS:,} columns; --hash-bits N hashes such indices"
        _refuse_index(batch, block, block.indices >= MAX_COLUMNS, cause)
    if options.hash_bits is None:
        block = Csr(block.values, block.indices.astype(np.int32), block.indptr)
    else:
        block = Csr(block.values, _hashed(block.indices, options.hash_bits), block.indptr).summed()
        _refuse_index(batch, block, np.isinf(block.values), "(hashed) overflows")
    batch.X = block = block.compacted()
    if np.may_share_memory(block.values, scratch.values):
        block.values = block.values.copy()
    return batch, rounded


def _refuse_index(batch: Batch, block: Csr, bad: np.ndarray, cause: str) -> None:
    if bad.any():
        position = int(bad.argmax())
        place = batch.locate(block.row_of(position))
        raise InputError(f"{place}: the index {block.indices[position]} {cause}")


def _hashed(indices: np.ndarray, bits: int) -> np.ndarray:
    return (mixed(indices) >> np.uint64(64 - bits)).astype(np.int32)


def _labels(batch: Batch, labels: np.ndarray, text: bytes, row_starts: np.ndarray) -> np.ndarray:
    """Settle the labels that the parser left as NaN: words, and numbers of 2^53 or more."""
    odd = np.isnan(labels)
    if not odd.any():
        return labels
    tokens = [_token(text, start) for start in row_starts[: len(labels)].tolist()]
    is_number = np.array([_NUMBER.fullmatch(token) is not None for token in tokens])
    is_word = np.array([_WORD.fullmatch(token) is not None for token in tokens])
    batch.refuse(~is_number & ~is_word, lambda i: _explain_label(tokens[i]))
    if not is_number.any():
        return np.array(tokens)
    batch.refuse(~is_number, lambda i: f"the label {_shown(tokens[i])} is not a number")
    labels[odd] = [float(tokens[i]) for i in np.flatnonzero(odd)]
    batch.refuse(np.isinf(labels), lambda i: f"the label {_shown(tokens[i])} is too large")
    if np.array_equal(labels, np.rint(labels)):
        exact = [int(Decimal(tokens[i])) for i in np.flatnonzero(odd)]
        if min(exact) >= -(2**63) and max(exact) < 2**63:
            integers = np.where(odd, 0, labels).astype(np.int64)
            integers[odd] = exact
            return integers
    return labels


def _explain_label(token: str) -> str:
    if "," in token or ";" in token:
        return (
            f"{_shown(token)} is not one label. LIBSVM text has a label, then index:value pairs, "
            "with spaces between them and a decimal point"
        )
    if ":" in token:
        return f"the row starts with {_shown(token)}, so it has no label"
    return f"{_shown(token)} is not a valid label"
