"""Reading a table as an earlier model's was: what may be left unsaid, and what can't change."""

import re
from dataclasses import replace
from typing import Any

from scope_mpi._base.errors import InputError
from scope_mpi._data.layout import Like
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import (
    CATEGORY,
    DEFAULT_LABELS,
    ROLES,
    TAGS,
    TEXT,
    TIME,
    Feature,
    Names,
    Schema,
    key,
    listed,
)
from scope_mpi._data.source import Notes, Source, head_of
from scope_mpi._data.types import column_roles, derived
from scope_mpi._options.spelling import of


def _option_for(leaf: Feature) -> str | None:
    """The one that makes its column this kind of feature."""
    if leaf.edges is not None:
        return "bins"
    return {TIME: "dates", TEXT: "text", TAGS: "tags", CATEGORY: "categorical"}.get(leaf.reads)


def _roles(options: ReadOptions, names: Names, schema: Schema) -> dict[str, Any]:
    return {
        role: getattr(schema, role)
        for role in ROLES
        if not (getattr(options, role) or role in options.beside)
        and (role in ("offset", "exposure") or names.has_all(getattr(schema, role)))
    }


def _kinds(options: ReadOptions, source: Source, schema: Schema) -> ReadOptions:
    """Of the columns that are there, unless an option gives them another."""
    names, told = (
        Names(source.path, head_of(source).names),
        column_roles.kinds_given(source, options),
    )
    taken = set(map(names.get, told))
    added: dict[str, Any] = {"categorical": [], "text": [], "tags": [], "dates": [], "bins": []}
    for leaf in (leaf for leaf in schema.leaves() if leaf.part or not leaf.column):
        if (option := _option_for(leaf)) and (k := names.get(leaf.source)) not in {None, *taken}:
            taken.add(k)
            added[option].append(
                leaf.source if leaf.edges is None else (leaf.source, max(len(leaf.edges) + 1, 2))
            )
    ngrams = next((feature.ngrams for feature in schema.of_kind(TEXT) if added["text"]), None)
    crosses = [
        [side.name for side in feature.sides]
        for feature in schema.features
        if feature.sides and all(names.get(side.source) is not None for side in feature.sides)
    ]
    whole: dict[str, Any] = {name: [*getattr(options, name), *x] for name, x in added.items()}
    return replace(
        options,
        **whole,
        cross=options.cross or crosses,
        ngrams=options.ngrams or ngrams,
        separator=options.separator
        or next((x.separator for x in schema.leaves() if x.separator and added["tags"]), None),
        date_format=options.date_format or (schema.date_format if added["dates"] else None),
    )


def _choice(
    options: ReadOptions, source: Source, like: Like, schema: Schema, notes: Notes
) -> ReadOptions:
    """New columns join a start, if it is known which were left out by choice; and a bare X's do."""
    columns, habits = head_of(source).names, like.encoding.habits
    names, own = Names(source.path, columns), [f for f in schema.features if not f.sides]
    kept = {feature.name for feature in own}
    parts = (
        x
        for f in own
        if f.part
        for x in column_roles.part_names(f.source).values()
        if x not in kept
    )
    present = [x for x in dict.fromkeys(f.source for f in own) if names.get(x) is not None]
    hidden = [x for x in schema.sources() if x not in present and names.get(x) is not None]
    hidden += [name for name in parts if name.rpartition(".")[0] in present]
    told = [*options.categorical, *options.text, *options.dates, *dict(options.bins)]
    told += [*options.numeric, *options.tags]
    is_known = habits or key(schema.label or "y") in DEFAULT_LABELS
    if "label" in options.beside or (is_known and not like.is_prior):
        unused = [*(habits.left_out if habits else ()), *schema.beside()]
        unwanted = set(map(names.get, unused)) - {None, *map(names.get, [*told, *present])}
        return replace(options, ignore=hidden + [columns[k] for k in unwanted if k is not None])
    taken = [*present, *hidden, *told, *options.keys.values(), *DEFAULT_LABELS]
    taken += [
        *(getattr(options, role) for role in ROLES),
        *names.each_of(options.label),
        *schema.beside(),
    ]
    used = set(map(names.get, taken))
    if left := [each for k, each in enumerate(columns) if each and k not in used]:
        notes.warnings["inherited"] = (
            f"left out the columns that {like.name} lacks: {listed(left)}. To learn from them, "
            f"give {of('features')} or {of('ignore')}"
        )
    return replace(options, features=present, ignore=hidden)


def _by_formula(
    options: ReadOptions, source: Source, roles: dict[str, Any], like: Like, schema: Schema
) -> ReadOptions:
    """The caller's formula, or else the model's. In the model's, a bare name keeps its kind."""
    formula = options.formula or schema.formula
    is_same = formula == schema.formula
    left_out = like.encoding.habits.left_out if like.encoding.habits and is_same else ()
    return replace(
        replace(_kinds(options, source, schema), cross=()) if is_same else options,
        **{role: x for role, x in roles.items() if is_same or role not in ("label", "offset")},
        formula=formula,
        label_twins=[*options.label_twins, *left_out],
        missing=options.missing or schema.missing,
        na_values=schema.na_values if options.na_values is None else options.na_values,
        prior=schema if like.is_prior else None,
    )


def _as_pattern(options: ReadOptions, name: str, schema: Schema) -> Schema:
    """With no roles, and with its formula's terms for the caller's label."""
    is_other = (options.label and key(options.label) != key(schema.label or "")) or (
        "label" in options.beside
    )
    formula = None if options.formula else schema.formula
    if formula and "offset(" in "".join(formula.split()) and is_other:
        raise InputError(f"the formula of {name} has an offset, so give {of('formula')} too")
    if formula and is_other:
        terms = re.sub(r"^(`[^`]*`|[^~`])*~", "~", formula)
        formula = f"`{options.label}` {terms}" if options.label else terms
    roles: dict[str, Any] = dict.fromkeys(ROLES[not is_other :])
    return replace(schema, **roles, formula=formula, missing=options.missing or schema.missing)


def inherited(options: ReadOptions, source: Source, like: Like, notes: Notes) -> ReadOptions:
    """What the caller leaves open is as it was for the earlier model."""
    schema, names = like.encoding.schema, Names(source.path, head_of(source).names)
    assert schema is not None
    if like.is_pattern:
        schema, options = _as_pattern(options, like.name, schema), replace(options, may_differ=True)
    roles, is_chosen = _roles(options, names, schema), options.features or options.ignore
    if options.formula or (schema.formula and not (is_chosen or options.cross)):
        return _by_formula(options, source, roles, like, schema)
    options = _kinds(replace(options, **roles), source, schema)
    if "label" in roles and schema.separator:
        options = replace(
            options, multi_label=schema.label, separator=options.separator or schema.separator
        )
    has_word_labels = "label" in roles and schema.label_kind == CATEGORY
    options = replace(
        options,
        categorical=[*options.categorical, *[roles.get("label", "")] * has_word_labels],
        missing=options.missing or schema.missing,
        na_values=schema.na_values if options.na_values is None else options.na_values,
        base_levels=options.base_levels or bool(schema.base_names),
        prior=schema if like.is_prior else None,
    )
    return options if is_chosen else _choice(options, source, like, schema, notes)


def check_choices(options: ReadOptions, name: str, schema: Schema) -> None:
    """The options that chose the features may be repeated, but they can't change them."""
    if options.formula and options.formula.split() != (schema.formula or "").split():
        made = f"by {schema.formula!r}" if schema.formula else "with no formula"
        raise InputError(
            f"{of('formula')} goes against the columns of {name}, which were made {made}"
        )
    leaves = schema.leaves()
    made_by = {key(leaf.source): _option_for(leaf) for leaf in leaves}
    own = {key(x) for f in schema.features if not f.sides for x in (f.name, f.source)}
    others = {key(column) for column in (*schema.labels, schema.weight, schema.id) if column}
    crosses = [{key(side.name) for side in f.sides} for f in schema.features if f.sides]
    known, texts = Names(name, [leaf.name for leaf in leaves]), schema.of_kind(TEXT)
    wrong: dict[str, list[Any]] = {
        "ignore": [x for x in options.ignore if key(x) in own],
        "categorical": [
            x for x in options.categorical if made_by.get(key(x), "categorical") != "categorical"
        ],
        "numeric": [x for x in options.numeric if made_by.get(key(x))],
        "features": [x for x in options.features if key(x) not in own | others],
        "text": [x for x in options.text if made_by.get(key(x)) != "text"],
        "tags": [x for x in options.tags if made_by.get(key(x)) != "tags"],
        "separator": [options.separator]
        * any(x.separator not in (None, options.separator or x.separator) for x in leaves),
        "dates": [x for x in options.dates if made_by.get(key(x)) != "dates"],
        "bins": [x for x, _ in options.bins if made_by.get(key(x)) != "bins"],
        "cross": [
            x for x in options.cross if set(map(key, derived.split(x, known))) not in crosses
        ],
        "ngrams": [options.ngrams] * (options.ngrams not in [None, *(f.ngrams for f in texts)]),
    }
    has_levels = any(
        not (feature.multipliers or feature.has_tags) for feature in schema.of_kind(CATEGORY)
    )
    if options.base_levels and has_levels and not schema.base_names:
        raise InputError(
            f"{of('base_levels')} goes against the columns of {name}, which has every level"
        )
    for option, given in wrong.items():
        if given:
            raise InputError(f"{of(option)} {given[0]!r} goes against the columns of {name}")
