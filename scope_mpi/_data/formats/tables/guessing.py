"""Which columns are features, and of what kind: from the options, and the first rows."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from scope_mpi._base.errors import InputError
from scope_mpi._data import vectors
from scope_mpi._data.formats.tables import cells, frames, spelling
from scope_mpi._data.formats.tables.frames import Matrix, head_of
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import Csr
from scope_mpi._data.schema import (
    CATEGORY,
    DEFAULT_LABELS,
    FLAG,
    KINDS,
    NUMBER,
    ROLES,
    VECTOR,
    Feature,
    Names,
    Schema,
    listed,
)
from scope_mpi._data.source import Head, Notes, Reading, Source
from scope_mpi._options.spelling import of

_SAMPLE_ROWS = 10_000
_SAMPLE_CELLS = 200_000
_MOST_FRAMES = 32  # that are read for a column that has been empty so far
_ROW_NUMBERS = re.compile(r"Unnamed: \d+|__index_level_\d+__")  # as pandas writes them


@dataclass
class _Evidence:
    """What a column's first cells are."""

    typed: Feature | None = None
    """Its kind, where the file's own type tells."""
    numbers: Counter[str] = field(default_factory=Counter)
    words: Counter[str] = field(default_factory=Counter)
    is_coded: bool = False

    def see(self, name: str, column: Any, rows: np.ndarray) -> None:
        if isinstance(column, Matrix):
            self.typed = Feature(
                name, VECTOR, column.names, column.size, None, not isinstance(column.block, Csr)
            )
            return
        self.is_coded |= pa.types.is_dictionary(column.type)
        column = cells.plain(column.take(rows))
        if vectors.is_vector(column.type):
            block, sizes = vectors.unpack(column)
            for size, _ in Counter(sizes[sizes >= 0].tolist()).most_common(1):
                self.typed = Feature(name, VECTOR, size=size, is_dense=not isinstance(block, Csr))
        elif cells.is_text(column.type):
            codes, words = cells.words(column, Notes(), "")
            values = cells.numbers(words, Head(())).values
            for word, x, n in zip(words.to_pylist(), values, np.bincount(codes), strict=True):
                if word:
                    is_number = x == x or spelling.readings(word)
                    (self.numbers if is_number else self.words)[word] += int(n)
        elif not pa.types.is_null(column.type):
            kind = NUMBER if cells.is_number(column.type) else CATEGORY
            self.typed = Feature(name, FLAG if pa.types.is_boolean(column.type) else kind)

    @property
    def kind(self) -> str | None:
        """Words among numbers are strays, unless they outnumber them both in cells and in kinds."""
        if self.typed:
            return self.typed.kind
        if len(self.words) > len(self.numbers) and self.words.total() > self.numbers.total():
            return CATEGORY
        if self.numbers and self.numbers.keys() <= spelling.FLAGS.keys():
            return FLAG
        return NUMBER if self.numbers else None


def _sample(sources: list[Source], names: list[str]) -> dict[str, _Evidence]:
    found, seen, count = {name: _Evidence() for name in names}, 0, 0
    wanted = max(min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(names)), 20)
    for source in (source for source in sources if source.work):
        own = Names(source.path, head_of(source).names)
        positions = {name: k for name in names if (k := own.get(name)) is not None}
        reading = Reading(ReadOptions())
        for frame in frames.read(source, list(positions.values()), 0, source.work, reading):
            rows = np.flatnonzero(~frame.malformed[0]) if frame.malformed else np.arange(frame.rows)
            for name, k in positions.items():
                if seen < wanted:
                    found[name].see(name, frame.columns[k], rows[: wanted - seen])
                if found[name].kind is None:
                    found[name].see(name, frame.columns[k], rows)
            seen, count = seen + len(rows), count + 1
            if count >= _MOST_FRAMES or (seen >= wanted and all(e.kind for e in found.values())):
                return found
    return found


def _roles(source: Source, options: ReadOptions) -> dict[str, str]:
    head = head_of(source)
    names = Names(source.path, head.names)
    given = {role: getattr(options, role) for role in ROLES if getattr(options, role)}
    if options.purpose == "predict" and names.get(options.label) is None:
        given.pop("label", None)
    roles = {role: head.names[names.find(name, f"for --{role}")] for role, name in given.items()}
    usual = [head.names[k] for k in map(names.get, DEFAULT_LABELS) if k is not None]
    if "label" not in roles and usual:
        roles["label"] = usual[0]
    if "label" not in roles and options.purpose == "fit":
        raise InputError(
            f"{source.path} has no column named label, y or target, so name one with --label. "
            f"It has {listed([name for name in head.names if name])}"
        )
    return roles


def _named(source: Source, option: str, given: Any) -> list[str]:
    head = head_of(source)
    names = Names(source.path, head.names)
    return [head.names[names.find(name, f"for {option}")] for name in given]


def _features(sources: list[Source], options: ReadOptions, roles: dict[str, str]) -> list[str]:
    first, wanted = sources[0], _named(sources[0], "--categorical", options.categorical)
    keys = (x for role, name in options.keys.items() for x in _named(first, of(role), [name]))
    taken = {*roles.values(), *options.ignore, *(name for name in keys if name not in wanted)}
    if options.features:
        chosen = _named(first, "--features", options.features)
        if roles.get("label") in chosen:
            raise InputError(f"--features names the label, {roles['label']!r}")
        chosen += wanted
        left_out = {roles.get("label"), *_named(first, "--ignore", options.ignore)}
        return [name for name in dict.fromkeys(chosen) if name not in left_out]
    names = Names(first.path, head_of(first).names)
    if first.format != "csv" and names.get("features") is not None:
        column = _named(first, "", ["features"])
        if _sample(sources, column)[column[0]].kind == VECTOR:  # as in Spark, it holds them all
            return _features(sources, replace(options, features=column), roles)
    known = [Names(source.path, head_of(source).names) for source in sources]
    if absent := [x for x in options.ignore if all(own.get(x) is None for own in known)]:
        _named(first, "--ignore", absent)
    for source, own in reversed(list(zip(sources, known, strict=True))):
        unwanted = {own.get(name) for name in taken}
        chosen = [
            name
            for k, name in enumerate(head_of(source).names)
            if name and k not in unwanted and not _ROW_NUMBERS.fullmatch(name)
        ]
        for name in (name for name in chosen if names.get(name) is None):
            raise InputError(
                f"{source.path} has a column {name!r}, and {first.path} has none; --ignore it"
            )
    return chosen


def guess(sources: list[Source], options: ReadOptions, notes: Notes) -> tuple[Schema, list[str]]:
    """A schema that lacks its categories' words and its means; and the doubtful columns."""
    first = sources[0]
    roles = _roles(first, options)
    names = _features(sources, options, roles)
    if not names:
        raise InputError(
            f"{first.path} has no column left for features. If its delimiter is none of , ; | "
            "and tab, give --delimiter"
        )
    forced = set(_named(first, "--categorical", options.categorical))
    label = roles.get("label")
    found = _sample(sources, [*names, label] if label else names)
    features, doubtful = [], []
    for name in names:
        seen = found[name]
        if seen.kind == VECTOR and seen.typed:
            features.append(seen.typed)
        elif name in forced or seen.is_coded or seen.kind == CATEGORY:
            features.append(Feature(name, CATEGORY, size=0, is_dense=False))
            if not (name in forced or seen.is_coded or seen.typed):
                doubtful += [name] * (len(seen.words) <= 2 and not seen.numbers)
                if 4 * seen.numbers.total() > seen.words.total():
                    notes.warnings[f"mixed {name}"] = (
                        f"the column {name!r} has numbers, but more words, such as "
                        f"{next(iter(seen.words))!r:.40}; it is taken for categories"
                    )
        else:
            features.append(Feature(name, NUMBER))
    features.sort(key=lambda feature: KINDS.index(feature.kind))
    label_kind = label and (CATEGORY if label in forced else found[label].kind or NUMBER)
    if label and options.positive_above is not None and label_kind != CATEGORY:
        label_kind = NUMBER
    missing = options.missing if options.missing in ("skip", "mean") else "error"
    return Schema(features, options.hash_bits, missing, label_kind, **roles), doubtful


def label_for(sources: list[Source], options: ReadOptions, schema: Schema) -> Schema:
    """A known schema, with the label of these files where they call it something else."""
    names = Names(sources[0].path, head_of(sources[0]).names)
    if options.purpose == "predict" or (schema.label and names.get(schema.label) is not None):
        return schema
    if options.label is None and schema.label is not None:
        taken = {names.get(feature.name) for feature in schema.features}
        usual = [name for name in DEFAULT_LABELS if names.get(name) not in {None, *taken}]
        return replace(schema, label=usual[0]) if usual else schema
    label = _roles(sources[0], options).get("label")
    kind = schema.label_kind or (label and (_sample(sources, [label])[label].kind or NUMBER))
    return replace(schema, label=label, label_kind=kind)
