"""A table in memory whose columns are plain numbers, and are taken as they are, with no pyarrow."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scope_mpi._data import arrays
from scope_mpi._data.cells import notation
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import Batch
from scope_mpi._data.schema import FLAG, NUMBER, Feature, Names, Schema, key
from scope_mpi._data.source import Reading, Source, head_of
from scope_mpi._data.types import column_roles, looks

FORMAT = "plain"
_NEED_CELLS = (
    *("categorical", "cross", "text", "ngrams", "bins", "dates", "date_format"),
    *("hash_bits", "skip_bad_rows", "tags", "separator", "multi_label", "formula"),
    "splits_by_time",
)


def _positions(
    source: Source, schema: Schema, options: ReadOptions
) -> tuple[list[int], dict[str, int]]:
    names = Names(source.path, head_of(source).names)
    features = [names.find(feature.name, "which is a feature") for feature in schema.features]
    return features, column_roles.role_positions(names, schema, options)


def schema_for(sources: list[Source], options: ReadOptions) -> Schema | None:
    """None unless all that is to be read is plain numbers."""
    if any(s.rank is None for s in sources) or any(getattr(options, x) for x in _NEED_CELLS):
        return None
    if options.na_values is not None or options.missing not in (None, "error"):
        return None
    if (schema := options.schema) is None:
        roles, head = column_roles.roles(sources[0], options), head_of(sources[0])
        features = [
            Feature(name, NUMBER) for name in column_roles.features(sources, options, roles)
        ]
        told = set(map(key, [*options.numeric, *options.known_numbers]))
        if any(looks.names_an_id(f.name) and key(f.name) not in told for f in features):
            return None
        label = roles.get("label")
        if label and label not in head.names:  # it is several
            return None
        is_flag = label and head.plain[head.names.index(label)] == "bool"
        schema = Schema(features, None, "error", label and (FLAG if is_flag else NUMBER), **roles)
    elif options.purpose == "fit" and not (schema.label or "label" in options.beside):
        return None
    if not schema.is_bare_numbers or (schema.labels[1:] and options.purpose != "predict"):
        return None
    for source in sources:
        features_at, roles_at = _positions(source, schema, options)
        if not all(head_of(source).plain[k] for k in [*features_at, *roles_at.values()]):
            return None
        if "label" in roles_at and schema.label_kind not in (NUMBER, FLAG):
            return None
    return schema


def _check(batch: Batch, values: np.ndarray, names: list[str], cure: str) -> None:
    if not np.isfinite([values.min(), values.max()]).all():
        bad = ~np.isfinite(values)
        row, column = np.unravel_index(bad.argmax(), bad.shape)
        cause = f"is not finite, as {values.dtype}"
        if np.isnan(values[row, column]):
            cause = "is missing" + cure
        batch.refuse(bad.any(axis=1), lambda _: f"the value of {names[column]!r} {cause}")


def read(source: Source, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
    held, options, head = reading.held, reading.options, head_of(source)
    assert options.schema is not None
    features, roles = _positions(source, options.schema, options)
    kinds = {arrays.value_type(np.dtype(kind)) for kind in {head.plain[k] for k in features}}
    fill, skip = (notation.cure_for_missing(options.purpose, x) for x in (True, False))
    for rows, batch in held.pieces(source, start, stop, reading):
        with np.errstate(over="ignore"):
            values = held.numbers(features, rows, options.dtype or max(kinds))
        _check(batch, values, [head.names[k] for k in features], fill)
        for role, position in roles.items():
            column = held.column(position, rows)
            _check(batch, column[:, None], [head.names[position]], skip)
            arrays.assign(batch, role, column)
        yield replace(batch, X=values)
