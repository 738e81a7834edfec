"""The options for reading input. They are checked where a caller gives them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scope_mpi._base.message import Message
from scope_mpi._data.schema import SURVIVAL, Schema
from scope_mpi._options.kinds import Choice, Kind, Number, Switch, Whole
from scope_mpi._options.option import Group, option, options_of
from scope_mpi._options.table_kinds import (
    Bins,
    Clusters,
    Crosses,
    DateFormat,
    Delimiter,
    Escape,
    FormulaText,
    Label,
    Name,
    Names,
    Separator,
    TextEncoding,
    Words,
)

CLUSTERS = "cluster", "second_cluster"
KEY_ROLES = "fold_by", *CLUSTERS, "by", *SURVIVAL, "validate_after"
"""Of the columns that a batch has as its `keys`."""
NUMBERED_KEYS = "event", "entry", "validate_after"
"""Those that it has as numbers. The others are words."""

_INPUT = Group("input", "A model, and shards, remember how their input was read.")
_TABLES = Group("tables", "NAMES are separated by commas.")
_FEATURES = Group("features", "What to make of a table's columns. The model keeps these.")


def _option(default: Any, kind: Kind, help: str, group: Group, **more: Any) -> Any:
    """A checkpoint has a hash of the rows as they were read, so it needs none of these."""
    return option(default, kind, help, group, in_checkpoint=False, **more)


@dataclass(frozen=True)
class Habits(Message):
    """How a model's tables were written and chosen from. Its schema has what the columns became."""

    delimiter: str | None = None
    decimal: str | None = None
    escape: str | None = None
    headless_columns: int | None = None
    """How many there were, if they had no header."""
    left_out: Sequence[str] = ()


@dataclass(frozen=True)
class ReadOptions(Message):
    skip_bad_rows: bool = _option(
        False, Switch(), "skip and count them, instead of stopping", _INPUT
    )
    positive_above: float | None = _option(
        None, Number(signed=True), "make the label 1 if it is > X, else 0", _INPUT
    )
    hash_bits: int | None = _option(
        None, Whole(1, 30), "hash categories, text, or LIBSVM indices, into 2^N columns", _INPUT
    )
    index_base: int | None = _option(
        None,
        Whole(0, 1),
        "the first LIBSVM index (default: 1, unless index 0 appears)",
        _INPUT,
        metavar="0|1",
    )
    dtype: str | None = _option(
        None,
        Choice("float32", "float64"),
        "how values are held (default: float32 for LIBSVM, float64 for tables, or as stored)",
        _INPUT,
    )
    encoding: str | None = _option(
        None, TextEncoding(), "of text that has no BOM (default: UTF-8)", _INPUT
    )
    memory_map: str = _option(
        "auto",
        Choice("auto", "always", "never"),
        "leave shards on disk; auto does where they don't fit in memory",
        _INPUT,
    )

    formula: str | None = _option(
        None,
        FormulaText(),
        "the label and the terms, as in 'log(y) ~ a*b + s(x) + random(g) | year'",
        _TABLES,
    )
    label: str | None = _option(
        None, Label(), "the column to predict, or several (default: label, y or target)", _TABLES
    )
    multi_label: str | None = _option(
        None, Name(), "the column to predict, whose cells each hold any number of labels", _TABLES
    )
    weight: str | None = _option(None, Name(), "the column of the rows' weights", _TABLES)
    offset: str | None = _option(None, Name(), "a column that is added to the scores", _TABLES)
    exposure: str | None = _option(
        None, Name(), "a column that multiplies the prediction, under the log link", _TABLES
    )
    event: str | None = _option(
        None, Name(), "for cox: a column with 1 for an event, and 0 for a censored time", _TABLES
    )
    entry: str | None = _option(
        None, Name(), "for cox: the column of the times after which the rows were watched", _TABLES
    )
    strata: str | None = _option(
        None, Name(), "for cox: a column whose values each get a baseline hazard", _TABLES
    )
    id: str | None = _option(None, Name(), "a column that predict copies to its output", _TABLES)
    features: Sequence[str] = _option(
        (), Names(), "the columns to learn from (default: all the others)", _TABLES
    )
    categorical: Sequence[str] = _option(
        (), Names(), "columns to take for categories, whatever they hold", _TABLES
    )
    numeric: Sequence[str] = _option(
        (), Names(), "columns to take for numbers, though they look like ids or codes", _TABLES
    )
    ignore: Sequence[str] = _option((), Names(), "columns to leave out", _TABLES)
    base_levels: bool = _option(
        False, Switch(), "give each category's commonest level no column", _TABLES
    )
    fold_by: str | None = _option(
        None, Name(), "a column whose rows of one value share a fold", _TABLES
    )
    cluster: str | None = _option(
        None, Clusters(), "the column of the clusters, or two, for standard errors", _TABLES
    )
    by: str | None = _option(None, Name(), "a column: evaluate each of its values too", _TABLES)
    missing: str | None = _option(
        None,
        Choice("error", "skip", "mean"),
        "what a missing number does: stop, skip its row, or become the mean (default: error)",
        _TABLES,
    )
    """`inspect` also uses `count`, which leaves a 0 and is never trained on."""
    delimiter: str | None = _option(
        None, Delimiter(), "what separates cells (default: told from the file)", _TABLES
    )
    decimal: str | None = _option(
        None, Choice(".", ","), "the decimal mark (default: told from the file)", _TABLES
    )
    no_header: bool = _option(
        False, Switch(), "the first row is data; columns are 1, 2, …", _TABLES
    )
    escape: str | None = _option(
        None, Escape(), "what stands before a quote inside a cell, as \\ does from Spark", _TABLES
    )
    na_values: Sequence[str] | None = _option(
        None, Words(), "the words that mean missing, in place of NA, null and the like", _TABLES
    )

    cross: Sequence[str | Sequence[str]] = _option(
        (), Crosses(), "products of categories and numbers", _FEATURES
    )
    text: Sequence[str] = _option((), Names(), "columns of sentences, as TF-IDF", _FEATURES)
    tags: Sequence[str] = _option(
        (), Names(), "columns whose cells each hold any number of categories", _FEATURES
    )
    separator: str | None = _option(
        None, Separator(), "between the tags, or the labels, of one cell (default: |)", _FEATURES
    )
    ngrams: int | None = _option(
        None, Whole(1, 8), "for text: also runs of up to N words (default: 1)", _FEATURES
    )
    bins: Sequence[tuple[str, Any]] = _option(
        (), Bins(), "a number as N categories of about equal size, or cut at edges", _FEATURES
    )
    dates: Sequence[str] = _option(
        (), Names(), "times, as NAME.trend, NAME.month, NAME.weekday and NAME.hour", _FEATURES
    )
    date_format: str | None = _option(
        None, DateFormat(), "for dates that are not ISO's: such as %d/%m/%Y", _FEATURES
    )

    second_cluster: str | None = None
    """The second of the two that `cluster` may be given."""
    validate_after: str | None = None
    """The column that the setting of this name is about."""
    split_value: str = ""
    """That setting's value, for messages."""
    splits_by_time: bool = False
    """Whether that column is read as times, and not as numbers."""
    numbers_rows: bool = False
    """Whether each row gets the key `row`: its place among all that its Worker has read."""
    purpose: str = "fit"
    """`fit` needs labels, `store` takes them and the ids if they are there, and `predict` takes
    only the ids, and keeps a skipped row in its place."""
    fingerprint: bool = False
    schema: Schema | None = None
    doubtful: Sequence[str] = ()
    """Columns that were taken for categories on so few words that a number there is suspect."""
    has_inherited_base: bool = False
    """Whether `index_base` is a model's, and the caller has not said that this text has it too."""
    label_twins: Sequence[str] = ()
    """The columns that the labels beside a table were made of. None is a feature, unless named."""
    known_numbers: Sequence[str] = ()
    """Columns that stay numbers, whatever their names say, since an earlier model has them so."""
    prior: Schema | None = None
    """Its base levels, bins, origins and weights of words stay as they are."""
    may_differ: bool = False
    """Whether edges and base levels that the caller names go before those of the `prior`."""
    habits: Habits | None = None
    """Those of the model or shards that the input goes with, if they have any on record."""
    labels: Sequence[str] = ()
    """A file of them for each .npy or MatrixMarket file, in their order."""
    beside: Sequence[str] = ()
    """The roles that come as arrays, beside a table in memory."""

    @property
    def keys(self) -> dict[str, str]:
        """The columns that are read as keys, by their role."""
        return {role: getattr(self, role) for role in KEY_ROLES if getattr(self, role)}


READ_OPTIONS = options_of(ReadOptions)
CHOOSING = "features", "categorical", "numeric", "ignore", "cross", "text", "tags", "bins", "dates"
"""The options that list a table's columns."""
FOR_FEATURES = (
    *CHOOSING,
    "formula",
    "separator",
    "ngrams",
    "date_format",
    "na_values",
    "missing",
    "hash_bits",
    "base_levels",
)
"""Those that the estimators have."""
TABLES_ONLY = *FOR_FEATURES, "label", "multi_label", "id", "positive_above", "skip_bad_rows"
"""Those that `train` has for a table in memory."""


def checked(given: dict[str, Any]) -> ReadOptions:
    """From those of Python's keywords that are for reading."""
    own = ((name, x) for name, x in given.items() if name in READ_OPTIONS)
    return ReadOptions(**{name: READ_OPTIONS[name].checked(name, x) for name, x in own})


def by_role(cluster: Any) -> dict[str, Any]:
    """The one or two ways of clustering: names, an array, or the columns of a table or matrix."""
    if isinstance(cluster, list | tuple) and 0 < len(cluster) <= len(CLUSTERS):
        if all(isinstance(each, str) for each in cluster):
            return dict(zip(CLUSTERS, Clusters().checked("cluster", cluster), strict=False))
        if all(np.ndim(each) == 1 for each in cluster):
            return dict(zip(CLUSTERS, cluster, strict=False))
    if getattr(cluster, "shape", ())[1:] == (len(CLUSTERS),):
        return dict(zip(CLUSTERS, np.asarray(cluster).T, strict=True))
    return {"cluster": cluster}
