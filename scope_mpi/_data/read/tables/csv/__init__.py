"""CSV and TSV, as a `frames.Format`."""

from scope_mpi._data.read.tables.csv.dialect import survey
from scope_mpi._data.read.tables.csv.rows import frames, joined

__all__ = ["frames", "joined", "survey"]
