"""A Worker's run of the input, as batches of rows, whatever its format."""

from collections.abc import Iterable, Iterator

import numpy as np

from scope_mpi._base.errors import InputError, needing
from scope_mpi._data.encode import plain
from scope_mpi._data.find.files import unreadable_is_bad_input
from scope_mpi._data.read.formats import MATRICES
from scope_mpi._data.rows import Batch
from scope_mpi._data.source import Reading, Source
from scope_mpi._options.spelling import of


def read(source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
    if source.format in MATRICES:
        return MATRICES[source.format].read(source, start, stop, reading)
    if source.format == plain.FORMAT:
        return plain.read(source, start, stop, reading)
    with needing("tables", "a table of more than plain numbers"):
        from scope_mpi._data.encode import encoder
    return encoder.read(source, start, stop, reading)


def read_run(
    run: Iterable[tuple[Source, int, int]], reading: Reading
) -> Iterator[tuple[Source, Batch]]:
    row = 0
    for source, start, stop in run:
        with unreadable_is_bad_input(source.path):
            for batch in read(source, start, stop, reading):
                if reading.options.numbers_rows:
                    batch.keys["row"], row = np.arange(row, row + len(batch)), row + len(batch)
                if len(batch := _finished(source, batch, reading)):
                    yield source, batch
                reading.tick()


def _finished(source: Source, batch: Batch, reading: Reading) -> Batch:
    """Less its skipped rows, and with the labels that were asked for."""
    notes, options = reading.notes, reading.options
    if batch.skipped is not None:
        notes.skipped += int(batch.skipped.sum())
        notes.first_skipped = notes.first_skipped or batch.why_skipped()
    if options.purpose == "predict":
        batch.labels = None
    batch, cut = batch.without_skipped(options.purpose == "predict"), options.positive_above
    if cut is not None and batch.labels is not None and source.encoding.positive_above is None:
        if batch.labels.dtype.kind == "U":
            raise InputError(
                f"{of('positive_above')} needs numbers, and {source.path}'s labels are words"
            )
        batch.labels = (batch.labels > cut).astype(bool if batch.labels.ndim > 1 else np.int64)
    return batch
