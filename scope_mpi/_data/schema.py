"""How a table's named columns become the model's numbered ones. Shards and models keep it."""

import difflib
import functools
import hashlib
import itertools
import json
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from scope_mpi._base.errors import InputError
from scope_mpi._base.message import Message
from scope_mpi._options.table_kinds import split_names

DEFAULT_LABELS = ("label", "y", "target")
NUMBER, CATEGORY, VECTOR, TEXT, FLAG, TIME = "number", "category", "vector", "text", "flag", "time"
TAGS, COLUMNS = "tags", "columns"
"""Cells that hold several words; and as a `label_kind`, a label that is several columns."""
SURVIVAL = "event", "entry", "strata"
ROLES = "label", "weight", "offset", "exposure", "id", *SURVIVAL
"""Of the other columns that a schema names."""
SMOOTH = "smooth"
KINDS = NUMBER, VECTOR, CATEGORY, TEXT, SMOOTH
"""Of features, in the order of their columns."""
ABSORBED, RANDOM = "absorbed", "random"
"""The effects that a category's levels may be."""
DIRECTIONS = "increasing", "decreasing"
MOST_WAYS = 3
"""Of a cross."""
Steps = Sequence[Sequence[Any]]
"""Functions that are applied in turn. Each is a name from `features/steps.py`, and its numbers."""
TREND = "trend"
CALENDAR = {
    "month": [str(month) for month in range(1, 13)],
    "weekday": ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"],
    "hour": [str(hour) for hour in range(24)],
}
"""The categories that a time becomes, and their levels."""

_NEVER_ABSENT = "mean", "hash_bits", "label_kind", "label", "weight", "offset", "id"
_RULES = (
    *("column", "part", "origin", "edges", "sides", "ngrams", "idf", "is_verbatim"),
    *("na_values", "date_format", "has_verbatim_label", "has_durations"),
    *("keeps_na", "has_whole_words", "separator"),
    *("steps", "knots", "effect", "label_steps", "offset_steps"),
)
"""The fields that say how cells become columns. Those that are set are a part of the identity."""
_SPACING = re.compile(r"[\s_\ufeff]+")


@functools.lru_cache(1 << 17)  # a table's names are asked about by every step
def key(name: str) -> str:
    """A name less its case and spacing. Hashed models depend on it, so it must never change."""
    return _SPACING.sub("", unicodedata.normalize("NFKC", name).casefold())


def listed(names: Sequence[object], most: int = 12) -> str:
    return ", ".join(f"{name!r:.60}" for name in names[:most]) + ", …" * (len(names) > most)


def spelt(number: float) -> str:
    return repr(number).removesuffix(".0")


def joined(words: Sequence[str]) -> str:
    """A cross's level. Hashed models depend on it, so it must never change."""
    escaped = (word.replace("\\", "\\\\").replace(":", "\\:") for word in words[:-1])
    return ":".join([*escaped, words[-1]])


def parted(level: str, count: int) -> tuple[str, ...]:
    """The `count` words that were `joined`."""
    if count == 1:
        return (level,)
    left = next(re.finditer(r"(?s)(?:[^\\:]|\\.)*", level))[0]
    return re.sub(r"(?s)\\(.)", r"\1", left), *parted(level[len(left) + 1 :], count - 1)


def _fields(item: Any) -> dict[str, Any]:
    """Stored identities were made from this, so a newer field is in it only if it is set."""
    found = ((name, getattr(item, name)) for name in item.__dataclass_fields__)
    return {name: x for name, x in found if x is not None or name in _NEVER_ABSENT}


def _rules(item: Any) -> dict[str, Any]:
    return {name: x for name in _RULES if (x := getattr(item, name, None)) is not None}


class Names:
    """A file's columns, found by name: exactly, or else by `key`."""

    def __init__(self, path: str, names: Sequence[str]) -> None:
        self._path, self._names = path, names
        self._exact = {name: position for position, name in enumerate(names)}
        self._repeated = Counter(names) if len(self._exact) < len(names) else Counter()

    @functools.cached_property
    def _by_key(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, name in enumerate(self._names):
            if name:
                found.setdefault(key(name), []).append(position)
        return found

    def get(self, name: str | None) -> int | None:
        if not name:
            return None
        is_exact = name in self._exact
        found = [self._exact[name]] if is_exact else self._by_key.get(key(name), [])
        if (count := self._repeated.get(name, len(found))) > 1:
            raise InputError(f"{self._path} has {count} columns named {name!r}")
        return found[0] if found else None

    def each_of(self, label: str | None) -> list[str]:
        """One name; or those between its commas, unless a column has that very name."""
        if not label:
            return []
        return (self.get(label) is None and split_names(label)) or [label]

    def has_all(self, label: str | None) -> bool:
        return bool(label) and None not in map(self.get, self.each_of(label))

    def find(self, name: str, purpose: str) -> int:
        if (position := self.get(name)) is not None:
            return position
        names = [name for name in self._names if name]
        close = difflib.get_close_matches(name, names[:1000], 1)
        hint = f"did you mean {close[0]!r}?" if close else f"it has {listed(names)}"
        raise InputError(f"{self._path} has no column {name!r}, {purpose}; {hint}")

    def spelt(self, name: str, purpose: str) -> str:
        """As the file has it."""
        return self._names[self.find(name, purpose)]


@dataclass(frozen=True)
class Feature(Message):
    """All that is stored of a feature. What it does is in its class, in `features`."""

    name: str
    kind: str
    values: Sequence[str] = ()
    """A category's levels, where "" is a missing one; a text's words; or a vector's names."""
    size: int = 1
    """Its own columns. A hashed category or text has none."""
    mean: float | None = None
    """What stands in for a missing number."""
    is_dense: bool = True
    base: str | None = None
    """A category's word that is known, but has no column and is not among the `values`."""
    is_verbatim: bool | None = None
    """Whether a category's strings are taken as they are, so that 5 and 5.0 are two."""
    column: str | None = None
    part: str | None = None
    """Of the time in that `column`: the trend, or a key of `CALENDAR`."""
    origin: float | None = None
    """Where the trend is 0, in years since 1970."""
    edges: Sequence[float] | None = None
    """Between the bins that make a category of a number. One on an edge is in the upper bin."""
    sides: Sequence["Feature"] | None = None
    """Of a cross, less their levels: categories and numbers; or a smooth and a category."""
    ngrams: int | None = None
    idf: Sequence[float] | None = None
    """For each of a text's `values`."""
    has_zone: bool | None = None
    """Whether the times in its `column` have one. None where that is not on record."""
    bases: Sequence[str] | None = None
    """A cross's levels that have no column, beside those that have a side's `base` in them."""
    keeps_na: bool | None = None
    """Whether a category's words such as NA and null are levels, apart from the missing one."""
    has_whole_words: bool | None = None
    """Whether a text's words go on through vowel signs. A model that lacks this cuts them there."""
    currency: str | None = None
    """The sign, such as €, that a number's cells had in training."""
    separator: str | None = None
    """Between the tags of a cell, in a category of which a row has any number of levels."""
    steps: Steps | None = None
    """What is done to the number in its `column`, before anything else."""
    knots: Sequence[float] | None = None
    """Of a smooth."""
    monotone: str | None = None
    """One of the `DIRECTIONS`, for a smooth that must keep to it."""
    effect: str | None = None
    """`ABSORBED` or `RANDOM`, for a category whose levels are such effects."""

    @property
    def source(self) -> str:
        """The column that it reads, unless it is a cross."""
        return self.column or self.name

    @property
    def reads(self) -> str:
        """What that column holds."""
        if self.separator:
            return TAGS
        if self.edges is not None or self.kind == SMOOTH:
            return NUMBER
        return TIME if self.part else self.kind

    @property
    def slot(self) -> str:
        """Where its checked cells are kept. A formula may read one column in several ways."""
        return f"{self.reads} {self.steps} {self.source}"

    @property
    def is_special(self) -> bool:
        """Whether it is a smooth, random or absorbed term, and so is not under the penalty."""
        return bool(self.effect) or self.kind == SMOOTH

    @property
    def place(self) -> tuple[bool, int]:
        """Sorts features into the order of their columns. Effects come last, the largest first."""
        return (True, -self.size) if self.effect else (False, KINDS.index(self.kind))

    @property
    def curves(self) -> list[str]:
        """The names of a smooth's: its own, or one for each level."""
        return [f"{self.name}={level}" for level in self.values] if self.sides else [self.name]

    @property
    def has_tags(self) -> bool:
        return any(side.separator for side in self.sides or [self])

    @property
    def factors(self) -> list["Feature"]:
        """The categories whose words make a category's level."""
        return [side for side in self.sides or [self] if side.kind == CATEGORY]

    @property
    def multipliers(self) -> list["Feature"]:
        """The numbers whose product a cross has in place of 1."""
        return [side for side in self.sides or () if side.kind == NUMBER]

    @property
    def scale(self) -> list[str] | None:
        """All levels of a bin or of a time's part, in their order. The missing one is last."""
        if self.edges is None:
            return [*CALENDAR[self.part], ""] if self.part in CALENDAR else None
        edges = list(map(spelt, self.edges))
        inner = (f"{low} to {high}" for low, high in itertools.pairwise(edges))
        return [f"below {edges[0]}", *inner, f"{edges[-1]} and up", ""] if edges else ["any", ""]

    def with_values(self, words: Iterable[str]) -> "Feature":
        places = {word: k for k, word in enumerate(self.scale or ())}
        values = sorted(words, key=places.__getitem__ if places else None)
        return replace(self, values=values, size=len(values))

    def changed(self, changes: Mapping[str, Mapping[str, Any]]) -> "Feature":
        """`changes` has fields by a feature's name. They reach the sides of a cross too."""
        if self.sides:
            return replace(self, sides=[side.changed(changes) for side in self.sides])
        return replace(self, **changes[self.name]) if self.name in changes else self

    @property
    def base_levels(self) -> list[str]:
        return list(self.bases or ()) if self.base is None else [self.base]

    @property
    def base_names(self) -> list[str]:
        return [f"{self.name}={level}" for level in self.base_levels]

    def names(self) -> Iterator[str]:
        if self.kind in (CATEGORY, TEXT):
            return (f"{self.name}={value}" for value in self.values)
        if self.kind == SMOOTH:
            each = range(self.size // (len(self.curves) or 1))
            return (f"{curve}[{j}]" for curve in self.curves for j in each)
        if self.kind == VECTOR:
            return iter(self.values or (f"{self.name}[{j}]" for j in range(self.size)))
        return iter([self.name])


def _feature(fields: dict[str, Any]) -> Feature:
    if "sides" in fields:
        fields["sides"] = list(map(_feature, fields["sides"]))
    return Feature(**fields)


def hashed_name(place: int) -> str:
    return f"hash {place}"


@dataclass(frozen=True)
class Schema(Message):
    may_hold_arrays = False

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
    na_values: Sequence[str] | None = None
    """The words that mean missing, where they are not the usual ones."""
    date_format: str | None = None
    has_verbatim_label: bool | None = None
    has_durations: bool | None = None
    """Whether some of its numbers were durations, which it then takes in seconds."""
    separator: str | None = None
    """Between the labels of a cell, where the `label_kind` is tags."""
    formula: str | None = None
    """As it was written. The next four come from it too."""
    order: Sequence[str] | None = None
    """The features' names, in the order of their terms."""
    lacks_intercept: bool | None = None
    label_steps: Steps | None = None
    offset_steps: Steps | None = None
    event: str | None = None
    entry: str | None = None
    strata: str | None = None
    hashes_apart: bool | None = None
    """Whether each hashed feature has columns of its own, as only an explanation reads them."""

    @property
    def has_special_terms(self) -> bool:
        return any(feature.is_special for feature in self.features)

    @property
    def labels(self) -> list[str]:
        """The label's columns."""
        if not self.label:
            return []
        return split_names(self.label) if self.label_kind == COLUMNS else [self.label]

    def beside(self) -> list[str]:
        """The columns that have a role."""
        return self.labels + [name for role in ROLES[1:] if (name := getattr(self, role))]

    def leaves(self) -> list[Feature]:
        """What is read from one column: the features but the crosses, then the other sides."""
        found = {feature.name: feature for feature in self.features if not feature.sides}
        for side in (side for feature in self.features for side in feature.sides or ()):
            found.setdefault(side.name, side)
        return list(found.values())

    def sources(self) -> list[str]:
        """The columns that the features read."""
        return list(dict.fromkeys(leaf.source for leaf in self.leaves()))

    def changed(self, changes: Mapping[str, Mapping[str, Any]]) -> "Schema":
        return replace(self, features=[feature.changed(changes) for feature in self.features])

    def unlike(self, other: "Schema", *fields: str) -> list[str]:
        """The leaves that both have, but with other values in one of these fields."""
        theirs = {key(leaf.name): leaf for leaf in other.leaves() if not leaf.effect}
        pairs = ((x, theirs.get(key(x.name))) for x in self.leaves() if not x.effect)
        return [
            x.name for x, y in pairs if y and any(getattr(x, f) != getattr(y, f) for f in fields)
        ]

    def spans(self) -> Iterator[tuple[Feature, range]]:
        """Each feature, and its columns."""
        first = 0
        for feature in self.features:
            yield feature, range(first, first + feature.size)
            first += feature.size

    def in_order(self) -> list[tuple[Feature, range]]:
        """The spans, in the formula's order if there is one."""
        places = {name: k for k, name in enumerate(self.order or ())}
        return sorted(self.spans(), key=lambda span: places.get(span[0].name, len(places)))

    @property
    def base_names(self) -> list[str]:
        sides = (side for feature in self.features for side in feature.sides or ())
        return list(dict.fromkeys(x for f in (*self.features, *sides) for x in f.base_names))

    def of_kind(self, *kinds: str) -> list[Feature]:
        return [feature for feature in self.features if feature.kind in kinds]

    @property
    def hashed_features(self) -> list[Feature]:
        return self.of_kind(CATEGORY, TEXT) if self.hash_bits else []

    @property
    def _hashed(self) -> int:
        count = len(self.hashed_features)
        return (count if self.hashes_apart else min(count, 1)) << (self.hash_bits or 0)

    @property
    def width(self) -> int:
        return sum(feature.size for feature in self.features) + self._hashed

    @property
    def is_plain(self) -> bool:
        """Whether the columns are the table's own, so that any array can stand for it."""
        is_derived = any(feature.steps or feature.sides for feature in self.features)
        return not (self.hash_bits or is_derived or self.of_kind(CATEGORY, TEXT, SMOOTH))

    @property
    def is_bare_numbers(self) -> bool:
        """Whether each feature is a column of numbers, with nothing to derive from its cells."""
        has_rules = any(map(_rules, [self, *self.features]))
        return not has_rules and {feature.kind for feature in self.features} == {NUMBER}

    def names(self) -> Iterator[str]:
        for feature in self.features:
            yield from feature.names()
        yield from map(hashed_name, range(self._hashed))

    @functools.cached_property
    def identity(self) -> str:
        """The same for two schemas that turn the same cells into the same columns."""
        parts = [[key(f.name), f.kind, list(f.values), f.size, f.mean] for f in self.features]
        bases = [feature.base for feature in self.features if feature.base is not None]
        later = [x for x in map(_rules, self.features) if x]
        if self.label_steps or self.offset_steps:
            later.append({"label": self.label_steps, "offset": self.offset_steps})
        whole = json.dumps([parts, self.hash_bits, *bases, *later], default=_fields)
        return hashlib.sha256(whole.encode()).hexdigest()[:32]

    def to_json(self) -> str:
        return json.dumps(self, default=_fields)

    @staticmethod
    def from_json(text: str | bytes) -> "Schema":
        fields = json.loads(text)
        return Schema(**fields | {"features": list(map(_feature, fields["features"]))})
