"""Finding a model's columns: by the name that a user gives, or in another model's schema."""

import difflib
import itertools
from dataclasses import replace

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data.schema import CATEGORY, TEXT, Feature, Schema, key, listed
from scope_mpi._data.source import Encoding
from scope_mpi._options.spelling import if_command

_COMPARED = 5000  # names, for a hint
_WORDED = CATEGORY, TEXT


def _in_schema(schema: Schema, name: str, option: str) -> range | None:
    spans = list(schema.spans())
    found = [pair for pair in spans if pair[0].name == name]
    for feature, columns in found or [pair for pair in spans if key(pair[0].name) == key(name)]:
        if feature.kind in _WORDED and schema.hash_bits:
            raise InputError(f"{option} names {name!r}, which is hashed and has no columns")
        return columns
    for feature, columns in spans:
        if name in feature.base_names:
            raise InputError(f"{option} names {name!r}, which is a base level and has no column")
        if feature.kind not in _WORDED or name.startswith(feature.name):
            for column, own in zip(columns, feature.names(), strict=False):
                if own == name:
                    return range(column, column + 1)
    return None


def columns_named(encoding: Encoding, width: int, name: str | int, option: str) -> range:
    """A feature's, or one level's. Where there is no table, a column's name is its index."""
    if schema := isinstance(name, str) and encoding.schema:
        if (found := _in_schema(schema, str(name), option)) is not None:
            return found
        known = [feature.name for feature in schema.features]
        near = [*known[:_COMPARED], *itertools.islice(schema.names(), _COMPARED)]
        close = difflib.get_close_matches(str(name), near, 1)
        hint = f"did you mean {close[0]!r}?" if close else f"the features are {listed(known)}"
        raise InputError(f"{option} names {name!r}, which is no feature; {hint}")
    first = encoding.index_base or 0 if isinstance(name, str) else 0
    if not (str(name).isdecimal() and first <= int(name) < first + width):
        raise InputError(
            f"{option} names {name!r}, but the columns are numbered {first} to {first + width - 1}"
        )
    return range(int(name) - first, int(name) - first + 1)


def _described(feature: Feature) -> str:
    if feature.kind == TEXT:
        cut = "" if feature.has_whole_words else " that are cut at vowel signs"
        return f"text in runs of {feature.ngrams} word(s){cut}"
    if feature.kind != CATEGORY:
        origin = f" from {1970 + feature.origin}" if feature.origin is not None else ""
        return f"a {feature.kind}" + f" of {feature.size:,}" * (feature.size > 1) + origin
    kind = "a category" if feature.edges is None else f"bins cut at {list(feature.edges)}"
    base = "no base level" if feature.base is None else f"the base level {feature.base!r}"
    if not feature.sides:
        return f"{kind} with {base}"
    return " by ".join(map(_described, feature.sides)) + (
        f", less {list(feature.bases)}" if feature.bases else ""
    )


def _joined(earlier: Feature, own: Feature, name: str) -> Feature:
    if _described(earlier) != _described(own):
        raise InputError(
            f"{own.name!r} is {_described(own)} here, but {_described(earlier)} in {name}"
            + if_command(". Leave out the option that changes it; or make shards --like it")
        )
    for theirs, ours in zip(earlier.sides or [earlier], own.sides or [own], strict=True):
        if {theirs.has_zone, ours.has_zone} == {True, False}:
            where = f"here, and none in {name}" if ours.has_zone else f"in {name}, and none here"
            raise InputError(f"the times of {ours.source!r} have a zone {where}; write them alike")
    if own.kind in _WORDED:
        whole = own.with_values({*earlier.values, *own.values})
        if own.idf is None:
            return whole
        idf = dict(zip(earlier.values, earlier.idf or (), strict=True))
        if any(idf.setdefault(word, x) != x for word, x in zip(own.values, own.idf, strict=True)):
            raise InputError(
                f"the words of {own.name!r} have other weights in {name}; make the shards --like it"
            )
        return replace(whole, idf=[idf[word] for word in whole.values])
    if list(earlier.values) != list(own.values):
        raise InputError(f"the items of {own.name!r} have other names or another order in {name}")
    return own


def union(earlier: Schema, own: Schema, name: str) -> Schema:
    """`own`, with all the features and levels of `earlier`, which a message calls `name`."""
    ours = {key(feature.name): feature for feature in own.features}
    features = [
        _joined(feature, ours.pop(key(feature.name)), name)
        if key(feature.name) in ours
        else feature
        for feature in earlier.features
    ]
    features = sorted([*features, *ours.values()], key=lambda feature: feature.place)
    return replace(own, features=features)


def places(part: Schema, whole: Schema) -> np.ndarray:
    """Where each column of one schema is in a `union` of it."""
    spans, found = {key(f.name): (f, columns) for f, columns in whole.spans()}, []
    for feature in part.features:
        same, columns = spans[key(feature.name)]
        if feature.kind in _WORDED:
            numbers = dict(zip(same.values, columns, strict=True))
            found.append(np.array([numbers[word] for word in feature.values], np.int64))
        else:
            found.append(np.arange(columns.start, columns.stop))
    hashed = part.width - sum(map(len, found))
    return np.concatenate([*found, np.arange(whole.width - hashed, whole.width)])
