"""Files that carry rows and settings to a rank on this host, and the model back."""

import mmap
import os
import tempfile
from typing import IO, Any

import numpy as np

from scope_mpi._comm import codec
from scope_mpi._data.rows import Block, parts_of

_ALIGNMENT = 64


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

    def add_rows(self, block: Block, width: int, *columns: np.ndarray | None) -> None:
        """`columns` are the labels, weights and offsets."""
        append(self.file, [(len(block), width), *parts_of(block), *columns])


def append(file: IO[bytes], value: Any) -> None:
    structure, arrays = codec.encode(value)
    for part in (len(structure).to_bytes(8, "little") + structure, *map(codec.raw, arrays)):
        file.write(part)  # type: ignore[call-overload]
        file.write(bytes(-len(part) % _ALIGNMENT))
    file.flush()


def read(path: str) -> list[Any]:
    """The values that were appended. Their arrays are views of the file."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) if size else b""
    values, position = [], 0

    def take_array(dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        nonlocal position
        array = np.ndarray(shape, dtype, data, position)
        position += array.nbytes + -array.nbytes % _ALIGNMENT
        return array

    while position < size:
        length = 8 + int.from_bytes(data[position : position + 8], "little")
        structure = take_array(np.dtype(np.uint8), (length,))[8:].tobytes()
        values.append(codec.decode(structure, take_array))
    return values


def detached(value: Any) -> Any:
    """A copy that owns its arrays."""
    return codec.unpack(codec.pack(value))
