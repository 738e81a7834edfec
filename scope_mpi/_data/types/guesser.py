"""A table's features and their kinds: from the options, and from what the cells say."""

import functools
import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scope_mpi._base.errors import InputError
from scope_mpi._data import label_sets
from scope_mpi._data.cells import arrow, notation, tags, times
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import (
    CATEGORY,
    COLUMNS,
    DEFAULT_LABELS,
    NUMBER,
    TAGS,
    TEXT,
    VECTOR,
    Feature,
    Names,
    Schema,
    key,
)
from scope_mpi._data.source import Head, Notes, Source, head_of
from scope_mpi._data.types import column_roles, derived, looks
from scope_mpi._data.types.doubts import Doubts
from scope_mpi._data.types.evidence import Evidence, Probe, Variety
from scope_mpi._data.types.formula_terms import Make, Terms
from scope_mpi._options.spelling import of

_ALL_DISTINCT = 0.9  # of the cells; a new row is then all but sure to have a new value
_FEWEST_IDS, _FEWEST_NAMED_IDS = 20, 8  # cells; in fewer, good levels may all differ by chance


def _merged_as_words(strings: pa.Array | None, options: ReadOptions) -> bool:
    """Whether the usual spelling would make two of them one, or one of them missing."""
    if strings is None:
        return True
    words = arrow.words(strings, options.na_values)[1]
    return len(pc.unique(words)) < len(strings) or pc.equal(words, "").true_count > 0


def _merged_as_numbers(strings: pa.Array | None) -> list[str]:
    """Two of them that are one number, if there are any."""
    if strings is None:
        return []
    strings = pc.unique(arrow.present(strings, None)).drop_null().sort()
    values = arrow.numbers(strings, Head(())).values
    order = np.argsort(values, kind="stable")
    same = np.flatnonzero(values[order][1:] == values[order][:-1])
    return strings.take(order[same[0] : same[0] + 2]).to_pylist() if len(same) else []


def _tags_among(words: Collection[str], separator: str | None) -> str | None:
    """One of these cells, if they hold several words each."""
    if words and all(map(tags.is_written_list, words)) and any("'" in x or '"' in x for x in words):
        return max(words)
    found = label_sets.separator_in(words, separator or label_sets.SEPARATOR)
    return found and found[1]


class _Guesser:
    """A column's kind goes by the name of the option that would ask for it."""

    def __init__(
        self,
        seen: dict[str, Evidence],
        given: dict[str, str],
        options: ReadOptions,
        notes: Notes,
        probe: Probe,
    ) -> None:
        self._seen, self._given, self._options, self._probe = seen, given, options, probe
        self._worded = [x for x in seen if given.get(x, "categorical") == "categorical"]
        self._strings = probe.strings([name for name in self._worded if seen[name].is_string])
        self._known_numbers = set(map(key, options.known_numbers))
        self._earlier = {key(x.source): x for x in options.prior.leaves()} if options.prior else {}
        self.doubts, self.date_format = Doubts(options, notes), options.date_format
        self.doubtful: list[str] = []

    def _is_verbatim(self, name: str) -> bool | None:
        return (
            name in self._strings and _merged_as_words(self._strings[name], self._options)
        ) or None

    def _has_words(self, name: str) -> bool:
        """Whether most of a typed file's distinct strings are no numbers."""
        strings = self._strings.get(name)
        return bool(strings and arrow.numbers(strings, Head(())).is_word.mean() > 0.5)

    def _holds_codes(self, name: str, seen: Evidence) -> bool:
        """Whether a typed file's strings can't be numbers, though no word says so."""
        strings = self._strings.get(name)
        if seen.kind is None:
            return bool(strings)
        if merged := _merged_as_numbers(strings) if seen.kind == NUMBER else []:
            self.doubts.of_merged(name, *merged)
        return bool(merged)

    def _may_be_levels(self, name: str) -> bool:
        """Whether it has words, or whole numbers that stand for things and not for amounts."""
        seen = self._seen[name]
        if seen.kind == NUMBER and not seen.is_coded and looks.are_whole(seen.numbers):
            return looks.names_an_id(name) or bool(looks.padded(seen.numbers) and not seen.words)
        return seen.is_coded or seen.kind == CATEGORY

    @functools.cached_property
    def _varieties(self) -> dict[str, Variety]:
        """Values that all differ in the first rows may repeat later, as a panel's do."""
        unsure = [
            name
            for name, seen in self._seen.items()
            if name not in self._given
            and seen.is_unread
            and seen.variety.share > looks.MOSTLY_DISTINCT
            and self._may_be_levels(name)
        ]
        return self._probe.varieties(unsure)

    def _variety(self, name: str) -> Variety:
        own = self._seen[name].variety
        return self._varieties.get(name, own) if own.share > looks.MOSTLY_DISTINCT else own

    def _holds_times(self, name: str, seen: Evidence) -> bool:
        """Another form than ISO's is taken if nothing else fits it, and it has its century."""
        if seen.is_time or looks.are_times(seen.words, self.date_format):
            return True
        if not (patterns := looks.date_formats(seen.words)):
            return False
        if self.date_format is None and len(patterns) == 1 and "%Y" in patterns[0]:
            self.date_format = patterns[0]
            return True
        self.doubts.of_dates(name, min(seen.words), patterns, self.date_format)
        return False

    def _of_unix_times(self, name: str) -> Evidence:
        """A closer look at numbers that are named as dates. They may be a date's digits instead."""
        seen = self._probe.first_rows([name], 1, are_times=True)[name]
        unix = [x for x in seen.numbers if not math.isnan(times.of_word(x, None))]
        if not times.takes_numbers(self.date_format) and (pattern := times.digit_pattern(unix)):
            self.doubts.of_digits(name, min(unix), pattern)
        return seen

    def _of_levels(self, name: str, is_asked: bool) -> str:
        """What a column of words or codes really holds. One that is asked for is not left out."""
        seen, is_id = self._seen[name], looks.names_an_id(name)
        is_free = not (seen.is_coded or is_id) and seen.kind == CATEGORY
        if is_free and self._holds_times(name, seen):
            return "dates"
        variety = self._variety(name)
        if is_free and looks.are_sentences(seen.words, variety.share):
            return "text"
        if is_free and (amount := looks.amount(seen.words, variety.share)):
            self.doubts.of_amounts(name, *amount)
            return "categorical"
        if is_asked:
            return "categorical"
        if looks.are_addresses(seen.words):
            self.doubts.of_addresses(name)
            return "ignore"
        fewest = _FEWEST_NAMED_IDS if is_id else _FEWEST_IDS
        if variety.share > _ALL_DISTINCT and variety.cells >= fewest:
            self.doubts.of_ids(name, seen)
            return "ignore"
        return "categorical"

    def _kind(self, name: str, is_asked: bool, is_side: bool) -> str:
        """A cross takes only numbers and categories."""
        seen = self._seen[name]
        if key(name) in self._known_numbers and seen.kind != CATEGORY:
            return "numeric"
        if seen.is_list:
            return "tags"
        if example := seen.kind == CATEGORY and _tags_among(seen.words, self._options.separator):
            self.doubts.of_tags(name, example)
            return "tags"
        if not (self._may_be_levels(name) or self._holds_codes(name, seen)):
            self.doubts.of_empty(name, seen)
            self.doubts.of_numbers(name, seen)
            return "numeric"
        self.doubts.of_categories(name, seen)
        kind = "categorical" if is_side else self._of_levels(name, is_asked)
        is_guess = kind == "categorical" and not (seen.is_coded or seen.typed or seen.numbers)
        if is_guess and 0 < len(seen.words) <= 2 and not self._has_words(name):
            self.doubtful.append(name)
        return kind

    def features(self, name: str, kind: str | None, is_asked: bool, is_side: bool) -> list[Feature]:
        """With no `kind`, it is the one that the options give, or else a guess."""
        seen, earlier = self._seen.get(name, Evidence()), self._earlier.get(key(name))
        kind = kind or self._given.get(name)
        if seen.kind == VECTOR and seen.typed and kind not in ("bins", "dates", "tags"):
            return [seen.typed]
        kind = kind or self._kind(name, is_asked, is_side)
        made = derived.from_option(kind, name, self._options)
        if kind == "categorical":
            is_verbatim = (earlier and earlier.is_verbatim) or self._is_verbatim(name)
            is_hashed_apart = self._options.hash_bits and len(seen.blanks) > 1  # none will learn it
            keeps_na = (earlier.keeps_na if earlier else is_hashed_apart) or None
            return [replace(x, is_verbatim=is_verbatim, keeps_na=keeps_na) for x in made]
        if kind == "text" and earlier:
            return [replace(feature, has_whole_words=earlier.has_whole_words) for feature in made]
        if kind in ("numeric", "bins"):
            signs = "".join(seen.numbers)
            currency = next(
                (sign for sign in notation.SIGNS if sign in signs and sign != "%"), None
            )
            return [replace(feature, currency=currency) for feature in made] if currency else made
        if kind == "dates":
            seen = self._of_unix_times(name) if seen.kind == NUMBER else seen
            has_zone = earlier.has_zone if earlier else None
            has_zone = seen.has_zone if has_zone is None else has_zone
            return [replace(feature, has_zone=has_zone) for feature in made]
        return made

    def label(self, name: str) -> tuple[str, bool | None]:
        """Its kind, and whether its words are verbatim."""
        if name not in self._seen:
            return COLUMNS, None
        if (seen := self._seen[name]).is_list or self._options.multi_label:
            return TAGS, None
        kind = CATEGORY if name in self._given else seen.kind or NUMBER
        if kind != CATEGORY and self._options.positive_above is not None:
            return NUMBER, None
        if kind == NUMBER and self._holds_codes(name, seen):
            kind = CATEGORY
        return kind, self._is_verbatim(name) if kind == CATEGORY else None


def _columns(
    sources: list[Source], options: ReadOptions, roles: dict[str, str], probe: Probe
) -> list[str]:
    first = sources[0]
    has_usual = Names(first.path, head_of(first).names).get("features") is not None
    if has_usual and first.format != "csv" and not options.features:
        column = column_roles.named(first, "features", ["features"])
        if probe.first_rows(column, 1)[column[0]].kind == VECTOR:  # as in Spark, it holds them all
            options = replace(options, features=column)
    return column_roles.features(sources, options, roles)


def _check_used(options: ReadOptions, leaves: Collection[Feature]) -> None:
    if options.ngrams and not any(leaf.kind == TEXT for leaf in leaves):
        raise InputError(f"{of('ngrams')} goes with {of('text')}")
    if options.date_format and not (options.splits_by_time or any(leaf.part for leaf in leaves)):
        cure = f", or with a time for {of('validate_after')}, written as 2024-01-31"
        raise InputError(
            f"{of('date_format')} goes with {of('dates')}" + cure * bool(options.validate_after)
        )


def _with_separator(schema: Schema, options: ReadOptions) -> Schema:
    is_cut = schema.label_kind == TAGS
    return (
        replace(schema, separator=options.separator or label_sets.SEPARATOR) if is_cut else schema
    )


class _Listed:
    """The features that the options for tables ask for. `Terms` is the same for a formula."""

    def __init__(
        self, sources: list[Source], options: ReadOptions, roles: dict[str, str], probe: Probe
    ) -> None:
        first, self._options = sources[0], options
        self._names = _columns(sources, options, roles, probe)
        labels = Names(first.path, head_of(first).names).each_of(roles.get("label"))
        self._crosses = derived.crossed(first, options, labels)
        self._sides = dict.fromkeys(column for own in self._crosses for column in own.values())

    def kinds(self) -> dict[str, str | None]:
        return dict.fromkeys([*self._names, *self._sides])

    def features(self, make: Make) -> list[Feature]:
        is_asked = bool(self._options.features)
        made = {name: make(name, None, is_asked, name in self._sides) for name in self.kinds()}
        leaves = {leaf.name: leaf for own in made.values() for leaf in own}
        ignored = Names("", list(set(self._options.ignore)))
        own = [f for x in self._names for f in made[x] if not f.part or ignored.get(f.name) is None]
        return own + [derived.cross([leaves[name] for name in sides]) for sides in self._crosses]

    def for_schema(self, features: list[Feature]) -> dict[str, Any]:
        return {}


def guess(
    sources: list[Source], options: ReadOptions, notes: Notes, probe: Probe
) -> tuple[Schema, list[str]]:
    """A schema that lacks all that a census learns; and the doubtful columns."""
    first = sources[0]
    roles, given = column_roles.roles(first, options), column_roles.kinds_given(first, options)
    given |= dict.fromkeys(column_roles.timed(first, options), "dates")
    wanted = (
        Terms(sources, options, roles)
        if options.formula
        else _Listed(sources, options, roles, probe)
    )
    used, label = wanted.kinds(), roles.get("label")
    given = {name: kind for name, kind in used.items() if kind} | given
    labels = Names(first.path, head_of(first).names).each_of(label)
    sampled = [name for name in used if given.get(name) != "text"]
    others = [
        name
        for role, name in roles.items()
        if role != "id" and not (role == "label" and labels[1:])
    ]
    seen = probe.first_rows(list(dict.fromkeys(sampled + others)), len(sampled))
    guesser = _Guesser(seen, given, options, notes, probe)
    features = wanted.features(guesser.features)
    leaves = Schema(features).leaves()
    _check_used(options, leaves)
    for said in guesser.doubts.left_out if not features else ():
        raise InputError(f"{first.path} has no column left for features: {said}")
    if not features:
        raise column_roles.no_features(first)
    derived.check_distinct(features)
    written = wanted.for_schema(features)
    features.sort(key=lambda feature: feature.place)
    kind, is_verbatim = guesser.label(label) if label else (None, None)
    missing = options.missing if options.missing in ("skip", "mean") else "error"
    schema = Schema(features, options.hash_bits, missing, kind, **roles, **written)
    schema = replace(schema, na_values=options.na_values, date_format=guesser.date_format)
    schema = _with_separator(schema, options)
    if options.separator and not (schema.separator or any(x.separator for x in leaves)):
        raise InputError(f"{of('separator')} goes with {of('tags')} or {of('multi_label')}")
    has_durations = any(own.is_duration for own in seen.values()) or None
    schema = replace(schema, has_verbatim_label=is_verbatim, has_durations=has_durations)
    return schema, guesser.doubtful


def label_for(first: Source, options: ReadOptions, schema: Schema, probe: Probe) -> Schema:
    """A known schema, with the label of these files where they call it something else."""
    names = Names(first.path, head_of(first).names)
    is_there = "label" in options.beside or names.has_all(schema.label)
    if options.purpose == "predict" or is_there:
        return schema
    if options.label is None and schema.label is not None:
        taken = set(map(names.get, schema.sources()))
        usual = [name for name in DEFAULT_LABELS if names.get(name) not in {None, *taken}]
        return replace(schema, label=usual[0]) if usual else schema
    label = column_roles.roles(first, options).get("label")
    if schema.label_kind or not label:
        return replace(schema, label=label)
    given = dict.fromkeys(
        column_roles.named(first, "categorical", options.categorical), "categorical"
    )
    seen = {} if names.get(label) is None else probe.first_rows([label], 1)
    guesser = _Guesser(seen, given, options, Notes(), probe)
    kind, is_verbatim = guesser.label(label)
    schema = replace(schema, label=label, label_kind=kind, has_verbatim_label=is_verbatim)
    return _with_separator(schema, options)
