"""Base levels in crosses: which of a cross's levels get no column, so that the rest are identified.

Where every pair of levels occurs, and a side is a feature too, the columns are those of R's
`model.matrix`. Where R would leave columns that depend on the others, these leave them out.
"""

from collections.abc import Mapping
from dataclasses import replace

from scope_mpi._data.features.vocabulary import commonest
from scope_mpi._data.schema import Feature, Schema, key, unpair

Counts = Mapping[str, int]
"""The rows of each level."""


def _words(cross: Feature, level: str) -> tuple[str, ...]:
    """A level's word for each factor."""
    return (level,) if cross.multiplier else unpair(level)


def _has_base(cross: Feature, level: str) -> bool:
    words = _words(cross, level)
    return any(word == side.base for word, side in zip(words, cross.factors, strict=True))


def _commonest_of_side(cross: Feature, counts: Counts, place: int) -> str | None:
    totals: dict[str, int] = {}
    for level, count in counts.items():
        word = _words(cross, level)[place]
        totals[word] = totals.get(word, 0) + count
    return commonest(totals)


def _redundant(cross: Feature, counts: Counts, spanned: set[str]) -> list[str]:
    """As many pairs as the model's other columns already give dimensions of this cross.

    Take a pair for an edge between its two words, and all the words of a side that is not spanned
    for one vertex. Those dimensions are then as many as the edges of a spanning forest.
    """
    parents: dict[tuple[int, str | None], tuple[int, str | None]] = {}

    def root(vertex: tuple[int, str | None]) -> tuple[int, str | None]:
        while (parent := parents.get(vertex, vertex)) != vertex:
            parents[vertex] = parents.get(parent, parent)
            vertex = parent
        return vertex

    forest = []
    for level in sorted(counts, key=lambda x: (not _has_base(cross, x), -counts[x], x)):
        left, right = (
            root((place, word if side.name in spanned else None))
            for place, (word, side) in enumerate(zip(unpair(level), cross.factors, strict=True))
        )
        if left != right:
            parents[left] = right
            forest.append(level)
    return forest


def _with_bases(
    cross: Feature, counts: Counts, spanned: set[str], known: dict[str, str | None]
) -> Feature:
    """A side loses its base if the other side is spanned. `known` has the bases chosen so far."""
    names = {side.name for side in cross.sides or ()}
    for place, side in enumerate(cross.factors):
        if names - {side.name} <= spanned:
            if side.name not in known:
                known[side.name] = _commonest_of_side(cross, counts, place)
            cross = cross.changed({side.name: {"base": known[side.name]}})
    pairs = [] if cross.multiplier else _redundant(cross, counts, spanned)
    return replace(cross, bases=sorted(x for x in pairs if not _has_base(cross, x)) or None)


def _as_before(cross: Feature, earlier: Feature) -> Feature:
    sides = zip(cross.sides or (), earlier.sides or (), strict=True)
    cross = cross.changed({own.name: {"base": theirs.base} for own, theirs in sides})
    return replace(cross, bases=earlier.bases)


def in_crosses(schema: Schema, counts: Mapping[str, Counts], prior: Schema | None) -> Schema:
    """`counts` are each cross's. One that the prior has keeps the base levels that it has there.

    A column is spanned once the model can give it its own effect: as a feature, or by a cross.
    """
    earlier = {key(f.name): f for f in prior.features if f.sides} if prior else {}
    known = {f.name: f.base for f in schema.features if not f.sides}
    spanned, features = set(known), []
    for feature in schema.features:
        if feature.sides and not feature.has_tags:
            if before := earlier.get(key(feature.name)):
                cross = _as_before(feature, before)
            else:
                cross = _with_bases(feature, counts.get(feature.name, {}), spanned, known)
            own = (x for x in cross.values if not _has_base(cross, x))
            feature = cross.with_values(set(own) - set(cross.bases or ()))
            added = [cross.multiplier] if cross.multiplier else cross.factors
            spanned.update(side.name for side in added)
        features.append(feature)
    return replace(schema, features=features)
