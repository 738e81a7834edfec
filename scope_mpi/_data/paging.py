"""Rows that stay in their file, for data larger than memory.

A pass takes one piece at a time. It has the next piece read ahead, reads its own from end to end
before it jumps about in it, and then unmaps it, so that a rank's resident size stays small.
"""

import mmap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from scope_mpi._data.rows import Block, Csr

T = TypeVar("T")

_ADVICE = 1 << 20  # Linux reads ahead about this much for one call, however much is asked for


class Mapping(mmap.mmap):
    address: int


def mapped(path: str, datasets: Sequence[Any]) -> list[Any]:
    """Each HDF5 dataset as a read-only view of the file, where its storage allows that."""
    with open(path, "rb") as file:
        mapping = Mapping(file.fileno(), 0, access=mmap.ACCESS_READ)
    mapping.madvise(mmap.MADV_SEQUENTIAL)
    mapping.address = np.frombuffer(mapping, np.uint8).ctypes.data
    return [
        np.ndarray(dataset.shape, dataset.dtype, mapping, dataset.id.get_offset())
        if is_mappable(dataset)
        else dataset
        for dataset in datasets
    ]


def is_mappable(dataset: Any) -> bool:
    offset = None if dataset is None else dataset.id.get_offset()  # None unless it is contiguous
    return offset is not None and dataset.dtype.isnative and offset % dataset.dtype.itemsize == 0


def _extents(blocks: Iterable[Block]) -> Iterator[tuple[Mapping, int, int]]:
    """The whole pages that the blocks lie in."""
    for block in blocks:
        for array in (block.values, block.indices) if isinstance(block, Csr) else (block,):
            owner: Any = array
            while isinstance(owner, np.ndarray):
                owner = owner.base
            if isinstance(owner, Mapping) and array.size:
                start = array.ctypes.data - owner.address
                yield owner, start - start % mmap.PAGESIZE, start + array.nbytes


def is_mapped(block: Block) -> bool:
    return any(_extents([block]))


def release(blocks: Iterable[Block]) -> None:
    """The pages stay in the system's cache for as long as it has room."""
    for mapping, start, stop in _extents(blocks):
        mapping.madvise(mmap.MADV_DONTNEED, start, stop - start)


def _announce(blocks: Iterable[Block]) -> None:
    for mapping, start, stop in _extents(blocks):
        for position in range(start, stop, _ADVICE):
            mapping.madvise(mmap.MADV_WILLNEED, position, min(_ADVICE, stop - position))


def sweep(pieces: Sequence[tuple[T, Sequence[Block]]]) -> Iterator[T]:
    """Yield each piece's item while its blocks are in memory."""
    for number, (item, blocks) in enumerate(pieces):
        for _, coming in pieces[number + (number > 0) : number + 2]:
            _announce(coming)
        for mapping, start, stop in _extents(blocks):
            np.frombuffer(mapping, np.uint8)[start : stop : 16 * mmap.PAGESIZE].max()
        yield item
        release(blocks)
