"""What is settled before the rows are read: the files, and the one encoding that all must share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from scope_mpi._base.errors import InputError, needing
from scope_mpi._base.storage import ranges
from scope_mpi._comm import threads
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.encode import plain
from scope_mpi._data.find import changes
from scope_mpi._data.layout import Like
from scope_mpi._data.load import inheritance, survey
from scope_mpi._data.options import CHOOSING, Habits, ReadOptions
from scope_mpi._data.read.matrices import hdf5
from scope_mpi._data.read.supply import Supply
from scope_mpi._data.rows import MAX_COLUMNS
from scope_mpi._data.schema import NUMBER, Names, Schema, key
from scope_mpi._data.source import Encoding, Notes, Source, head_of
from scope_mpi._data.types import formula_terms
from scope_mpi._options import spelling

_NAMING = *CHOOSING, "formula", "weight", "offset", "exposure", "id"
_STASH = 0.25  # of a rank's room, that may hold a table's cells from one pass to the next


@dataclass(frozen=True)
class Plan:
    sources: list[Source]
    options: ReadOptions
    notes: Notes
    supply: Handle
    files: Sequence[str] = ()
    """All that are read."""


@contextmanager
def reading(
    team: Team,
    paths: list[str],
    options: ReadOptions,
    like: Like | None,
    room: float = 0,
    out: str | None = None,
) -> Iterator[Plan]:
    """Read the files inside this: it fails if one has changed by its end.

    `room` is a rank's, if it is going to hold the rows. `out` is the folder that `shard` fills.
    """
    notes, known = Notes(), like.encoding if like else Encoding()
    schema = None if like and like.may_grow else known.schema
    options = replace(options, encoding=options.encoding or known.text_encoding)
    with ranges.caching(), changes.watching() as watch:
        hinted = replace(options, schema=schema, habits=known.habits)
        sources = survey.sources_of(paths, hinted, notes, watch, out)
        if known.is_float64 and any(source.format == "libsvm" for source in sources):
            options = replace(options, dtype=options.dtype or "float64")
        threads.suit(team, sum(s.work for s in sources), all(s.dense for s in sources))
        plan = settled(team, Plan(sources, options, notes, team.create(Supply)), like, room)
        yield replace(plan, files=watch.paths)


def settled(team: Team, draft: Plan, like: Like | None, room: float) -> Plan:
    """From sources that have been surveyed, and the options as they were given."""
    sources, notes, fixed = draft.sources, draft.notes, like if like and not like.may_grow else None
    if fixed and sources[0].head:
        fixed = replace(fixed, encoding=fixed.encoding.for_table(sources[0].head.names))
    options = _settle_labels(sources, _settle_columns(sources, draft.options, like), like)
    sources, options = _settle_sets(sources, options)
    name, known = _known_encoding(sources, fixed)
    if schema := known.schema:
        inheritance.check_choices(options, name, schema)
        rules = {x: getattr(options, x) for x in ("na_values", "date_format")}
        if rules := {option: x for option, x in rules.items() if x is not None}:
            changed = [option for option, x in rules.items() if x != getattr(schema, option)]
            if changed and not any(source.head for source in sources):
                raise InputError(
                    f"{spelling.of(changed[0])} is for tables, and {sources[0].path} is none; "
                    "give it to shard"
                )
            schema = replace(schema, **rules)
        missing = options.missing or schema.missing
        options = replace(options, schema=schema, habits=known.habits, missing=missing)
    elif like and like.may_grow and like.encoding.schema and sources[0].head:
        options = inheritance.inherited(options, sources[0], like, notes)
    if tables := [source for source in sources if source.head]:
        if not options.schema:
            options = replace(options, known_numbers=_known_numbers(sources, like))
            options = formula_terms.with_roles(tables, options) if options.formula else options
        sources, options = _with_schema(team, replace(draft, options=options), tables, room)
        name = name or tables[0].path
    elif not schema and any(source.work for source in sources):
        for option in (option for option in _NAMING if getattr(options, option)):
            raise InputError(
                f"{spelling.of(option)} names columns, and {sources[0].path} is no table"
            )
    _check_roles(sources, options, fixed)
    if options.schema:
        _check_unnamed(sources, fixed, name, options.schema, notes)
    if options.purpose == "predict":
        _check_none_lost(sources, notes)
    return Plan(sources, replace(options, prior=None), notes, draft.supply)


def _check_none_lost(sources: list[Source], notes: Notes) -> None:
    """Predictions are joined to their rows by their place, unless they have ids."""
    marks = [source.shard for source in sources if source.shard]
    if lost := sum(mark.skipped_rows for mark in marks):
        said = f"{lost:,} row(s) were skipped when these shards were made, and get no line here"
        if any(mark.id_type is None for mark in marks):
            raise InputError(
                f"{said}, so the lines would not match the input's. Predict from the input itself, "
                "or make the shards with --id"
            )
        notes.warnings["lost"] = f"{said}; match the lines by their ids"


def _known_numbers(sources: list[Source], like: Like | None) -> list[str]:
    """A model's own; or all, where the columns must line up with some that have no names."""
    if like and (schema := like.encoding.schema):
        return [leaf.source for leaf in schema.leaves() if leaf.reads == leaf.kind == NUMBER]
    heads = [source.head for source in sources if source.head]
    return list(heads[0].names) if like or len(heads) < len(sources) else []


def _with_schema(
    team: Team, draft: Plan, tables: list[Source], room: float
) -> tuple[list[Source], ReadOptions]:
    """The options with a whole schema, and the sources with its width."""
    options, sources = draft.options, draft.sources
    if schema := plain.schema_for(tables, options):
        options = replace(options, schema=schema)
        sources = [replace(source, format=plain.FORMAT) for source in sources]
    else:
        with needing("tables", "a table of more than plain numbers"):
            from scope_mpi._data.learn import learner
        room *= _STASH / team.threads
        options = learner.settle(team, draft.supply, tables, options, draft.notes, room)
    schema = options.schema
    assert schema is not None
    if (width := schema.width) > MAX_COLUMNS:
        raise InputError(f"the features make more columns than the limit, {MAX_COLUMNS:,}")
    if not draft.options.schema:
        options = replace(options, habits=_habits(tables[0], options, schema))
    dense, is_named = all(f.is_dense for f in schema.features), options.exposure or schema.exposure
    has_exposure, has_offset = (
        bool(is_named) or "exposure" in options.beside,
        "offset" in options.beside or bool(options.offset),
    )
    own = Encoding(has_exposure=has_exposure, has_offset_too=has_exposure and has_offset)
    made: dict[str, Any] = {"width": width, "dense": dense, "encoding": own}
    made["output_names"] = _output_names(tables[0], options, draft.options.schema)
    return [replace(s, **made) if s.head else s for s in sources], options


def _output_names(table: Source, options: ReadOptions, known: Schema | None) -> tuple[str, ...]:
    """None for columns that an option names in place of all the `known` ones: they go in order."""
    assert options.schema
    names, label = Names(table.path, head_of(table).names), options.label or options.schema.label
    is_read = options.purpose != "predict" and "label" not in options.beside
    if not (is_read and len(read := names.each_of(label)) > 1):
        return ()
    own = options.schema.labels
    if known and known.labels[1:] and not {*map(key, read)} & {*map(key, known.labels)}:
        return ()
    return tuple(own if [*map(key, read)] == [*map(key, own)] else read)


def _habits(first: Source, options: ReadOptions, schema: Schema) -> Habits:
    head = head_of(first)
    names = Names(first.path, head.names)
    used = set(map(names.get, [*schema.sources(), *schema.beside()]))
    left_out = [name for k, name in enumerate(head.names) if name and k not in used]
    headless = len(head.names) if first.format == "csv" and not head.line else None
    return Habits(head.delimiter or None, head.decimal, head.escape, headless, left_out)


def _check_roles(sources: list[Source], options: ReadOptions, like: Like | None) -> None:
    """All files must have an exposure if one does, and the columns that group the rows."""
    known = [(source.path, source.encoding.has_exposure) for source in sources]
    known += [(spelling.of("exposure"), True)] * bool(options.exposure)
    if like and like.encoding.schema and like.encoding.schema.exposure and options.schema:
        known.append((like.name, True))
    having = [name for name, has in known if has]
    for name in (name for name, has in known if having and not has):
        raise InputError(f"{name} was made with no exposure, and so can't go with {having[0]}")
    for role in options.keys:
        for source in (s for s in sources if s.format in ("libsvm", "npy", "matrix_market")):
            raise InputError(f"{spelling.of(role)} names a column, and {source.path} is no table")
    if options.base_levels and not options.schema:
        raise InputError(f"--base-levels is for categories, and {sources[0].path} is no table")


def _caller() -> str:
    return "the command line" if spelling.is_command() else "this call"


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
        known.append((_caller(), Encoding(None, options.hash_bits)))
    hash_bits = _agreed([(name, e.hash_bits) for name, e in known], spelling.of("hash_bits"))
    based = [(name, e.index_base) for name, e in known if e.index_base is not None]
    base = _agreed(based, "index base", ". Shard it again with --like, or with --index-base")
    if options.index_base is not None:
        return replace(options, hash_bits=hash_bits)
    return replace(options, hash_bits=hash_bits, index_base=base, has_inherited_base=True)


def _settle_labels(sources: list[Source], options: ReadOptions, like: Like | None) -> ReadOptions:
    """Shards whose labels have been cut into two classes can't be cut another way."""
    known = [(_caller(), options.positive_above)]
    if options.positive_above is None and like and "label" not in options.beside:
        known = [(like.name, like.encoding.positive_above)]
    known += [(s.path, s.encoding.positive_above) for s in sources if options.purpose != "predict"]
    cuts = [pair for pair in known if pair[1] is not None]
    return replace(options, positive_above=_agreed(cuts, spelling.of("positive_above")))


def _settle_sets(sources: list[Source], options: ReadOptions) -> tuple[list[Source], ReadOptions]:
    """If one LIBSVM file has several labels in a row, or the caller says so, all are read so."""
    if options.multi_label and (options.label or "label" in options.beside):
        other = spelling.of("label") if options.label else "y"
        raise InputError(f"give {other} or {spelling.of('multi_label')}, not both")
    if options.multi_label or any(source.has_label_sets for source in sources):
        sources = [replace(x, has_label_sets=x.format == "libsvm") for x in sources]
    return sources, replace(options, label=options.label or options.multi_label)


def _known_encoding(sources: list[Source], like: Like | None) -> tuple[str, Encoding]:
    """The one with a schema, if there is any, and whose it is."""
    name, known = (like.name, like.encoding) if like else ("", Encoding())
    for source in sources:
        identity = source.shard and source.shard.schema_id
        if identity and known.schema is None:
            name, known = source.path, hdf5.encoding(source.path)
        if identity and known.schema and identity != known.schema.identity:
            raise InputError(
                f"{source.path} was encoded with other columns, categories or means than {name}. "
                "Shard it again with --like"
            )
    return (name if known.schema else ""), known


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
