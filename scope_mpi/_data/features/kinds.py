"""The class for each stored `Feature`."""

import threading
from typing import Any

from scope_mpi._data.features.base import FeatureKind
from scope_mpi._data.features.categories import Bins, Calendar, Category
from scope_mpi._data.features.crosses import Cross
from scope_mpi._data.features.numbers import Number, Product, Trend, Vector
from scope_mpi._data.features.smooths import Smooth, SmoothBy
from scope_mpi._data.features.tags import Tags
from scope_mpi._data.features.text import Text
from scope_mpi._data.schema import (
    CATEGORY,
    NUMBER,
    SMOOTH,
    TAGS,
    TEXT,
    TIME,
    VECTOR,
    Feature,
    Schema,
)

_CLASSES: dict[tuple[str, str], type[FeatureKind]] = {  # by what it reads, and what it makes
    (NUMBER, NUMBER): Number,
    (TIME, NUMBER): Trend,
    (VECTOR, VECTOR): Vector,
    (CATEGORY, CATEGORY): Category,
    (NUMBER, CATEGORY): Bins,
    (TIME, CATEGORY): Calendar,
    (TEXT, TEXT): Text,
    (TAGS, CATEGORY): Tags,
    (NUMBER, SMOOTH): Smooth,
}
_CROSSES: dict[str, Any] = {CATEGORY: Cross, NUMBER: Product, SMOOTH: SmoothBy}


def of(feature: Feature, schema: Schema, first: int = 0) -> FeatureKind:
    if feature.sides:
        return (Tags if feature.has_tags else _CROSSES[feature.kind])(
            feature, schema, first, [of(side, schema) for side in feature.sides]
        )
    return _CLASSES[feature.reads, feature.kind](feature, schema, first)


def of_all(schema: Schema) -> list[FeatureKind]:
    """A hashed feature has no columns of its own, so its span is where all hashes begin."""
    apart = schema.hashed_features if schema.hashes_apart else []
    shifts = {feature.name: k << (schema.hash_bits or 0) for k, feature in enumerate(apart)}
    return [of(x, schema, own.start + shifts.get(x.name, 0)) for x, own in schema.spans()]


_last: tuple[Schema | None, list[FeatureKind]] = None, []
_lock = threading.Lock()


def shared(schema: Schema) -> list[FeatureKind]:
    """Their vocabularies are slow to build, so the last schema's serve all files and threads."""
    global _last
    with _lock:
        _last = schema, _last[1] if _last[0] is schema or _last[0] == schema else of_all(schema)
        return _last[1]
