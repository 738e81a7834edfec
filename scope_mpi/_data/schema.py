"""How a table's named columns become the model's numbered ones. Shards and models keep it."""

import dataclasses
import difflib
import functools
import hashlib
import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from scope_mpi._base.errors import InputError
from scope_mpi._base.message import Message

DEFAULT_LABELS = ("label", "y", "target")
NUMBER, CATEGORY, VECTOR, FLAG = "number", "category", "vector", "flag"
ROLES = "label", "weight", "offset", "exposure", "id"
"""Of the other columns that a schema names."""
KINDS = NUMBER, VECTOR, CATEGORY
"""Of features, in the order of their columns."""
_LATER_FIELDS = "base", "exposure"  # unless they are set, JSON lacks them, as format version 1 does


def key(name: str) -> str:
    """A name less its case and spacing. Hashed models depend on it, so it must never change."""
    return re.sub(r"[\s_\ufeff]+", "", unicodedata.normalize("NFKC", name).casefold())


def listed(names: Sequence[object], most: int = 12) -> str:
    return ", ".join(f"{name!r:.60}" for name in names[:most]) + ", …" * (len(names) > most)


def _fields(item: Any) -> dict[str, Any]:
    found = {f.name: getattr(item, f.name) for f in dataclasses.fields(item)}
    return {name: x for name, x in found.items() if x is not None or name not in _LATER_FIELDS}


class Names:
    """A file's columns, found by name: exactly, or else by `key`."""

    def __init__(self, path: str, names: Sequence[str]) -> None:
        self._path, self._names = path, names
        self._by_key: defaultdict[str, list[int]] = defaultdict(list)
        for position, name in enumerate(names):
            if name:
                self._by_key[key(name)].append(position)

    def get(self, name: str | None) -> int | None:
        found = self._by_key.get(key(name), []) if name else []
        found = [k for k in found if self._names[k] == name] or found
        if len(found) > 1:
            raise InputError(f"{self._path} has {len(found)} columns named {name!r}")
        return found[0] if found else None

    def find(self, name: str, purpose: str) -> int:
        if (position := self.get(name)) is not None:
            return position
        names = [name for name in self._names if name]
        close = difflib.get_close_matches(name, names[:1000], 1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {listed(names)}"
        raise InputError(f"{self._path} has no column {name!r}, {purpose}; {hint}")


@dataclass(frozen=True)
class Feature(Message):
    name: str
    kind: str
    values: Sequence[str] = ()
    """A category's sorted words, where "" is a missing one; or the names of a vector's items."""
    size: int = 1
    """Its own columns. A hashed category has none."""
    mean: float | None = None
    """What stands in for a missing number."""
    is_dense: bool = True
    base: str | None = None
    """A category's word that is known, but has no column and is not among the `values`."""

    @property
    def base_name(self) -> str | None:
        return None if self.base is None else f"{self.name}={self.base}"

    def names(self) -> Iterator[str]:
        if self.kind == CATEGORY:
            return (f"{self.name}={value}" for value in self.values)
        if self.kind == VECTOR:
            return iter(self.values or (f"{self.name}[{j}]" for j in range(self.size)))
        return iter([self.name])


@dataclass(frozen=True)
class Schema(Message):
    features: Sequence[Feature]
    """In the order of their columns. Hashed columns come last."""
    hash_bits: int | None = None
    missing: str = "error"
    label_kind: str | None = None
    label: str | None = None
    weight: str | None = None
    offset: str | None = None
    id: str | None = None
    exposure: str | None = None

    def spans(self) -> Iterator[tuple[Feature, range]]:
        """Each feature, and its columns."""
        first = 0
        for feature in self.features:
            yield feature, range(first, first + feature.size)
            first += feature.size

    @property
    def base_names(self) -> list[str]:
        return [feature.base_name for feature in self.features if feature.base_name]

    def of_kind(self, kind: str) -> list[Feature]:
        return [feature for feature in self.features if feature.kind == kind]

    @property
    def _hashed(self) -> int:
        return 1 << self.hash_bits if self.hash_bits and self.of_kind(CATEGORY) else 0

    @property
    def width(self) -> int:
        return sum(feature.size for feature in self.features) + self._hashed

    @property
    def is_plain(self) -> bool:
        """Whether the columns are the table's own, so that any array can stand for it."""
        return not (self.hash_bits or self.of_kind(CATEGORY))

    def names(self) -> Iterator[str]:
        for feature in self.features:
            yield from feature.names()
        yield from (f"hash {j}" for j in range(self._hashed))

    @functools.cached_property
    def identity(self) -> str:
        """The same for two schemas that turn the same cells into the same columns."""
        parts = [[key(f.name), f.kind, list(f.values), f.size, f.mean] for f in self.features]
        bases = [feature.base for feature in self.features if feature.base is not None]
        return hashlib.sha256(json.dumps([parts, self.hash_bits, *bases]).encode()).hexdigest()[:32]

    def to_json(self) -> str:
        return json.dumps(_fields(self) | {"features": list(map(_fields, self.features))})

    @staticmethod
    def from_json(text: str | bytes) -> "Schema":
        fields = json.loads(text)
        return Schema(**fields | {"features": [Feature(**each) for each in fields["features"]]})
