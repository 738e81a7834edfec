"""What is settled before the rows are read: the files, and the one encoding that all must share."""

from dataclasses import dataclass, replace
from typing import Any

from scope_mpi._base.errors import InputError
from scope_mpi._comm import threads
from scope_mpi._comm.team import Team
from scope_mpi._data import files
from scope_mpi._data.formats import hdf5
from scope_mpi._data.layout import Like
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import CATEGORY, DEFAULT_LABELS, ROLES, Names, Schema, key, listed
from scope_mpi._data.source import Encoding, Notes, Source
from scope_mpi._options import spelling


@dataclass(frozen=True)
class Plan:
    sources: list[Source]
    options: ReadOptions
    notes: Notes


def make(team: Team, paths: list[str], options: ReadOptions, like: Like | None) -> Plan:
    notes, fixed = Notes(), like if like and not like.may_grow else None
    schema = fixed.encoding.schema if fixed else None
    sources = files.survey(paths, replace(options, schema=schema), notes)
    threads.suit(team, sum(s.work for s in sources), all(s.dense for s in sources))
    options = _settle_labels(sources, _settle_columns(sources, options, like), like)
    name, schema = _known_schema(sources, fixed)
    if like and like.is_prior and like.encoding.schema and not schema and sources[0].head:
        options = _inherited(options, sources[0], like.name, like.encoding.schema, notes)
    if schema:
        _check_choices(options, name, schema)
        options = replace(options, schema=schema, missing=options.missing or schema.missing)
    if any(source.head for source in sources):
        from scope_mpi._data.formats.tables import settling

        sources, options = settling.settle(team, sources, options, notes)
        name = name or next(source.path for source in sources if source.head)
    elif not schema:
        for option in ("features", "categorical", "ignore", "weight", "offset", "exposure", "id"):
            if getattr(options, option):
                raise InputError(f"--{option} names columns, and {sources[0].path} is no table")
    _check_roles(sources, options, fixed)
    if options.schema:
        _check_unnamed(sources, fixed, name, options.schema, notes)
    if options.purpose == "predict" and (
        lost := sum(s.shard.skipped_rows for s in sources if s.shard)
    ):
        notes.warnings["lost"] = (
            f"{lost:,} row(s) were skipped when these shards were made, and get no line here; "
            "predict from the input itself to keep their places"
        )
    return Plan(sources, options, notes)


def _inherited(
    options: ReadOptions, source: Source, name: str, schema: Schema, notes: Notes
) -> ReadOptions:
    """What the command line leaves open is as it was for an earlier model."""
    assert source.head is not None
    names = Names(source.path, source.head.names)
    present = [feature for feature in schema.features if names.get(feature.name) is not None]
    categories = [feature for feature in present if feature.kind == CATEGORY]
    roles: dict[str, Any] = {
        role: getattr(schema, role)
        for role in ROLES
        if not getattr(options, role)
        and (role in ("offset", "exposure") or names.get(getattr(schema, role)) is not None)
    }
    has_word_labels = "label" in roles and schema.label_kind == CATEGORY
    forced = [feature.name for feature in categories] + [schema.label or ""] * has_word_labels
    options = replace(
        options,
        **roles,
        categorical=[*options.categorical, *forced],
        missing=options.missing or schema.missing,
        base_levels=options.base_levels or bool(schema.base_names),
        bases=[(f.name, f.base) for f in categories if f.base is not None],
    )
    if options.features or options.ignore:
        return options
    options = replace(options, features=[feature.name for feature in present])
    taken = [*options.features, *options.categorical, *options.keys.values(), *DEFAULT_LABELS]
    taken += [getattr(options, role) for role in ROLES]
    used = {names.get(each) for each in taken}
    if left := [each for k, each in enumerate(source.head.names) if each and k not in used]:
        notes.warnings["inherited"] = (
            f"left out the columns that {name} lacks: {listed(left)}. To learn from them, give "
            "--features or --ignore"
        )
    return options


def _check_roles(sources: list[Source], options: ReadOptions, like: Like | None) -> None:
    """All files must have an exposure if one does, and the columns that group the rows."""
    known = [(source.path, source.encoding.has_exposure) for source in sources]
    known += [("--exposure", True)] * bool(options.exposure)
    if like and like.encoding.schema and like.encoding.has_exposure and options.schema:
        known.append((like.name, True))
    having = [name for name, has in known if has]
    for name in (name for name, has in known if having and not has):
        raise InputError(f"{name} was made with no exposure, and so can't go with {having[0]}")
    for role in options.keys:
        for source in (source for source in sources if source.format == "libsvm"):
            raise InputError(f"{spelling.of(role)} names a column, and {source.path} is no table")
    if options.base_levels and not options.schema:
        raise InputError(f"--base-levels is for categories, and {sources[0].path} is no table")


def _agreed(known: list[tuple[str, Any]], option: str, cure: str = "") -> Any:
    def shown(value: Any) -> str:
        return f"no {option}" if value is None else f"{option} {value:g}"

    for name, value in known[1:]:
        if value != known[0][1]:
            raise InputError(
                f"{name} has {shown(value)}, but {known[0][0]} has {shown(known[0][1])}{cure}"
            )
    return known[0][1] if known else None


def _settle_columns(sources: list[Source], options: ReadOptions, like: Like | None) -> ReadOptions:
    """Give text the encoding of the model or shards that it goes with; refuse what disagrees."""
    known = [(like.name, like.encoding)] if like else []
    known += [(s.path, s.encoding) for s in sources if s.width is not None]
    if options.hash_bits is not None:
        known.append(("the command line", Encoding(None, options.hash_bits)))
    hash_bits = _agreed([(name, e.hash_bits) for name, e in known], "--hash-bits")
    based = [(name, e.index_base) for name, e in known if e.index_base is not None]
    base = _agreed(based, "index base", ". Shard it again with --like, or with --index-base")
    base = base if options.index_base is None else options.index_base
    return replace(options, hash_bits=hash_bits, index_base=base)


def _settle_labels(sources: list[Source], options: ReadOptions, like: Like | None) -> ReadOptions:
    """Shards whose labels have been cut into two classes can't be cut another way."""
    known = [("the command line", options.positive_above)]
    if options.positive_above is None and like:
        known = [(like.name, like.encoding.positive_above)]
    known += [(s.path, s.encoding.positive_above) for s in sources if options.purpose != "predict"]
    cuts = [pair for pair in known if pair[1] is not None]
    return replace(options, positive_above=_agreed(cuts, "--positive-above"))


def _known_schema(sources: list[Source], like: Like | None) -> tuple[str, Schema | None]:
    name, schema = (like.name, like.encoding.schema) if like else ("", None)
    for source in sources:
        identity = source.shard and source.shard.schema_id
        if identity and schema is None:
            name, schema = source.path, hdf5.encoding(source.path).schema
        if identity and schema and identity != schema.identity:
            raise InputError(
                f"{source.path} was encoded with other columns, categories or means than {name}. "
                "Shard it again with --like"
            )
    return (name if schema else ""), schema


def _check_choices(options: ReadOptions, name: str, schema: Schema) -> None:
    """The options that chose the features may be repeated, but they can't change them."""
    kinds = {key(feature.name): feature.kind for feature in schema.features}
    others = {key(column) for column in (schema.label, schema.weight, schema.id) if column}
    wrong = {
        "--ignore": [x for x in options.ignore if key(x) in kinds],
        "--categorical": [
            x for x in options.categorical if kinds.get(key(x), CATEGORY) != CATEGORY
        ],
        "--features": [x for x in options.features if key(x) not in kinds.keys() | others],
    }
    if options.base_levels and schema.of_kind(CATEGORY) and not schema.base_names:
        raise InputError(f"--base-levels goes against the columns of {name}, which has every level")
    for option, columns in wrong.items():
        if columns:
            raise InputError(f"{option} {columns[0]!r} goes against the columns of {name}")


def _check_unnamed(
    sources: list[Source], like: Like | None, name: str, schema: Schema, notes: Notes
) -> None:
    """Columns with no names line up with a table's by their order, if those are plain numbers."""
    unnamed = [s.path for s in sources if not (s.head or (s.shard and s.shard.schema_id))]
    unnamed += [like.name] if like and not like.encoding.schema else []
    if unnamed and not schema.is_plain:
        raise InputError(f"{name} has a table's categories, but {unnamed[0]} has no named columns")
    if unnamed and len(schema.features) > 1:
        notes.warnings["order"] = (
            f"{unnamed[0]} has no column names, so it is matched with {name} by their order"
        )
