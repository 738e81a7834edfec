"""The checksums of shards.

HDF5's own are only for chunked datasets, which can't be memory-mapped. So each dataset NAME has a
dataset `checksums/NAME` beside it, with the XXH3 hash of each block of its rows. XXH3 runs at
16 GB/s where zlib's CRC-32 runs at 2.3, which would cost more than a twentieth of a short run.
"""

import functools
import json
import math
from typing import Any

import h5py
import numpy as np
from xxhash import xxh3_64_hexdigest, xxh3_64_intdigest

_GROUP, _ATTRIBUTE = "checksums", "checksum"
# A block is the most whole rows that fit in so many bytes, and at least one. xxhash would keep the
# GIL for 64 KiB or less.
_BLOCK = 1 << 18
_AT_ONCE = 32  # blocks


def _block_rows(dataset: h5py.Dataset) -> int:
    return max(_BLOCK // max(dataset.dtype.itemsize * math.prod(dataset.shape[1:]), 1), 1)


def _hashes(values: np.ndarray, rows: int) -> list[int]:
    data = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
    step = rows * (len(data) // max(len(values), 1))
    return [
        xxh3_64_intdigest(data[k * step : (k + 1) * step]) for k in range(-(-len(values) // rows))
    ]


def _of_attributes(file: h5py.File) -> str:
    """HDF5 has checksums for its metadata, but keeps the text of an attribute outside that."""
    nodes = [file, *(file[name] for name in ("X", "id") if name in file)]
    nodes += [file["keys"][role] for role in sorted(file["keys"])] if "keys" in file else []
    texts = [
        [name, value]
        for node in nodes
        for name, value in sorted(node.attrs.items())
        if isinstance(value, str) and name != _ATTRIBUTE
    ]
    return xxh3_64_hexdigest(json.dumps(texts).encode())


def seal(file: h5py.File) -> None:
    """Once all else has been written."""
    names: list[str] = []
    file.visit(names.append)
    for dataset in (x for x in map(file.get, names) if isinstance(x, h5py.Dataset) and x.ndim):
        rows, found = _block_rows(dataset), []
        for start in range(0, len(dataset), rows * _AT_ONCE):
            found += _hashes(dataset[start : start + rows * _AT_ONCE], rows)
        file[f"{_GROUP}{dataset.name}"] = np.array(found, np.uint64)
    file.attrs[_ATTRIBUTE] = np.bytes_(_of_attributes(file))


def check_attributes(file: h5py.File) -> None:
    if file.attrs[_ATTRIBUTE].decode() != _of_attributes(file):
        raise ValueError("the checksum of its attributes is wrong")


class Verified(h5py.Dataset):
    """A dataset that checks the blocks of each row, or slice of rows, that is taken from it."""

    def __init__(self, dataset: h5py.Dataset) -> None:
        super().__init__(dataset.id, readonly=True)
        self.rows: Any = dataset
        """What the rows are taken from. A mapped view of the dataset may take its place."""
        self._block, self._stored = _block_rows(dataset), dataset.file[f"{_GROUP}{dataset.name}"]
        self._probed: dict[int, np.ndarray] = {}

    @functools.cached_property
    def _sums(self) -> np.ndarray:
        return self._stored[()]

    def _row(self, number: int) -> Any:
        """A search by bisection asks for the same few blocks again and again."""
        block, place = divmod(number % len(self), self._block)
        if block not in self._probed:
            self._probed = self._probed if len(self._probed) < _AT_ONCE else {}
            self._probed[block] = self[block * self._block : (block + 1) * self._block]
        return self._probed[block][place]

    def __getitem__(self, wanted: int | slice) -> Any:
        if not isinstance(wanted, slice):
            return self._row(wanted)
        start, stop, _ = wanted.indices(len(self))
        first, last = start // self._block, -(-stop // self._block)
        values = self.rows[first * self._block : last * self._block]
        if _hashes(values, self._block) != self._sums[first:last].tolist():
            raise ValueError(f"a checksum of {self.name.lstrip('/')} is wrong")
        return values[start - first * self._block : stop - first * self._block]
