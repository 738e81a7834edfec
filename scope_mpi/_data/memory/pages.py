"""Rows that stay in their file, for data larger than memory.

A pass takes one piece at a time. It has the next piece read ahead, reads its own from end to end
before it jumps about in it, and then unmaps it, so that a rank's resident size stays small.
"""

import mmap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from scope_mpi._base.errors import Changed
from scope_mpi._data.rows import Block, Csr
from scope_mpi._kernels.mappings import Mapping

T = TypeVar("T")

_ADVICE = 1 << 20  # Linux reads ahead about this much for one call, however much is asked for


def mapped(dataset: Any) -> Any:
    """An HDF5 dataset as a view, where its storage allows that. A link may lead to another file."""
    if not is_mappable(dataset):
        return dataset
    path, offset = dataset.file.filename, dataset.id.get_offset()
    said = f"scope_mpi: error: {Changed(path)}\n"
    mapping: Any = Mapping(dataset.file.id.get_vfd_handle(), path, said)
    if offset + dataset.size * dataset.dtype.itemsize > mapping.size():
        raise Changed(path, "was cut short")
    mapping.advise(mmap.MADV_SEQUENTIAL, 0, mapping.size())
    return np.ndarray(dataset.shape, dataset.dtype, mapping, offset)


def is_mappable(dataset: Any) -> bool:
    if dataset is None or not dataset.id.get_storage_size() or dataset.external:
        return False
    offset = dataset.id.get_offset()  # None unless it is contiguous
    return offset is not None and dataset.dtype.isnative and offset % dataset.dtype.itemsize == 0


def _extents(blocks: Iterable[Block]) -> Iterator[tuple[Any, int, int]]:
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
        mapping.advise(mmap.MADV_DONTNEED, start, stop - start)


def _check(blocks: Iterable[Block]) -> None:
    for mapping in {mapping.path: mapping for mapping, _, _ in _extents(blocks)}.values():
        if mapping.has_changed():
            raise Changed(mapping.path)


def _announce(blocks: Iterable[Block]) -> None:
    for mapping, start, stop in _extents(blocks):
        for position in range(start, stop, _ADVICE):
            mapping.advise(mmap.MADV_WILLNEED, position, min(_ADVICE, stop - position))


def sweep(pieces: Sequence[tuple[T, Sequence[Block]]]) -> Iterator[T]:
    """Yield each piece's item while its blocks are in memory. It fails if their file changes."""
    for number, (item, blocks) in enumerate(pieces):
        _check(blocks)
        for _, coming in pieces[number + (number > 0) : number + 2]:
            _announce(coming)
        for mapping, start, stop in _extents(blocks):
            np.frombuffer(mapping, np.uint8)[start : stop : 16 * mmap.PAGESIZE].max()
        yield item
        _check(blocks)
        release(blocks)
