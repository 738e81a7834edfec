"""Files of features alone: NumPy's .npy and MatrixMarket, with their labels in another file."""

import copy
import functools
import io
import re
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data import arrays
from scope_mpi._data.cells import notation
from scope_mpi._data.memory import pages
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.text import chunks
from scope_mpi._data.read.text.stream import TextStream
from scope_mpi._data.rows import MAX_COLUMNS, Batch, Csr
from scope_mpi._data.source import Head, Reading, Source

MAX_ENTRIES = 100_000_000  # of MatrixMarket, which has no order, so that each rank reads all of it
_FORMATS = {"npy": b"\x93numpy", "matrix_market": b"%%matrixmarket"}
_PIECE = 1 << 22  # bytes
_open: WeakValueDictionary[tuple[str, str | None], arrays.Arrays] = WeakValueDictionary()
"""What a rank's threads are reading, so that they share it."""
_lock = threading.Lock()


def format_of(path: str) -> str | None:
    start = chunks.opening(path, 32)[0].removeprefix(chunks.BOM).lower()
    return next((name for name, mark in _FORMATS.items() if start.startswith(mark)), None)


@contextmanager
def _reporting(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, OverflowError, EOFError) as error:
        raise InputError(f"{path} is damaged, cut short or not of plain numbers: {error}") from None


def _text(path: str) -> bytes:
    with closing(TextStream(path)) as file:
        return b"".join(iter(functools.partial(file.read, _PIECE), b"")).removeprefix(chunks.BOM)


def _npy(path: str) -> np.ndarray:
    with closing(TextStream(path)) as file:
        if file.is_packed:
            raise InputError(f"{path} is a packed .npy; unpack it, or use numpy.savez_compressed")
        if b"|O'" in file.read(256):
            raise InputError(f"{path} holds a pickle, which is never loaded; save a plain array")
    with _reporting(path), open(path, "rb") as raw:
        found = np.load(path, mmap_mode="r", allow_pickle=False)
        order = "C" if found.flags.c_contiguous else "F"
        return pages.view(path, raw.fileno(), found.offset, found, order)


def _check_entries(path: str, data: bytes) -> None:
    """SciPy would read 1,5 as 1 and 1.5D+02 as 1.5, and drop an integer's fraction."""
    start = next(re.finditer(rb"(?:[ \t]*(?:%.*|\r)?\n)*", data)).end()
    is_whole = b"integer" in data[: data.find(b"\n")].lower()
    if is_whole or data[start:].translate(None, b"0123456789.eE+- \t\r\n"):
        stray = rb"[^\d\s.eE+\-nNaAiIfF]" + rb"|\.\d*[1-9]|[eE][-+]?0*[1-9]" * is_whole
        if found := re.compile(stray).search(data, start):
            line = data.count(b"\n", 0, found.start()) + 1
            kind = "integer" if is_whole else "number, with a point for its decimal mark"
            raise InputError(f"{path}, line {line}: a value is no plain {kind}")


def _matrix(path: str) -> Any:
    if format_of(path) == "npy":
        return _npy(path)
    import scipy.io

    data = _text(path)
    _check_entries(path, data)
    with _reporting(path):
        return scipy.io.mmread(io.BytesIO(data))


def _labels_in_text(path: str) -> np.ndarray:
    """One to a line."""
    with _reporting(path):
        lines = _text(path).decode()
    found, codes = np.unique(
        list(io.StringIO(lines.strip(notation.BLANKS), None)), return_inverse=True
    )
    words = [notation.level(word, None, False) for word in found.tolist()]
    values = np.array([notation.value(word, Head((), None)) for word in words])
    is_number = ~np.isnan(values)[codes]
    are_numbers = 2 * is_number.sum() > len(codes)
    is_bad = (
        ~is_number
        if are_numbers
        else np.array([not x or "," in x or "\t" in x for x in words], bool)[codes]
    )
    for row in np.flatnonzero(is_bad).tolist():
        raise InputError(
            f"{path}, line {row + 1}: {found[codes[row]].strip()!r:.60} is "
            f"{'not a number, as the rest are' if are_numbers else 'no label'}. "
            "The file must have one label to a line, and no header"
        )
    return (values if are_numbers else np.array(words))[codes]


def _labels(path: str) -> np.ndarray:
    if not format_of(path):
        return _labels_in_text(path)
    found = _matrix(path)
    found = found.toarray() if hasattr(found, "toarray") and 1 in found.shape else found
    return found.reshape(-1) if 1 in found.shape and found.ndim == 2 else found


def _whole(path: str, labels: str | None) -> arrays.Arrays:
    X, y = _matrix(path), _labels(labels) if labels else None
    if y is not None and y.shape != X.shape[:1]:
        turned = "; its rows and columns may be the wrong way round" * (y.shape == X.shape[1:])
        counted = f"{len(y):,} labels" if y.ndim == 1 else f"the shape {y.shape}"
        raise InputError(f"{labels} has {counted}, but {path} has {X.shape[0]:,} rows{turned}")
    return replace(arrays.from_memory(X, y), name=path)


def survey(path: str, options: ReadOptions) -> Source:
    if format_of(path) == "npy":
        if (X := _npy(path)).ndim != 2:
            cure = ". If it holds labels, name it in --labels" * (X.ndim == 1)
            raise InputError(f"{path} must have 2 dimensions (rows, columns), not {X.ndim}{cure}")
        found = arrays.Arrays(path, X.shape, X)
        (rows, width), size = X.shape, found.bytes_in_memory
        return Source(path, "npy", found.work_before(rows), width, True, rows=rows, size=size)
    import scipy.io

    with _reporting(path):
        start = io.BytesIO(chunks.opening(path, _PIECE)[0].removeprefix(chunks.BOM))
        rows, width, entries, layout, kind, _ = scipy.io.mminfo(start)
    if kind == "complex":
        raise InputError(f"{path} must hold real numbers, not complex ones")
    if width > MAX_COLUMNS:
        raise InputError(f"{path} has {width:,} columns, and the limit is {MAX_COLUMNS:,}")
    if max(entries, rows) > MAX_ENTRIES:
        raise InputError(
            f"{path} has {entries:,} entries in {rows:,} × {width:,}; MatrixMarket's limit is "
            f"{MAX_ENTRIES:,} entries or rows. Split it by rows, or save it as .npz"
        )
    return Source(path, "matrix_market", entries + rows, width, layout == "array", rows=rows)


def with_labels(sources: list[Source], options: ReadOptions) -> list[Source]:
    bare = [source for source in sources if source.format in _FORMATS]
    if not options.labels:
        if bare and options.purpose == "fit":
            raise InputError(
                f"{bare[0].path} holds features alone; give its labels in --labels FILE, "
                "or for --validation in --validation-labels FILE"
            )
        return sources
    if len(bare) != len(options.labels):
        raise InputError(
            f"--labels is given {len(options.labels)} file(s), "
            f"for {len(bare)} of .npy or MatrixMarket"
            + ". A table's column is named in --label"
            * (not bare)
        )
    labels = iter(options.labels)
    return [replace(s, labels=next(labels)) if s.format in _FORMATS else s for s in sources]


def read(source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
    paths = source.path, source.labels
    with _lock:
        _open[paths] = whole = _open.get(paths) or _whole(*paths)
    work = whole.work_before(source.rows)  # a symmetric matrix has more than its entries
    for batch in replace(whole).read(
        start * work // source.work, stop * work // source.work, reading.options
    ):
        own = copy.deepcopy(batch.X)  # a view would hold on to the whole, or change with the file
        batch.X = own.compacted() if isinstance(own, Csr) else own
        yield batch
