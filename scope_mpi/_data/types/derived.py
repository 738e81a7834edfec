"""The features that options make of columns: text, tags, bins, the parts of a time, and crosses."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from scope_mpi._base.errors import InputError
from scope_mpi._data.label_sets import SEPARATOR
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import (
    CATEGORY,
    NUMBER,
    SMOOTH,
    TEXT,
    TREND,
    Feature,
    Names,
    key,
    listed,
)
from scope_mpi._data.source import Source, head_of
from scope_mpi._data.types import column_roles
from scope_mpi._options.spelling import of


def category(name: str) -> Feature:
    """Before its levels are known."""
    return Feature(name, CATEGORY, size=0, is_dense=False)


def binned(number: Feature, bins: int | Sequence[float]) -> Feature:
    """Into so many, or at these edges."""
    count, edges = (bins, []) if isinstance(bins, int) else (0, list(bins))
    return replace(number, kind=CATEGORY, size=count, is_dense=False, edges=edges)


def from_option(option: str, column: str, options: ReadOptions) -> list[Feature]:
    """What an option that names a column makes of it."""
    if option == "ignore":
        return []
    if option in ("numeric", "categorical"):
        return [Feature(column, NUMBER) if option == "numeric" else category(column)]
    if option == "text":
        return [
            replace(category(column), kind=TEXT, ngrams=options.ngrams or 1, has_whole_words=True)
        ]
    if option == "tags":
        return [replace(category(column), separator=options.separator or SEPARATOR)]
    if option == "bins":
        bins = {key(name): own for name, own in options.bins}[key(column)]
        return [binned(Feature(column, NUMBER), bins)]
    return [
        replace(
            Feature(name, NUMBER) if part == TREND else category(name), column=column, part=part
        )
        for part, name in column_roles.part_names(column).items()
    ]


def split(given: str | Sequence[str], names: Names) -> Sequence[str]:
    """A cross's two names. Text is cut at the colon that has a known name on both sides."""
    if not isinstance(given, str):
        return given
    cuts = [(given[:k].strip(), given[k + 1 :].strip()) for k, c in enumerate(given) if c == ":"]
    known = [cut for cut in cuts if None not in map(names.get, cut)]
    if len(cuts) > 1 and len(known) != 1:
        raise InputError(f"{of('cross')} takes two columns at a time, and {given!r} is not two")
    return (known or cuts)[0]


def crossed(source: Source, options: ReadOptions, labels: list[str]) -> list[dict[str, str]]:
    """For each cross: its sides' names, each with the column that it comes from."""
    dates = column_roles.timed(source, options)
    columns = {name: name for name in head_of(source).names if name}
    columns |= {
        name: column for column in dates for name in column_roles.part_names(column).values()
    }
    spelt, found = list(columns), dict[frozenset[str], dict[str, str]]()
    names = Names(source.path, spelt)
    for given in options.cross:
        sides = [spelt[names.find(name, f"for {of('cross')}")] for name in split(given, names)]
        for name in sides:
            if name in labels or sides[0] == sides[1]:
                what = f"the label, {name!r}" if name in labels else f"{name!r} with itself"
                raise InputError(f"{of('cross')} can't take {what}")
            if name in dates:
                parts = listed(list(column_roles.part_names(name).values()))
                raise InputError(f"{of('cross')} takes a part of the time {name!r}: {parts}")
        found.setdefault(frozenset(sides), {name: columns[name] for name in sides})
    return list(found.values())


def cross(sides: list[Feature]) -> Feature:
    if sides[0].kind == SMOOTH:
        return replace(category(sides[0].name), kind=SMOOTH, sides=sides)
    name = ":".join(side.name for side in sides)
    for side in (side for side in sides if side.kind not in (NUMBER, CATEGORY)):
        raise InputError(f"a cross takes categories and numbers, and {side.name!r} is neither")
    is_product = all(side.kind == NUMBER for side in sides)
    return replace(Feature(name, NUMBER) if is_product else category(name), sides=sides)


def check_distinct(features: list[Feature]) -> None:
    counts = Counter(feature.name for feature in features)
    for name in (f.name for f in features if counts[f.name] > 1 and (f.sides or f.column)):
        raise InputError(f"two features would be called {name!r}; rename the column of that name")
