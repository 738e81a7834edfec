"""Completing a table's schema, in a pass of its own: the categories' words, and the means."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Served, Team, WorkerContext
from scope_mpi._data.formats.tables import frames, guessing
from scope_mpi._data.formats.tables.checking import Checker
from scope_mpi._data.formats.tables.frames import MAX_TABLE_COLUMNS, head_of
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import MAX_COLUMNS
from scope_mpi._data.schema import CATEGORY, NUMBER, VECTOR, Schema
from scope_mpi._data.source import Notes, Reading, Source, run_of

MAX_CATEGORIES = 5_000_000
_SCALE = 1130  # every double is a whole multiple of 2^−1130, even once it is split


def _exact_sum(values: np.ndarray) -> int:
    """In units of 2^−_SCALE, so that a mean does not depend on how the rows were split."""
    fractions, powers = np.frexp(values)
    high, low = np.divmod((fractions * 2.0**53).astype(np.int64), 1 << 26)
    sums = [np.bincount(powers + _SCALE - 53, part) for part in (high, low)]
    used = np.flatnonzero((sums[0] != 0) | (sums[1] != 0)).tolist()
    return sum(((int(sums[0][k]) << 26) + int(sums[1][k])) << k for k in used)


def _check_count(schema: Schema, words: list[set[str]]) -> None:
    if sum(map(len, words)) > MAX_CATEGORIES:
        name = schema.of_kind(CATEGORY)[int(np.argmax(list(map(len, words))))].name
        raise InputError(
            f"there are more categories than the limit, {MAX_CATEGORIES:,}, most of them in "
            f"{name!r}. Use --hash-bits N, or --ignore that column"
        )


class Census(Served):
    def __init__(self, context: WorkerContext, sources: list[Source], options: ReadOptions) -> None:
        assert options.schema is not None
        schema, reading = options.schema, Reading(options, tick=context.tick)
        self._words: list[set[str]] = [set() for _ in schema.of_kind(CATEGORY)]
        self._sums = [[0, 0] for _ in schema.of_kind(NUMBER)]
        for source, start, stop in run_of(sources, context.index, context.count):
            checker = Checker(source.path, head_of(source), schema, reading)
            for frame in frames.read(source, checker.positions, start, stop, reading):
                checked = checker.check(frame)
                kept = checked.batch.kept
                for seen, (codes, words) in zip(self._words, checked.words, strict=True):
                    if not schema.hash_bits:
                        seen.update(
                            words.take(np.flatnonzero(np.bincount(codes[kept]))).to_pylist()
                        )
                for sums, values in zip(self._sums, checked.numbers, strict=True):
                    if schema.missing == "mean":
                        present = values[kept & ~np.isnan(values)]
                        sums[:] = sums[0] + _exact_sum(present), sums[1] + len(present)
                _check_count(schema, self._words)
                context.tick()

    def words(self, number: int) -> list[str]:
        return list(self._words[number])

    def sums(self) -> list[list[int]]:
        return self._sums


def _completed(team: Team, sources: list[Source], options: ReadOptions, schema: Schema) -> Schema:
    has_words = schema.of_kind(CATEGORY) and not schema.hash_bits
    if not has_words and schema.missing != "mean":
        return schema
    census = team.create(Census, sources, replace(options, schema=schema))
    numbers, answers = schema.of_kind(NUMBER), team.gather(census, Census.sums)
    for k, feature in enumerate(numbers if schema.missing == "mean" else ()):
        total, count = (sum(answer[k][part] for answer in answers) for part in (0, 1))
        if not count:
            raise InputError(f"the column {feature.name!r} has no values, so no mean; --ignore it")
        numbers[k] = replace(feature, mean=float(Fraction(total, count << _SCALE)))
    words: list[set[str]] = []
    for k in range(len(schema.of_kind(CATEGORY))):
        words.append(set().union(*team.gather(census, Census.words, k)))
        _check_count(schema, words)
    team.drop(census)
    categories = [
        replace(feature, values=sorted(seen), size=len(seen))
        for feature, seen in zip(schema.of_kind(CATEGORY), words, strict=True)
    ]
    return replace(schema, features=numbers + schema.of_kind(VECTOR) + categories)


def settle(
    team: Team, sources: list[Source], options: ReadOptions, notes: Notes
) -> tuple[list[Source], ReadOptions]:
    """Give the options a whole schema, and the tables their width."""
    tables = [source for source in sources if source.head]
    for source in tables:
        if (count := len(head_of(source).names)) > MAX_TABLE_COLUMNS:
            raise InputError(
                f"{source.path} has {count:,} columns, and a table's limit is "
                f"{MAX_TABLE_COLUMNS:,}; use LIBSVM, HDF5 or a column of vectors"
            )
    if options.schema:
        schema = guessing.label_for(tables, options, options.schema)
        if options.missing == "mean" and schema.missing != "mean":
            raise InputError("--missing mean needs the training data's means: train with it too")
    else:
        schema, doubtful = guessing.guess(tables, options, notes)
        options = replace(options, doubtful=doubtful)
    for source in tables:
        Checker(source.path, head_of(source), schema, Reading(options))
    if not options.schema:
        schema = _completed(team, tables, options, schema)
    if schema.width > MAX_COLUMNS:
        raise InputError(f"the features make more columns than the limit, {MAX_COLUMNS:,}")
    dense = all(feature.is_dense for feature in schema.features)
    sources = [replace(s, width=schema.width, dense=dense) if s.head else s for s in sources]
    return sources, replace(options, schema=schema)
