"""Values as bytes, with no pickle: JSON for the structure, and arrays as they lie in memory."""

import dataclasses
import importlib
import io
import json
import math
from collections.abc import Callable, Iterator
from typing import IO, Any

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._comm.team import Served

_LENGTH = np.dtype("<i8")
_ALIGNMENT = 64  # bytes, so that the kernels can read arrays where they lie


def encode(value: Any) -> tuple[bytes, list[np.ndarray]]:
    """The structure of `value`, and the arrays that were taken out of it."""
    arrays: list[np.ndarray] = []

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays.append(np.ascontiguousarray(item))
            return {"@array": [item.dtype.str, item.shape]}
        if isinstance(item, np.generic):
            return item.item()
        if isinstance(item, type):
            return {"@class": [item.__module__, item.__name__]}
        if isinstance(item, Message) and dataclasses.is_dataclass(item):
            fields = {f.name: getattr(item, f.name) for f in dataclasses.fields(item)}
            return {"@message": [type(item), fields]}
        raise TypeError(f"a {type(item).__name__} can't be sent to another rank")

    return json.dumps(value, default=plain, separators=(",", ":")).encode(), arrays


def array_bytes(value: Any) -> int:
    """Of the arrays that `encode` would take out of it."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    if isinstance(value, Message) and value.may_hold_arrays:
        value = list(vars(value).values())
    return sum(map(array_bytes, value)) if isinstance(value, list | tuple) else 0


def decode(structure: bytes, take_array: Any) -> Any:
    """Undo `encode`; tuples come back as lists. `take_array(dtype, shape)` gives the next array."""

    def rich(item: dict[str, Any]) -> Any:
        if not isinstance(next(iter(item.values()), None), list):  # so a user's word is no mark
            return item
        if "@array" in item:
            dtype, shape = item["@array"]
            return take_array(np.dtype(dtype), tuple(shape))
        if "@class" in item:
            module, name = item["@class"]
            kind = getattr(importlib.import_module(module), name)
            if not issubclass(kind, Message | Served):
                raise TypeError(f"{module}.{name} can't be built on request")
            return kind
        if "@message" in item:
            kind, fields = item["@message"]
            return kind(**fields)
        return item

    return json.loads(structure, object_hook=rich)


def raw(array: np.ndarray) -> np.ndarray:
    """The bytes of a contiguous array, as a view."""
    return array.reshape(-1).view(np.uint8)


def _record(value: Any) -> Iterator[np.ndarray]:
    """The structure's length, the structure, and each array, all padded to the alignment."""
    structure, arrays = encode(value)
    length = np.array([len(structure)], _LENGTH)
    for part in (raw(length), np.frombuffer(structure, np.uint8), *map(raw, arrays)):
        yield part
        yield np.zeros(-len(part) % _ALIGNMENT, np.uint8)


def _parse(take: Callable[[int], Any], copies: bool) -> Any:
    """Undo `_record`. `take(count)` gives the next bytes."""

    def take_array(dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        size = dtype.itemsize * math.prod(shape)
        array = np.ndarray(shape, dtype, take(size + -size % _ALIGNMENT))
        return array.copy() if copies else array

    length = int(take_array(_LENGTH, (1,))[0])
    return decode(take_array(np.dtype(np.uint8), (length,)).tobytes(), take_array)


def pack(value: Any) -> np.ndarray:
    """`value` as one run of bytes."""
    return np.concatenate(list(_record(value)))


def append(file: IO[bytes], value: Any) -> None:
    """The same, written to a file."""
    file.writelines(part.data for part in _record(value))
    file.flush()


def unpack_all(packed: np.ndarray, copies: bool) -> list[Any]:
    """The values that lie in these bytes. Without `copies`, their arrays are views."""
    values, position = [], 0

    def take(count: int) -> np.ndarray:
        nonlocal position
        position += count
        return packed[position - count : position]

    while position < len(packed):
        values.append(_parse(take, copies))
    return values


def unpack(packed: np.ndarray) -> Any:
    (value,) = unpack_all(packed, copies=True)
    return value


def read_each(file: io.BufferedReader) -> Iterator[Any]:
    """The values that were appended to a file, holding one at a time."""
    while file.peek(1):
        yield _parse(file.read, copies=True)
