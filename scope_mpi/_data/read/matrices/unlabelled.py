"""Files of features alone: NumPy's .npy and MatrixMarket, with their labels in another file."""

import copy
import functools
import io
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError
from scope_mpi._data import arrays
from scope_mpi._data.cells import notation
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.matrices.npy import StoredArray
from scope_mpi._data.read.text.stream import BOM, Text
from scope_mpi._data.rows import MAX_COLUMNS, Batch, Csr
from scope_mpi._data.source import Head, Reading, Source

MAX_ENTRIES = 100_000_000  # of MatrixMarket, which has no order, so that each rank reads all of it
_FORMATS, _NPY = ("npy", "matrix_market"), b"\x93NUMPY"
_PIECE = 1 << 22  # bytes
_shared: WeakValueDictionary[str, Any] = WeakValueDictionary()
"""The matrices and labels that a rank's threads are reading, and of which each needs the whole."""
_lock = threading.Lock()


def format_of(path: str, options: ReadOptions) -> str | None:
    with storage.of(path).opened(path) as file:
        if file.read(len(_NPY)) == _NPY:
            return "npy"
    start = Text(path, options.encoding).opening(32)[0].removeprefix(BOM)
    if start.startswith(_NPY):
        raise InputError(f"{path} is a packed .npy; unpack it, or use numpy.savez_compressed")
    return "matrix_market" if start.lower().startswith(b"%%matrixmarket") else None


@contextmanager
def _reporting(path: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, OverflowError, EOFError) as error:
        raise InputError(f"{path} is damaged, cut short or not of plain numbers: {error}") from None


@contextmanager
def _npy(path: str) -> Iterator[StoredArray]:
    with _reporting(path), storage.of(path).opened(path) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(0)
        yield StoredArray(file, size, path)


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


def _matrix_market(text: Text) -> Any:
    import scipy.io

    data = text.whole().encode()
    _check_entries(text.path, data)
    with _reporting(text.path):
        found = scipy.io.mmread(io.BytesIO(data))
    return found.tocsr() if hasattr(found, "tocsr") else found


def _labels_in_text(text: Text) -> np.ndarray:
    """One to a line."""
    path, lines = text.path, text.whole()
    found, codes = np.unique(
        list(io.StringIO(lines.strip(notation.BLANKS), None)), return_inverse=True
    )
    words = [notation.level(notation.present(word, None), None, False) for word in found.tolist()]
    values = np.array([notation.value(word, Head((), delimiter=",")) for word in words])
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


def _labels(text: Text, options: ReadOptions) -> np.ndarray:
    if not (kind := format_of(text.path, options)):
        return _labels_in_text(text)
    if kind == "npy":
        with _npy(text.path) as stored:
            found = stored.whole()
    else:
        found = _matrix_market(text)
    found = found.toarray() if hasattr(found, "toarray") and 1 in found.shape else found
    return found.reshape(-1) if 1 in found.shape and found.ndim == 2 else found


def survey(path: str, options: ReadOptions) -> Source:
    if format_of(path, options) == "npy":
        with _npy(path) as X:
            if (count := len(X.shape)) != 2:
                cure = ". If it holds labels, name it in --labels" * (count == 1)
                raise InputError(
                    f"{path} must have 2 dimensions (rows, columns), not {count}{cure}"
                )
        (rows, width), found = X.shape, arrays.Arrays(path, X.shape, X)
        size = found.bytes_in_memory
        return Source(path, "npy", found.work_before(rows), width, True, rows=rows, size=size)
    import scipy.io

    with _reporting(path):
        start = io.BytesIO(Text(path, options.encoding).opening(_PIECE)[0].removeprefix(BOM))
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


def _whole(path: str, options: ReadOptions, load: Callable[[Text], Any]) -> Any:
    with _lock:
        if (found := _shared.get(path)) is None:
            found = _shared[path] = load(Text(path, options.encoding))
    return found


def read(source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
    path, labels, options = source.path, source.labels, reading.options
    y = _whole(labels, options, functools.partial(_labels, options=options)) if labels else None
    if y is not None and y.shape != (source.rows,):
        turned = "; its rows and columns may be the wrong way round" * (y.shape == (source.width,))
        counted = f"{len(y):,} labels" if y.ndim == 1 else f"the shape {y.shape}"
        raise InputError(f"{labels} has {counted}, but {path} has {source.rows:,} rows{turned}")
    if source.format == "npy":
        with _npy(path) as X:
            yield from arrays.Arrays(path, X.shape, X, labels=y).read(start, stop, options)
        return
    matrix = _whole(path, options, _matrix_market)
    whole = replace(arrays.from_memory(matrix, y), name=path)
    work = whole.work_before(source.rows)  # a symmetric matrix has more than its entries
    for batch in whole.read(start * work // source.work, stop * work // source.work, options):
        own = copy.deepcopy(batch.X)  # a view would hold on to the whole
        batch.X = own.compacted() if isinstance(own, Csr) else own
        yield batch
