"""From a formula's terms to features: the same ones that the options for tables make."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from scope_mpi._base.errors import InputError, needing
from scope_mpi._data.cells import notation
from scope_mpi._data.formulas.factors import Factor
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import (
    ABSORBED,
    CATEGORY,
    NUMBER,
    RANDOM,
    SMOOTH,
    Feature,
    Names,
    key,
    spelt,
)
from scope_mpi._data.source import Source, head_of
from scope_mpi._data.types import column_roles, derived
from scope_mpi._options.spelling import of
from scope_mpi._options.table_kinds import join_names

Make = Callable[[str, str | None, bool, bool], list[Feature]]
"""A column's features: given an option for its kind, whether it is named, and if it is crossed."""

_OPTIONS = {"C": "categorical", "text": "text", "dates": "dates", "tags": "tags", "": None}
"""The one that each function spells. The other functions take a number."""


class Terms:
    """A formula, read against a table's names."""

    def __init__(
        self, sources: list[Source], options: ReadOptions, roles: dict[str, str] | None
    ) -> None:
        """Without the columns' `roles`, `.` stands for nothing."""
        with needing("tables", of("formula")):
            from scope_mpi._data.formulas import parser
        first, self._options = sources[0], options
        own = [name for name in head_of(first).names if name]
        self._parts = {x: name for name in own for x in column_roles.part_names(name).values()}
        """The column of each name that may be a part of a time."""
        for name in own:
            self._parts.pop(name, None)
        self.formula = parser.parse(
            str(options.formula),
            Names(first.path, own),
            Names(first.path, list(self._parts)),
            "label" in options.beside,
            lambda: () if roles is None else column_roles.features(sources, options, roles),
        )
        self._terms = list(self._in_order())
        self._taken: dict[str, Feature] = {}

    def _in_order(self) -> Iterator[tuple[tuple[Factor, ...], str | None]]:
        """Each term's factors and its effect. Curves by a category bring that category along."""
        formula = self.formula
        alone = {x[0].column for x in (*formula.terms, *formula.absorbed) if not x[1:]}
        alone |= {
            group[0].column
            for (x, *_) in formula.terms
            for group in x.groups
            if x.function == "random" and not (x.column or group[1:])
        }
        for term in formula.terms:
            if (first := term[0]).function == "random":
                slope = [replace(first, function="amount", groups=())] * bool(first.column)
                yield from (((*group, *slope), RANDOM) for group in first.groups)
                continue
            yield from ((by, None) for by in first.groups if by[0].column not in alone)
            yield (*term, *sum(first.groups, ())), None
        for term in formula.absorbed:
            yield tuple(replace(x, function=x.function or "C") for x in term), ABSORBED

    def _source(self, factor: Factor) -> str:
        return self._parts.get(factor.column, factor.column)

    def _option(self, factor: Factor) -> str | None:
        if factor.column not in self._parts:
            return _OPTIONS.get(factor.function, "numeric")
        if factor.function not in ("", "C"):
            self.formula.text.refuse(factor.span, "a part of a time is taken as it is")
        return "dates"

    def kinds(self) -> dict[str, str | None]:
        """For each column that is read: the option for its kind, if all its uses agree on one."""
        uses: dict[str, set[str | None]] = {}
        for factor in (factor for term, _ in self._terms for factor in term):
            uses.setdefault(self._source(factor), set()).add(self._option(factor))
        return {
            column: own.pop() if len(own) == 1 else "numeric" if own == {None, "numeric"} else None
            for column, own in uses.items()
        }

    def _made(self, factor: Factor, make: Make, is_side: bool) -> list[Feature]:
        """Several stand for their sum. One that is in `.` has no place in the text."""
        made = make(self._source(factor), self._option(factor), factor.span[1] > 0, is_side)
        if factor.column in self._parts:
            return [x for x in made if x.name == factor.column]
        if self._option(factor) != "numeric":
            return made
        (leaf,), steps = made, [list(step) for step in factor.steps]
        if leaf.kind != NUMBER:
            self.formula.text.refuse(factor.span, f"{factor.column!r} holds vectors")
        if steps:
            leaf = replace(leaf, name=factor.amount, column=factor.column, steps=steps)
        if factor.function == "cut":
            return [derived.binned(leaf, factor.edges or factor.count)]
        if factor.function == "s":
            by = "".join(f", by={group[0].amount}" for group in factor.groups)
            named = replace(leaf, name=f"s({leaf.name}{by})", column=factor.column, is_dense=False)
            return [replace(named, kind=SMOOTH, size=factor.count, monotone=factor.monotone)]
        return [leaf] + [
            replace(leaf, name=f"{leaf.name}^{k}", column=leaf.source, steps=[*steps, ["power", k]])
            for k in range(2, factor.count + 1)
        ]

    def _named(self, leaf: Feature, factor: Factor) -> Feature:
        """It has its column's name, unless another form of that column has taken it."""
        if self._taken.setdefault(leaf.name, leaf) == leaf:
            return leaf
        bins = spelt(factor.count) if factor.count else f"[{', '.join(map(spelt, factor.edges))}]"
        name = f"{factor.function or 'C'}({leaf.name}{f', {bins}' * (factor.function == 'cut')})"
        leaf = replace(leaf, name=name, column=leaf.source)
        if leaf.kind == SMOOTH or self._taken.setdefault(name, leaf) != leaf:
            self.formula.text.refuse(factor.span, "this term is there twice, in two forms")
        return leaf

    def _leaves(self, make: Make) -> dict[Factor, list[Feature]]:
        crossed = {x.column for term, _ in self._terms if term[1:] for x in term}
        factors = dict.fromkeys(x for term, _ in self._terms for x in term)
        found, bases = {}, dict[str, str]()
        for factor in sorted(factors, key=lambda x: x.function not in ("", "amount", "poly")):
            made = self._made(factor, make, factor.column in crossed)
            found[factor] = [self._named(leaf, factor) for leaf in made]
            for leaf in found[factor] if factor.base is not None else ():
                base = notation.level(str(factor.base), self._options.na_values, leaf.is_verbatim)
                if leaf.kind != CATEGORY or bases.setdefault(leaf.name, base) != base:
                    self.formula.text.refuse(factor.span, "a category has one base level")
        return {
            factor: [replace(leaf, base=bases.get(leaf.name)) for leaf in own]
            for factor, own in found.items()
        }

    def features(self, make: Make) -> list[Feature]:
        """In the formula's order. A `base` is set only where the formula names it."""
        leaves, found = self._leaves(make), dict[Any, Feature]()
        ignored = Names("", list(set(self._options.ignore)))
        for term, effect in self._terms:
            for sides in itertools.product(*(leaves[factor] for factor in term)):
                if any(side.part and ignored.get(side.name) is not None for side in sides):
                    continue
                if effect or sides[0].kind == SMOOTH:
                    sides = tuple(replace(side, base=None) for side in sides)
                feature = derived.cross(list(sides)) if sides[1:] else sides[0]
                same = tuple(sorted(side.name for side in sides))
                if effect == ABSORBED and same in found and not found[same].effect:
                    del found[same]  # as the years are, in C(year)*treated | year
                if (earlier := found.get(same)) and earlier.effect != effect:
                    ways = (x.effect or "plain" for x in (earlier, replace(feature, effect=effect)))
                    cause = f"{feature.name!r} is both {' and '.join(ways)}; keep one"
                    self.formula.text.refuse(term[0].span, cause)
                found.setdefault(same, replace(feature, effect=effect))
        features = list(found.values())
        if self._options.hash_bits and any(x.is_special for x in features):
            raise InputError(
                f"{of('hash_bits')} can't go with smooth, random or absorbed terms, which need a "
                "column for each level"
            )
        return features

    def for_schema(self, features: list[Feature]) -> dict[str, Any]:
        formula = self.formula
        label = formula.labels[0].steps if formula.labels else ()
        offset = formula.offset.steps if formula.offset else ()
        return {
            "formula": formula.text.written,
            "order": [feature.name for feature in features],
            "lacks_intercept": not (formula.has_intercept or formula.absorbed) or None,
            "label_steps": [list(step) for step in label] or None,
            "offset_steps": [list(step) for step in offset] or None,
        }


def with_roles(sources: list[Source], options: ReadOptions) -> ReadOptions:
    """The label and the offset that the formula names, as if their options had."""
    for name in ("features", "cross"):
        if getattr(options, name):
            raise InputError(f"give {of('formula')} or {of(name)}, not both")
    formula, roles = Terms(sources, options, None).formula, dict[str, Any]()
    if formula.labels and "label" not in options.beside:
        columns = [factor.column for factor in formula.labels]
        roles["label"] = join_names(columns) if columns[1:] else columns[0]
    if formula.offset:
        roles["offset"] = formula.offset.column
    for role, name in roles.items():
        if key(getattr(options, role) or name) != key(name) or role in options.beside:
            raise InputError(f"{of('formula')} has its own {role}, so leave {of(role)} out")
    return replace(options, **roles, base_levels=options.base_levels or not options.hash_bits)
