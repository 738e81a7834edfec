"""Values as bytes, with no pickle: JSON for the structure, and arrays as they lie in memory."""

import dataclasses
import importlib
import json
from typing import Any

import numpy as np

from scope_mpi._comm.team import Message, Served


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


def decode(structure: bytes, take_array: Any) -> Any:
    """Undo `encode`; tuples come back as lists. `take_array(dtype, shape)` gives the next array."""

    def rich(item: dict[str, Any]) -> Any:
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


def pack(value: Any) -> np.ndarray:
    """`value` as one run of bytes."""
    structure, arrays = encode(value)
    length = len(structure).to_bytes(8, "little")
    return np.concatenate([np.frombuffer(length + structure, np.uint8), *map(raw, arrays)])


def unpack(packed: np.ndarray) -> Any:
    position = 8 + int.from_bytes(packed[:8].tobytes(), "little")

    def take_array(dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
        nonlocal position
        array = np.empty(shape, dtype)
        raw(array)[:] = packed[position : position + array.nbytes]
        position += array.nbytes
        return array

    return decode(packed[8:position].tobytes(), take_array)
