"""A table's features and their kinds: from the options, and from what the cells say."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from scope_mpi._base.errors import InputError
from scope_mpi._data.formats.tables import cells, choosing, deriving, doubts
from scope_mpi._data.formats.tables.sampling import Evidence, Probe
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.schema import (
    CATEGORY,
    DEFAULT_LABELS,
    KINDS,
    NUMBER,
    VECTOR,
    Feature,
    Names,
    Schema,
)
from scope_mpi._data.source import Head, Notes, Source, head_of
from scope_mpi._options.spelling import of


def _merged_as_words(strings: pa.Array | None, options: ReadOptions) -> bool:
    """Whether the usual spelling would make two of them one, or one of them missing."""
    if strings is None:
        return True
    words = cells.words(strings, Notes(), "", options.na_values)[1]
    return len(pc.unique(words)) < len(strings) or pc.equal(words, "").true_count > 0


def _merged_as_numbers(strings: pa.Array | None) -> list[str]:
    """Two of them that are one number, if there are any."""
    if strings is None:
        return []
    strings = pc.unique(cells.present(strings, None)).drop_null().sort()
    values = cells.numbers(strings, Head(())).values
    order = np.argsort(values, kind="stable")
    same = np.flatnonzero(values[order][1:] == values[order][:-1])
    return strings.take(order[same[0] : same[0] + 2]).to_pylist() if len(same) else []


class _Guesser:
    """The kinds of the columns that no option but `categorical` speaks of."""

    def __init__(
        self, names: list[str], forced: set[str], options: ReadOptions, notes: Notes, probe: Probe
    ) -> None:
        self._forced, self._options, self._notes = forced, options, notes
        self._seen = probe.first_rows(names) if names else {}
        self._strings = probe.strings([name for name in names if self._seen[name].is_string])
        self._earlier = options.prior.leaves() if options.prior else []
        self._earlier_names = Names("the prior", [leaf.name for leaf in self._earlier])
        self.doubtful: list[str] = []
        self.has_durations = any(seen.is_duration for seen in self._seen.values()) or None

    def _is_verbatim(self, name: str) -> bool | None:
        return (
            name in self._strings and _merged_as_words(self._strings[name], self._options)
        ) or None

    def _has_words(self, name: str) -> bool:
        """Whether most of a typed file's distinct strings are no numbers."""
        strings = self._strings.get(name)
        return bool(strings and cells.numbers(strings, Head(())).is_word.mean() > 0.5)

    def _holds_codes(self, name: str, seen: Evidence) -> bool:
        """Whether a typed file's strings can't be numbers, though no word says so."""
        strings = self._strings.get(name)
        if seen.kind is None:
            return bool(strings)
        if merged := _merged_as_numbers(strings) if seen.kind == NUMBER else []:
            self._notes.warnings[f"codes {name}"] = (
                f"the column {name!r} is taken for categories, since its strings {merged[0]!r} and "
                f"{merged[1]!r} would be one number. If it holds numbers, store it as numbers"
            )
        return bool(merged)

    def feature(self, name: str) -> Feature:
        seen, place = self._seen[name], self._earlier_names.get(name)
        earlier = None if place is None else self._earlier[place]
        if seen.kind == VECTOR and seen.typed:
            return seen.typed
        if name not in self._forced:
            if earlier and earlier.kind == NUMBER and seen.kind != CATEGORY:
                return Feature(name, NUMBER)
            if not (seen.is_coded or seen.kind == CATEGORY or self._holds_codes(name, seen)):
                doubts.of_numbers(name, seen, self._options, self._notes)
                return Feature(name, NUMBER)
            doubts.of_categories(name, seen, self._notes)
            is_guess = seen.kind == CATEGORY and not (seen.is_coded or seen.typed)
            if is_guess and len(seen.words) <= 2 and not (seen.numbers or self._has_words(name)):
                self.doubtful.append(name)
        is_verbatim = (earlier and earlier.is_verbatim) or self._is_verbatim(name)
        return replace(deriving.category(name), is_verbatim=is_verbatim)

    def label(self, name: str) -> tuple[str, bool | None]:
        """Its kind, and whether its words are verbatim."""
        seen = self._seen[name]
        kind = CATEGORY if name in self._forced else seen.kind or NUMBER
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
        column = choosing.named(first, "features", ["features"])
        if probe.first_rows(column)[column[0]].kind == VECTOR:  # as in Spark, it holds them all
            options = replace(options, features=column)
    return choosing.features(sources, options, roles)


def guess(
    sources: list[Source], options: ReadOptions, notes: Notes, probe: Probe
) -> tuple[Schema, list[str]]:
    """A schema that lacks all that a census learns; and the doubtful columns."""
    first = sources[0]
    for option, needed in (("ngrams", "text"), ("date_format", "dates")):
        if getattr(options, option) and not getattr(options, needed):
            raise InputError(f"{of(option)} goes with {of(needed)}")
    roles, given = choosing.roles(first, options), choosing.kinds_given(first, options)
    names, label = _columns(sources, options, roles, probe), roles.get("label")
    crosses = deriving.crossed(first, options, label)
    used = list(
        dict.fromkeys([*names, *(column for sides in crosses for column in sides.values())])
    )
    forced = {name for name, option in given.items() if option == "categorical"}
    untold = [name for name in used if name in forced or name not in given]
    amounts = [x for x in used if given.get(x) == "bins"] + [
        x for r, x in roles.items() if r != "id"
    ]
    guesser = _Guesser(list(dict.fromkeys(untold + amounts)), forced, options, notes, probe)
    made = {name: [guesser.feature(name)] for name in untold}
    made |= {x: deriving.from_option(given[x], x, options) for x in used if x not in made}
    leaves = {leaf.name: leaf for own in made.values() for leaf in own}
    ignored = Names("", list(set(options.ignore)))
    features = [f for x in names for f in made[x] if not f.part or ignored.get(f.name) is None]
    features += [deriving.cross([leaves[name] for name in sides]) for sides in crosses]
    if not features:
        raise choosing.no_features(first)
    deriving.check_distinct(features)
    features.sort(key=lambda feature: KINDS.index(feature.kind))
    kind, is_verbatim = guesser.label(label) if label else (None, None)
    missing = options.missing if options.missing in ("skip", "mean") else "error"
    schema = Schema(features, options.hash_bits, missing, kind, **roles)
    schema = replace(schema, na_values=options.na_values, date_format=options.date_format)
    return replace(
        schema, has_verbatim_label=is_verbatim, has_durations=guesser.has_durations
    ), guesser.doubtful


def label_for(first: Source, options: ReadOptions, schema: Schema, probe: Probe) -> Schema:
    """A known schema, with the label of these files where they call it something else."""
    names = Names(first.path, head_of(first).names)
    is_there = "label" in options.beside or (schema.label and names.get(schema.label) is not None)
    if options.purpose == "predict" or is_there:
        return schema
    if options.label is None and schema.label is not None:
        taken = set(map(names.get, schema.sources()))
        usual = [name for name in DEFAULT_LABELS if names.get(name) not in {None, *taken}]
        return replace(schema, label=usual[0]) if usual else schema
    label = choosing.roles(first, options).get("label")
    if schema.label_kind or not label:
        return replace(schema, label=label)
    forced = set(choosing.named(first, "categorical", options.categorical))
    kind, is_verbatim = _Guesser([label], forced, options, Notes(), probe).label(label)
    return replace(schema, label=label, label_kind=kind, has_verbatim_label=is_verbatim)
