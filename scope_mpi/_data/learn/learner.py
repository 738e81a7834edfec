"""The Master's side of learning: from a table's guessed schema to a whole one."""

from dataclasses import replace
from typing import Any

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.cells import arrow
from scope_mpi._data.features import kinds
from scope_mpi._data.features.base import Lesson
from scope_mpi._data.features.vocabulary import WordCounts
from scope_mpi._data.learn import bases, census
from scope_mpi._data.learn.census import Census
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.read.tables.frames import MAX_TABLE_COLUMNS
from scope_mpi._data.schema import Feature, Schema, key
from scope_mpi._data.source import Notes, Reading, Source, head_of
from scope_mpi._data.types import guesser
from scope_mpi._data.types.checker import Checker
from scope_mpi._data.types.evidence import Probe
from scope_mpi._options.spelling import given, of


class _Learner:
    def __init__(self, team: Team, census: Handle, options: ReadOptions, blank: Schema) -> None:
        self._team, self._census = team, census
        earlier = [*options.prior.leaves(), *options.prior.features] if options.prior else []
        prior = {key(feature.name): feature for feature in earlier}
        for leaf in blank.leaves() if options.may_differ else ():
            theirs = prior.get(key(leaf.name), leaf)
            if leaf.base not in (None, theirs.base) or (leaf.edges and leaf.edges != theirs.edges):
                prior.pop(key(leaf.name), None)
        self._lesson = Lesson(0, options.base_levels, prior)
        self._counts: dict[str, WordCounts] = {}

    def _take(self, schema: Schema, leaves: list[Feature], worded: list[Feature]) -> Schema:
        """One pass, in which these leaves measure their columns and these features count words."""
        if not (leaves or worded):
            return schema
        answers = self._team.gather(self._census, Census.take, leaves, worded)
        summaries, rows = zip(*answers, strict=True)
        self._lesson, changes = replace(self._lesson, rows=sum(rows)), {}
        if not self._lesson.rows:
            return schema  # and the next pass says why
        for leaf, (whole, *others) in zip(leaves, zip(*summaries, strict=True), strict=True):
            for other in others:
                whole.add(other)
            changes[leaf.name] = kinds.of(leaf, schema).measured(whole, self._lesson)
        for feature in worded:
            self._counts[feature.name] = seen = WordCounts()
            for words, counts in self._team.gather(self._census, Census.words, feature.name):
                seen.count(seen.lexicon.add(words), counts)
                census.check_count(self._counts)
        return schema.changed(changes)

    def learn(self, blank: Schema, prior: Schema | None) -> Schema:
        """Words are counted again only where a measure, such as a bin's edges, changes them."""
        leaves = [leaf for leaf in blank.leaves() if kinds.of(leaf, blank).new_summary()]
        worded = (
            []
            if blank.hash_bits
            else [x for x in blank.features if kinds.of(x, blank).counts_words]
        )
        schema, before = self._take(blank, leaves, worded), {x.name: x.factors for x in worded}
        again = (x for x in schema.features if x.name in before)
        self._take(schema, [], [x for x in again if _levels(x.factors) != _levels(before[x.name])])
        features, crossed = [], {}
        for feature in schema.features:
            if feature.name in self._counts:
                words, rows = self._counts.pop(feature.name).all()
                counts = dict(zip(arrow.strings(words).to_pylist(), rows.tolist(), strict=True))
                feature = kinds.of(feature, schema).counted(counts, self._lesson)
                if self._lesson.has_base_levels and bases.may_lose_levels(feature):
                    crossed[feature.name] = counts
            features.append(feature)
        schema = replace(schema, features=sorted(features, key=lambda feature: feature.place))
        return bases.settled(schema, crossed, prior) if self._lesson.has_base_levels else schema


def _levels(factors: list[Feature]) -> list[Any]:
    """All that a measure may change of the words that these categories give."""
    return [(factor.edges, factor.keeps_na) for factor in factors]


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
        schema = _Learner(team, counters, options, schema).learn(schema, options.prior)
        team.drop(counters)
    return replace(options, schema=schema)
