"""Files that carry rows and settings to a rank on this host, and the model back."""

import os
import tempfile
from typing import Any

import numpy as np

from scope_mpi._comm import codec
from scope_mpi._data.rows import Block, parts_of


def variable(rank: int) -> str:
    """The environment variable that names a rank's file."""
    return f"SCOPE_MPI_HANDOVER_{rank}"


class Handover:
    """On Linux the file has no name but its descriptor's, so even `kill -9` leaves nothing."""

    def __init__(self, folder: str | None = None) -> None:
        has_proc = os.path.isdir("/proc/self/fd")
        make = tempfile.TemporaryFile if has_proc else tempfile.NamedTemporaryFile
        self.file: Any = make(dir=folder, prefix="scope_mpi-")
        self.path = f"/proc/{os.getpid()}/fd/{self.file.fileno()}" if has_proc else self.file.name

    def close(self) -> None:
        self.file.close()

    def add_rows(self, block: Block, width: int, *columns: Any) -> None:
        """`columns` are the labels, weights, offsets, exposures and keys."""
        codec.append(self.file, [(len(block), width), *parts_of(block), *columns])

    def add_table(self, batch: Any, roles: list[Any]) -> None:
        """A batch of Arrow's. `roles` name the columns that `add_rows` is given."""
        import pyarrow as pa

        with pa.ipc.new_stream(sink := pa.BufferOutputStream(), batch.schema) as writer:
            writer.write_batch(batch)
        codec.append(self.file, [None, np.frombuffer(sink.getvalue(), np.uint8), roles])


def read(path: str, copies: bool) -> list[Any]:
    """The values that were appended. Without `copies`, their arrays are views of the file."""
    if not os.path.getsize(path):
        return []
    return codec.unpack_all(np.asarray(np.memmap(path, np.uint8, "r")), copies)
