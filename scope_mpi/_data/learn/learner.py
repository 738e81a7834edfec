"""Completing a table's schema from a census: the levels, words, means, origins and edges."""

import math
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.cells import arrow
from scope_mpi._data.learn import bases, census
from scope_mpi._data.learn.census import Census, Figures, WordCounts
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.tables.frames import MAX_TABLE_COLUMNS
from scope_mpi._data.schema import CATEGORY, TEXT, Feature, Schema, key
from scope_mpi._data.source import Notes, Reading, Source, head_of
from scope_mpi._data.types import column_roles, guesser
from scope_mpi._data.types.checker import Checker
from scope_mpi._data.types.evidence import Probe
from scope_mpi._options.spelling import given, of


class _Learner:
    def __init__(self, team: Team, census: Handle, first: Source, options: ReadOptions) -> None:
        self._team, self._census, self._options = team, census, options
        names = column_roles.named(first, "bins", (name for name, _ in options.bins))
        self._bins = dict(zip(names, (count for _, count in options.bins), strict=True))
        earlier = [*options.prior.leaves(), *options.prior.features] if options.prior else []
        self._earlier = {key(feature.name): feature for feature in earlier}
        self.crossed: dict[str, bases.Counts] = {}
        """The rows of each cross's levels, where some of those are to be base levels."""

    @staticmethod
    def _empty(leaf: Feature, what: str) -> InputError:
        return InputError(f"the column {leaf.source!r} has no {what}; name it in {of('ignore')}")

    def _from_figures(self, leaf: Feature, own: Figures, has_means: bool) -> dict[str, Any]:
        earlier = self._earlier.get(key(leaf.name), leaf)
        if leaf.edges is not None:
            if not (earlier.edges or own.histogram.buckets.size):
                raise self._empty(leaf, "values")
            return {"edges": earlier.edges or own.histogram.edges(self._bins[leaf.name])}
        if not own.count:
            raise self._empty(leaf, "values")
        origin = sum(own.ends) / 2 if leaf.part and earlier.origin is None else earlier.origin
        mean = float(Fraction(own.total, own.count << census.SCALE)) - (origin or 0)
        return {"origin": origin, "mean": mean if has_means else None}

    def take(self, schema: Schema, numbers: list[Feature], worded: list[Feature]) -> Schema:
        """One pass, for these leaves' figures and these features' words."""
        if not (numbers or worded):
            return schema
        figures, rows = zip(
            *self._team.gather(self._census, Census.take, numbers, worded), strict=True
        )
        if not sum(rows):
            return schema  # and the next pass says why
        changes = {}
        for leaf, (whole, *others) in zip(numbers, zip(*figures, strict=True), strict=True):
            for other in others:
                whole.add(other)
            changes[leaf.name] = self._from_figures(leaf, whole, schema.missing == "mean")
        found: dict[str, WordCounts] = {}
        for feature in worded:
            found[feature.name] = seen = WordCounts()
            for words, counts in self._team.gather(self._census, Census.words, feature.name):
                seen.count(seen.lexicon.add(words), counts)
                census.check_count(found)
        features = [
            self._with_words(f, found.pop(f.name), sum(rows)) if f.name in found else f
            for f in schema.changed(changes).features
        ]
        return replace(schema, features=features)

    def _with_words(self, feature: Feature, seen: WordCounts, rows: int) -> Feature:
        words, counts = seen.all()
        found = dict(zip(arrow.strings(words).to_pylist(), counts.tolist(), strict=True))
        earlier = self._earlier.get(key(feature.name), feature)
        if feature.kind == TEXT:
            if not (found or earlier.values):
                raise self._empty(feature, "word of two letters or more")
            smoothed = {n: math.log((1 + rows) / (1 + n)) + 1 for n in np.unique(counts).tolist()}
            known = dict(zip(earlier.values, earlier.idf or (), strict=False))
            feature = feature.with_values(found)
            return replace(
                feature, idf=[known.get(x) or smoothed[found[x]] for x in feature.values]
            )
        if self._options.base_levels and feature.sides:
            self.crossed[feature.name] = found
        base = None if feature.sides else earlier.base
        if self._options.base_levels and base is None and not feature.sides:
            base = bases.commonest(found)
        return replace(feature.with_values(found.keys() - {base}), base=base)


def _completed(learner: _Learner, schema: Schema, options: ReadOptions) -> Schema:
    """A bin's levels can be counted only once its edges are known."""
    has_bins = any(leaf.edges is not None for leaf in schema.leaves())

    def worded(is_binned: bool) -> list[Feature]:
        features = [] if schema.hash_bits else schema.of_kind(CATEGORY, TEXT)
        return [f for f in features if any(x.edges is not None for x in f.factors) == is_binned]

    schema = learner.take(schema, census.measured(schema), worded(False))
    schema = learner.take(schema, [], worded(True)) if has_bins else schema
    if not options.base_levels:
        return schema
    return bases.in_crosses(schema, learner.crossed, options.prior)


def settle(
    team: Team,
    supply: Handle,
    tables: list[Source],
    options: ReadOptions,
    notes: Notes,
    room: float,
) -> ReadOptions:
    """Give the options a whole schema. A Worker may keep `room` bytes for its next pass."""
    for source in tables:
        if (count := len(head_of(source).names)) > MAX_TABLE_COLUMNS:
            raise InputError(
                f"{source.path} has {count:,} columns, and a table's limit is "
                f"{MAX_TABLE_COLUMNS:,}; use LIBSVM, HDF5 or a column of vectors"
            )
    if options.base_levels and options.hash_bits:
        raise InputError(
            f"{of('base_levels')} can't go with {of('hash_bits')}, where levels share columns"
        )
    probe = Probe(team, supply, tables, replace(options, schema=None, prior=None))
    if options.schema:
        schema = guesser.label_for(tables[0], options, options.schema, probe)
        if options.missing == "mean" and schema.missing != "mean":
            raise InputError(
                f"{given('missing', 'mean')} needs the training data's means: train with it too"
            )
    else:
        schema, doubtful = guesser.guess(tables, options, notes, probe)
        options = replace(options, doubtful=doubtful)
    for source in {tuple(head_of(source).names): source for source in tables[::-1]}.values():
        Checker(source, schema, Reading(options))
    if not options.schema:
        counters = team.create(
            Census, supply, tables, replace(options, schema=schema, prior=None), room
        )
        learner = _Learner(team, counters, tables[0], options)
        schema = _completed(learner, schema, options)
        team.drop(counters)
    return replace(options, schema=schema)
