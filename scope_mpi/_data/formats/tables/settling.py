"""Completing a table's schema, in a pass of its own: the categories' words, and the means."""

from collections import Counter
from collections.abc import Sequence, Sized
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Served, Team, WorkerContext
from scope_mpi._data.formats.tables import frames, guessing
from scope_mpi._data.formats.tables.checking import Checker
from scope_mpi._data.formats.tables.frames import MAX_TABLE_COLUMNS, head_of
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import MAX_COLUMNS
from scope_mpi._data.schema import CATEGORY, NUMBER, VECTOR, Feature, Schema, key
from scope_mpi._data.source import Encoding, Notes, Reading, Source, run_of

MAX_CATEGORIES = 5_000_000
_SCALE = 1130  # every double is a whole multiple of 2^−1130, even once it is split


def _exact_sum(values: np.ndarray) -> int:
    """In units of 2^−_SCALE, so that a mean does not depend on how the rows were split."""
    fractions, powers = np.frexp(values)
    high, low = np.divmod((fractions * 2.0**53).astype(np.int64), 1 << 26)
    sums = [np.bincount(powers + _SCALE - 53, part) for part in (high, low)]
    used = np.flatnonzero((sums[0] != 0) | (sums[1] != 0)).tolist()
    return sum(((int(sums[0][k]) << 26) + int(sums[1][k])) << k for k in used)


def _check_count(schema: Schema, words: Sequence[Sized]) -> None:
    if sum(map(len, words)) > MAX_CATEGORIES:
        name = schema.of_kind(CATEGORY)[int(np.argmax(list(map(len, words))))].name
        raise InputError(
            f"there are more categories than the limit, {MAX_CATEGORIES:,}, most of them in "
            f"{name!r}. Use --hash-bits N, or --ignore that column"
        )


def _note_words(
    seen: Counter[str], codes: np.ndarray, words: Any, counted: np.ndarray | None
) -> None:
    """`counted` marks the rows that count toward the commonest, if that is wanted."""
    used = np.flatnonzero(np.bincount(codes))
    present = words.take(used).to_pylist()
    if counted is None:
        seen.update(present)
        return
    for word, count in zip(present, np.bincount(codes, counted)[used].tolist(), strict=True):
        seen[word] += int(count)


def _category(feature: Feature, seen: Counter[str], options: ReadOptions) -> Feature:
    base = next((word for name, word in options.bases if key(name) == key(feature.name)), None)
    if options.base_levels and base is None:
        base = min(seen, key=lambda word: (-seen[word], word), default=None)
    values = sorted(seen.keys() - {base})
    return replace(feature, values=values, size=len(values), base=base)


class Census(Served):
    def __init__(self, context: WorkerContext, sources: list[Source], options: ReadOptions) -> None:
        assert options.schema is not None
        schema, reading = options.schema, Reading(options, tick=context.tick)
        self._words = [Counter[str]() for _ in schema.of_kind(CATEGORY)]
        """They are counted only for base levels."""
        self._sums = [[0, 0] for _ in schema.of_kind(NUMBER)]
        for source, start, stop in run_of(sources, context.index, context.count):
            checker = Checker(source.path, head_of(source), schema, reading)
            for frame in frames.read(source, checker.positions, start, stop, reading):
                checked = checker.check(frame)
                kept, weights, counted = checked.batch.kept, checked.batch.weights, None
                if options.base_levels:
                    counted = (kept if weights is None else weights > 0)[kept]
                for seen, (codes, words) in zip(self._words, checked.words, strict=True):
                    if not schema.hash_bits:
                        _note_words(seen, codes[kept], words, counted)
                for sums, values in zip(self._sums, checked.numbers, strict=True):
                    if schema.missing == "mean":
                        present = values[kept & ~np.isnan(values)]
                        sums[:] = sums[0] + _exact_sum(present), sums[1] + len(present)
                _check_count(schema, self._words)
                context.tick()

    def words(self, number: int) -> tuple[list[str], np.ndarray]:
        seen = self._words[number]
        return list(seen), np.fromiter(seen.values(), np.int64, len(seen))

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
    words: list[Counter[str]] = []
    for k in range(len(schema.of_kind(CATEGORY))):
        words.append(Counter())
        for own, counts in team.gather(census, Census.words, k):
            is_counted = options.base_levels
            words[-1].update(dict(zip(own, counts.tolist(), strict=True)) if is_counted else own)
        _check_count(schema, words)
    team.drop(census)
    categories = [
        _category(feature, seen, options)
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
    if options.base_levels and options.hash_bits:
        raise InputError("--base-levels can't go with --hash-bits, where levels share columns")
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
    own = Encoding(has_exposure=bool(options.exposure or schema.exposure))
    sources = [
        replace(s, width=schema.width, dense=dense, encoding=own) if s.head else s for s in sources
    ]
    return sources, replace(options, schema=schema)
