"""Base levels in crosses: which of a cross's levels get no column, so that the rest are identified.

Where every combination of levels occurs, and the sides are features too, the columns are those of
R's `model.matrix`. Where R would leave columns of two categories that depend on the others, these
leave them out.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace

from scope_mpi._base.errors import InputError
from scope_mpi._data.features.categories import check_base
from scope_mpi._data.features.vocabulary import commonest
from scope_mpi._data.schema import ABSORBED, CATEGORY, NUMBER, Feature, Schema, key, parted

Counts = Mapping[str, float]
"""The size of each level."""
Term = frozenset[str]
"""The names of a cross's sides. The intercept has none."""


def may_lose_levels(feature: Feature) -> bool:
    is_plain = feature.kind == CATEGORY and not (feature.effect or feature.has_tags)
    return is_plain and bool(feature.sides)


def _words(cross: Feature, level: str) -> tuple[str, ...]:
    """A level's word for each factor."""
    return parted(level, len(cross.factors))


def _has_base(cross: Feature, level: str) -> bool:
    words = _words(cross, level)
    return any(word == side.base for word, side in zip(words, cross.factors, strict=True))


def _of_side(cross: Feature, counts: Counts, place: int) -> Counts:
    totals: dict[str, float] = {}
    for level, count in counts.items():
        word = _words(cross, level)[place]
        totals[word] = totals.get(word, 0) + count
    return totals


def _redundant(cross: Feature, counts: Counts, spanned: set[Term]) -> list[str]:
    """For two categories: as many pairs as the other columns already give dimensions of this cross.

    Take a pair for an edge between its two words, and all the words of a side that is not spanned
    for one vertex. Those dimensions are then as many as the edges of a spanning forest.
    """
    parents: dict[tuple[int, str | None], tuple[int, str | None]] = {}
    numbers = frozenset(side.name for side in cross.multipliers)
    is_spanned = [numbers | {side.name} in spanned for side in cross.factors]

    def root(vertex: tuple[int, str | None]) -> tuple[int, str | None]:
        while (parent := parents.get(vertex, vertex)) != vertex:
            parents[vertex] = parents.get(parent, parent)
            vertex = parent
        return vertex

    forest = []
    sizes = {level: float(f"{count:.10g}") for level, count in counts.items()}  # on any ranks
    for level in sorted(counts, key=lambda x: (not _has_base(cross, x), -sizes[x], x)):
        left, right = (
            root((place, word if is_spanned[place] else None))
            for place, word in enumerate(_words(cross, level))
        )
        if left != right:
            parents[left] = right
            forest.append(level)
    return forest


def _with_bases(
    cross: Feature, counts: Counts, spanned: set[Term], known: dict[str, str | None]
) -> Feature:
    """A side loses its base if the other sides are spanned. `known` has the bases chosen so far."""
    names = frozenset(side.name for side in cross.sides or ())
    for place, side in enumerate(cross.factors):
        if side.base is not None and side.name not in known:
            check_base(side, _of_side(cross, counts, place))
            known[side.name] = side.base
        if (loses := names - {side.name} in spanned) and side.name not in known:
            known[side.name] = commonest(_of_side(cross, counts, place))
        cross = cross.changed({side.name: {"base": known[side.name] if loses else None}})
    extra: list[str] = []
    if frozenset(side.name for side in cross.multipliers) in spanned:
        if len(cross.factors) == 2:
            extra = _redundant(cross, counts, spanned)
        elif all(side.base is None for side in cross.factors):
            extra = [commonest(counts) or ""]
    return replace(cross, bases=sorted(x for x in extra if not _has_base(cross, x)) or None)


def _as_before(cross: Feature, earlier: Feature) -> Feature:
    sides = zip(cross.sides or (), earlier.sides or (), strict=True)
    cross = cross.changed({own.name: {"base": theirs.base} for own, theirs in sides})
    return replace(cross, bases=earlier.bases)


def _spans(feature: Feature) -> set[Term]:
    """The terms to which the model can give effects of their own, once it has this feature."""
    numbers = [side.name for side in feature.sides or [feature] if side.kind == NUMBER]
    factors = [side.name for side in feature.factors]
    sizes = range(len(factors) + 1)
    some = (own for size in sizes for own in itertools.combinations(factors, size))
    return {frozenset([*numbers, *own]) for own in some}


def _check_used(plain: list[Feature], found: Mapping[str, Feature]) -> None:
    """A base level that a formula names only in crosses must be left out of one."""
    used = {x.name for x in plain if not x.sides}
    used |= {x.name for cross in found.values() for x in cross.factors if x.base is not None}
    for cross in filter(may_lose_levels, plain):
        for side in (x for x in cross.factors if x.base is not None and x.name not in used):
            raise InputError(
                f"the base level of {side.name!r} does nothing, as {cross.name!r} has a column for "
                f"every level. To read the others against {side.base!r}, cross with * and not :"
            )


def settled(schema: Schema, counts: Mapping[str, Counts], prior: Schema | None) -> Schema:
    """`counts` are each cross's. One that the prior has keeps the base levels that it has there.

    With no intercept, the first category gets its base level back.
    """
    earlier = {key(f.name): f for f in prior.features if f.sides} if prior else {}
    plain = [f for f in schema.features if not f.is_special]
    known = {f.name: f.base for f in plain if not f.sides}
    spanned: set[Term] = set() if schema.lacks_intercept else {frozenset()}
    spanned.update(*(_spans(f) for f in schema.features if f.effect == ABSORBED))
    found = {}
    for feature in sorted(plain, key=lambda f: len(f.sides or ())):
        if may_lose_levels(feature):
            if before := earlier.get(key(feature.name)):
                cross = _as_before(feature, before)
            else:
                cross = _with_bases(feature, counts.get(feature.name, {}), spanned, known)
            own = (x for x in cross.values if not _has_base(cross, x))
            found[feature.name] = cross.with_values(set(own) - set(cross.bases or ()))
        elif feature.base is not None and frozenset() not in spanned:
            whole = feature.with_values([*feature.values, feature.base])
            found[feature.name] = replace(whole, base=None)
        if not feature.has_tags and feature.kind in (NUMBER, CATEGORY):
            spanned |= _spans(feature)
    _check_used(plain, found)
    return replace(schema, features=[found.get(f.name, f) for f in schema.features])
