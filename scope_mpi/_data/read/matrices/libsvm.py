"""The reader of LIBSVM text. Its indices stay raw: the base is decided over the whole input."""

import os
import re
from collections.abc import Iterator
from decimal import Decimal
from functools import partial

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._base.hashing import mixed
from scope_mpi._data import label_sets
from scope_mpi._data.cells import tags
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.text import chunks
from scope_mpi._data.read.text.stream import Text, not_text
from scope_mpi._data.rows import MAX_COLUMNS, Batch, Csr
from scope_mpi._data.source import Reading, Source
from scope_mpi._kernels import libsvm as parser

_PAIRS = re.compile(r"[^\s;]+[ \t]+(qid|-?\d+):[^\s;:]*(\s|#|$)")
_TOKEN = re.compile(rb"[^ \t\r\n#]*")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_SEVERAL = re.compile(r"[^,:;]+(,[^,:;]+)+")
_NO_LABEL = re.compile(rb"(?:\A|(?<=[\r\n]))(\xef\xbb\xbf)?[ \t]*(?=(?:qid|\d+):)")
_WORD = re.compile(r"(?![+-]?(nan|inf|infinity|n/?a|null|\?)$)[^:,;\ufffd\x00-\x1f]{1,200}", re.I)


def _opening_lines(text: Text) -> list[str]:
    data = text.opening(1 << 16)[0]
    if b"\0" in data[:4096]:
        raise InputError(
            f"{text.path} has a NUL byte, so it is not text (LIBSVM, CSV or TSV, packed or not); "
            "nor is it Parquet, HDF5, .h5ad, .npy or .npz. If it is UTF-16 with no BOM, give "
            "--encoding utf-16le or utf-16be"
        )
    lines = (line.strip("\ufeff\x1a \t") for line in data.decode(errors="replace").splitlines())
    return [line for line in lines if line and not line.startswith("#")][:1000]


def is_table(text: Text, is_expected: bool) -> bool:
    """Whether a text file is CSV or the like, and not LIBSVM."""
    path = text.path
    lines, suffixes = _opening_lines(text), set(os.path.basename(path).lower().split(".")[1:])
    if not lines:
        return False
    if lines[0][0] in "@%" and any(line.lower().startswith("@attribute") for line in lines):
        raise InputError(f"{path} is ARFF, which is not read; save it as CSV")
    if _PAIRS.match(lines[0]) or suffixes & {"svm", "libsvm", "svmlight"}:
        return False
    if suffixes & {"csv", "tsv", "tab"}:
        return True
    with_pairs = sum(_PAIRS.match(line) is not None for line in lines)
    split = sum(re.search(r"[,;|\t]", line) is not None for line in lines)
    return (is_expected and not with_pairs) or 2 * split > len(lines) > 2 * with_pairs


def survey(path: str, options: ReadOptions) -> Source:
    text = Text(path, options.encoding)
    labels = [line.split()[0] for line in _opening_lines(text) if line.split()]
    if labels and all(re.fullmatch(r"(qid|\d+):\S*", label) for label in labels):
        raise InputError(
            f"{path}: its rows start with index:value, as in {_shown(labels[0])}. LIBSVM text with "
            "no label, or with weights as label:weight, is not read; start each row with a label"
        )
    has_sets = any(map(_SEVERAL.fullmatch, labels))
    words = sum(bool(_WORD.fullmatch(x)) and not _NUMBER.fullmatch(x) for x in labels)
    return Source(
        path,
        "libsvm",
        chunks.work(text),
        has_word_labels=2 * words > len(labels),
        has_label_sets=has_sets,
    )


def read(source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
    unit = chunks.bytes_a_value(Text(source.path, reading.options.encoding))
    return read_bytes(source, start * unit, stop * unit, reading)


def read_bytes(source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
    options, text = reading.options, Text(source.path, reading.options.encoding)
    scratch = _Scratch(options.dtype or "float32")
    for chunk, data in chunks.of_range(text, start, stop, chunks.Lines(), reading.tick):
        data = _NO_LABEL.sub(b", ", data) if source.has_label_sets else data
        batch, rounded = _batch(chunk, data, scratch, options, source)
        reading.notes.is_rounded |= rounded and options.dtype is None
        yield batch


class _Scratch:
    """The parser's output arrays, kept from chunk to chunk."""

    def __init__(self, dtype: str) -> None:
        self.dtype, self._room = dtype, -1

    def parse(self, data: bytes) -> tuple[int, str | None, int, bool, bool]:
        size = len(data) + 1
        if size > self._room:
            self._room = room = size + size // 8
            self.labels = np.empty(room // 2 + 1)
            self.row_starts, self.indptr = np.empty((2, room // 2 + 2), np.int64)
            self.indices = np.empty(room // 4 + 1, np.uint64)
            self.values = np.empty(room // 4 + 1, self.dtype)
            self._text = np.zeros(room + 8, np.uint8)
        self._text[: size - 1] = np.frombuffer(data, np.uint8)
        self._text[size - 1] = ord("\n")
        arrays = self.labels, self.row_starts, self.indptr, self.indices, self.values
        return parser.parse(self._text, size, *arrays)


def _locate(chunk: chunks.Chunk, dtype: str, row: int) -> str:
    def offset_in(data: bytes) -> int:
        scratch = _Scratch(dtype)
        scratch.parse(data)
        return int(scratch.row_starts[row])

    return chunk.place(offset_in)


def _token(data: bytes, offset: int) -> str:
    match = _TOKEN.match(data, offset, offset + 1000)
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
    chunk: chunks.Chunk, data: bytes, scratch: _Scratch, options: ReadOptions, source: Source
) -> tuple[Batch, bool]:
    rows, fault, fault_at, unsorted, rounded = scratch.parse(data)
    count, labels = scratch.indptr[rows], scratch.labels[:rows].copy()
    block = Csr(scratch.values[:count], scratch.indices[:count], scratch.indptr[: rows + 1].copy())
    batch = Batch(block, None, None, None, partial(_locate, chunk, scratch.dtype))
    batch.is_lenient, faulty = options.skip_bad_rows, np.isinf(labels)
    labels[faulty] = np.nan
    if source.has_label_sets:
        batch.labels = _sets(batch, data, scratch.row_starts[:rows])
    else:
        batch.labels = _labels(batch, labels, data, scratch.row_starts, source.has_word_labels)
    batch.refuse(faulty, lambda _: _explain(str(fault), _token(data, fault_at), scratch.dtype))
    if unsorted:
        block, repeats = block.ordered()
        _refuse_index(batch, block, repeats, "appears twice")
    last = MAX_COLUMNS - (options.index_base == 0)
    if options.hash_bits is None and count and block.indices.max() > last:
        cause = f"is past the limit of {MAX_COLUMNS:,} columns; --hash-bits N hashes such indices"
        _refuse_index(batch, block, block.indices > last, cause)
    if options.hash_bits is None:
        block = Csr(block.values, block.indices.astype(np.int32), block.indptr)
    else:
        block = Csr(block.values, _hashed(block.indices, options.hash_bits), block.indptr).summed()
        _refuse_index(batch, block, np.isinf(block.values), "(hashed) overflows")
    if options.index_base == 1 and options.hash_bits is None and not block.indices.all():
        row = block.row_of(int(block.indices.argmin()))
        raise InputError(
            f"{batch.locate(row)}: index 0, but the index base is 1. "
            "If this input is zero-based, say --index-base 0"
        )
    batch.X = block = block.compacted()
    if np.may_share_memory(block.values, scratch.values):
        block.values = block.values.copy()
    return batch, rounded


def _refuse_index(batch: Batch, block: Csr, bad: np.ndarray, cause: str) -> None:
    if bad.any():
        index = block.indices[bad.argmax()]
        batch.refuse(block.rows_with(bad), lambda _: f"the index {index} {cause}")


def _hashed(indices: np.ndarray, bits: int) -> np.ndarray:
    return (mixed(indices) >> np.uint64(64 - bits)).astype(np.int32)


def _sets(batch: Batch, data: bytes, row_starts: np.ndarray) -> np.ndarray:
    """Each row's labels have commas between them."""
    matches = (_TOKEN.match(data, start) for start in row_starts.tolist())
    tokens = [x[0].decode(errors="replace") if x else "" for x in matches]
    for row in (row for row, token in enumerate(tokens) if "\ufffd" in token):
        raise not_text(batch.locate(row), "utf-8")
    is_bad = np.array([":" in token or ";" in token for token in tokens], bool)
    batch.refuse(is_bad, lambda i: f"{_shown(tokens[i])} is not a list of labels, such as 1,5,7")
    known = {token: label_sets.joined(tags.cut(token, ",")) for token in set(tokens)}
    return np.array([known[token] for token in tokens], str)


def _labels(
    batch: Batch, labels: np.ndarray, data: bytes, row_starts: np.ndarray, has_words: bool
) -> np.ndarray:
    """Settle the labels that the parser left as NaN: words, and numbers of 2^53 or more."""
    odd = np.isnan(labels)
    if not (odd.any() or has_words):
        return labels
    tokens = [_token(data, start) for start in row_starts[: len(labels)].tolist()]
    is_number = np.array([_NUMBER.fullmatch(token) is not None for token in tokens], bool)
    is_word = np.array([_WORD.fullmatch(token) is not None for token in tokens], bool)
    for row in (row for row, token in enumerate(tokens) if "\ufffd" in token):
        raise not_text(batch.locate(row), "utf-8")
    batch.refuse(~is_number & ~is_word, lambda i: _explain_label(tokens[i]))
    if has_words:
        batch.refuse(is_number, lambda i: f"the label {_shown(tokens[i])} is a number among words")
        return np.array(tokens, str)
    batch.refuse(~is_number, lambda i: f"the label {_shown(tokens[i])} is not a number")
    labels[odd] = [float(tokens[i]) if is_number[i] else 0 for i in np.flatnonzero(odd)]
    batch.refuse(np.isinf(labels), lambda i: f"the label {_shown(tokens[i])} is too large")
    labels[np.isinf(labels)] = 0
    odd = np.abs(labels) >= 2**53
    if odd.any() and np.array_equal(labels, np.rint(labels)):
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
            "with spaces between them and a decimal point. If rows have several labels, as in "
            "1,5,7, say --multi-label label"
        )
    if ":" in token:
        return f"the row starts with {_shown(token)}, so it has no label"
    return f"{_shown(token)} is not a valid label"
