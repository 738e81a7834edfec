"""Which of a table's columns have a role, and which are features. It needs no pyarrow."""

import re
from collections.abc import Iterable
from typing import Any

from scope_mpi._base.errors import InputError
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import (
    CALENDAR,
    DEFAULT_LABELS,
    ROLES,
    SURVIVAL,
    TREND,
    Names,
    Schema,
    key,
    listed,
)
from scope_mpi._data.source import Source, head_of
from scope_mpi._options.spelling import if_command, of
from scope_mpi._options.table_kinds import join_names

_ROW_NUMBERS = re.compile(r"Unnamed: \d+|__index_level_\d+__|__null_dask_index__")


def named(source: Source, option: str, given: Iterable[str]) -> list[str]:
    """As the table spells them."""
    names = Names(source.path, head_of(source).names)
    return [names.spelt(name, f"for {of(option)}") for name in given]


def roles(source: Source, options: ReadOptions) -> dict[str, Any]:
    head = head_of(source)
    names = Names(source.path, head.names)
    given = {role: getattr(options, role) for role in ROLES if getattr(options, role)}
    label = given.pop("label", None)
    found = {role: named(source, role, [name])[0] for role, name in given.items()}
    if label and (options.purpose != "predict" or names.has_all(label)):
        labels = named(
            source, "multi_label" if options.multi_label else "label", names.each_of(label)
        )
        if len(set(labels)) < len(labels):
            raise InputError(f"{of('label')} names a column twice: {listed(labels)}")
        found["label"] = labels[0] if len(labels) == 1 else join_names(labels)
    if "label" in found or "label" in options.beside:
        return found
    if usual := [head.names[k] for k in map(names.get, DEFAULT_LABELS) if k is not None]:
        return found | {"label": usual[0]}
    if options.purpose == "fit":
        raise InputError(
            f"{source.path} has no column named label, y or target, so name one with "
            f"{of('label')}. It has {listed([name for name in head.names if name])}"
        )
    return found


def role_positions(names: Names, schema: Schema, options: ReadOptions) -> dict[str, int]:
    """Of the columns beside the features that are to be read. One that is needed must be there.

    A label of several columns has the roles "label 0", "label 1" and so on.
    """
    found, purpose = {}, options.purpose
    unread = {"fit": ["id"], "predict": ["label", "weight", *SURVIVAL]}.get(purpose, [])
    unread += options.beside
    for role in (role for role in ROLES if role not in unread):
        name = getattr(options, role) or getattr(schema, role)
        is_needed = role in ("offset", "exposure") or (
            role in ("label", *SURVIVAL) and purpose == "fit"
        )
        if name and (is_needed or getattr(options, role) or names.has_all(name)):
            each = names.each_of(name) if role == "label" else [name]
            for k, own in enumerate(each):
                found[f"label {k}" if each[1:] else role] = names.find(own, f"for {of(role)}")
    return found | {role: names.find(x, f"for {of(role)}") for role, x in options.keys.items()}


def kinds_given(source: Source, options: ReadOptions) -> dict[str, str]:
    """The columns whose kind an option gives, and that option."""
    found: dict[str, str] = {}
    lists = {x: getattr(options, x) for x in ("categorical", "numeric", "text", "tags", "dates")}
    for option, given in (lists | {"bins": [name for name, _ in options.bins]}).items():
        for name in named(source, option, given):
            if found.setdefault(name, option) != option:
                raise InputError(f"{of(found[name])} and {of(option)} both name {name!r}")
    return found


def part_names(column: str) -> dict[str, str]:
    """Of the features that a column of times becomes, by their part."""
    return {part: f"{column}.{part}" for part in (TREND, *CALENDAR)}


def timed(source: Source, options: ReadOptions) -> list[str]:
    """The columns that `dates` names, and those of which `ignore` or `cross` names a part."""
    columns, told = head_of(source).names, kinds_given(source, options)
    names, found = Names(source.path, columns), named(source, "dates", options.dates)
    sides = (x for own in options.cross for x in (own.split(":") if isinstance(own, str) else own))
    for name in (*options.ignore, *sides):
        column, _, part = name.strip().rpartition(".")
        is_part = key(part) in (TREND, *CALENDAR) and names.get(name) is None
        if is_part and (k := names.get(column)) is not None and columns[k] not in told:
            found.append(columns[k])
    return list(dict.fromkeys(found))


def features(sources: list[Source], options: ReadOptions, roles: dict[str, str]) -> list[str]:
    """The columns that are features in their own right, and not only in a cross."""
    first, wanted = sources[0], kinds_given(sources[0], options)
    labels = Names(first.path, head_of(first).names).each_of(roles.get("label"))
    for label in (x for x in labels if wanted.get(x, "categorical") != "categorical"):
        raise InputError(f"{of(wanted[label])} names the label, {label!r}")
    dates = timed(first, options)
    parts = Names("", [name for column in dates for name in part_names(column).values()])
    ignored = [name for name in options.ignore if parts.get(name) is None]
    if options.features:
        chosen = named(first, "features", options.features)
        if roles.get("event") in chosen:
            raise InputError(f"{of('features')} names the event, {roles['event']!r}")
        for label in (x for x in labels if x in chosen):
            raise InputError(f"{of('features')} names the label, {label!r}")
        left_out = {*labels, *named(first, "ignore", ignored)}
        return [name for name in dict.fromkeys([*chosen, *wanted]) if name not in left_out]
    grouping = {role: name for role, name in options.keys.items() if role != "validate_after"}
    keys = (x for role, name in grouping.items() for x in named(first, role, [name]))
    taken = {*roles.values(), *labels, *ignored, *(name for name in keys if name not in wanted)}
    taken.update(name for name in options.label_twins if name not in wanted)
    one_of_each = {tuple(head_of(source).names): source for source in reversed(sources)}
    known = [(source, Names(source.path, own)) for own, source in one_of_each.items()]
    named(first, "ignore", [x for x in ignored if all(own.get(x) is None for _, own in known)])
    names, is_whole = Names(first.path, head_of(first).names), "label" in options.beside
    for source, own in [*known, (first, names)]:
        indices = set(head_of(source).indices) - wanted.keys()
        unwanted = {own.get(name) for name in (*taken, *indices)}
        chosen = [
            name
            for k, name in enumerate(head_of(source).names)
            if name and k not in unwanted and (is_whole or not _ROW_NUMBERS.fullmatch(name))
        ]
        for name in (name for name in chosen if names.get(name) is None):
            raise InputError(
                f"{source.path} has a column {name!r}, and {first.path} has none; "
                f"name it in {of('ignore')}"
            )
    return chosen


def no_features(source: Source) -> InputError:
    cure = ". If its delimiter is none of , ; | and tab, give --delimiter"
    return InputError(f"{source.path} has no column left for features{if_command(cure)}")
