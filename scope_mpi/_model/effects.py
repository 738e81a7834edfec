"""How much each term and column moves the score, and what each level of a term does to it."""

import math
from typing import Any, NamedTuple

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._base.text import natural
from scope_mpi._data.schema import CATEGORY, SMOOTH, Feature, listed
from scope_mpi._model.fitted import Fitted

HASHED, BASE = "(hashed)", "(base)"


class Levels(NamedTuple):
    """What is not known is NaN."""

    names: list[str]
    coef: np.ndarray
    reaches: np.ndarray
    """Half of each 95% interval."""
    exposures: np.ndarray


def output_number(model: Fitted, output: Any) -> int:
    names = model.output_names
    if not names:
        raise InputError(
            "output is for a model with a score for each of several classes or targets"
        )
    for spelt in (names, list(map(str, names))):
        if output in spelt:
            return spelt.index(output)
    raise InputError(f"the model has no output {output!r}; it has {listed(names)}")


def deviations(model: Fitted, columns: np.ndarray) -> np.ndarray:
    """Of the input's columns in training. A model that has not kept them has ones."""
    return model.profile.of("deviations", columns) if model.profile else np.ones(len(columns))


def _spread(model: Fitted, feature: Feature | None, columns: np.ndarray, coef: np.ndarray) -> float:
    """A row has one level of a category. Other columns are taken as independent."""
    squares, profile = deviations(model, columns) ** 2, model.profile
    variances = coef**2 @ squares
    if feature and profile and feature.kind in (CATEGORY, SMOOTH) and not feature.has_tags:
        means = profile.of("means", columns)
        squares = means if feature.kind == SMOOTH else squares + means**2
        variances = coef**2 @ squares - (coef @ means) ** 2
    return math.sqrt(max(float(variances.mean()), 0))


def importance(model: Fitted, most: int) -> tuple[list[str], np.ndarray, int]:
    """The largest terms, about the deviation of each one's part of the score, and how many it has.

    Columns with no names are each a term.
    """
    model, schema = model.in_order(), model.encoding.schema
    columns = model.numbers(np.arange(model.coef.shape[1]))
    if not schema or schema.is_plain:
        sizes = np.sqrt((model.coef**2).mean(axis=0)) * deviations(model, columns)
        order = np.argsort(-sizes, kind="stable")[:most]
        return (
            model.encoding.names_of(model.width, columns[order].tolist()),
            sizes[order],
            model.width,
        )
    terms: list[tuple[Feature | None, range]] = [*((x, own) for x, own in schema.in_order() if own)]
    if hashed := range(sum(x.size for x in schema.features), schema.width):
        terms.append((None, hashed))
    found = {}
    for feature, own in terms:
        some = slice(*columns.searchsorted([own.start, own.stop]))
        found[feature.name if feature else HASHED] = _spread(
            model, feature, columns[some], model.coef[:, some]
        )
    names = sorted(found, key=found.__getitem__, reverse=True)[:most]
    return names, np.array([found[name] for name in names]), len(found)


def reaches(model: Fitted, columns: np.ndarray) -> np.ndarray:
    """As `Levels.reaches`. The column −1 is the intercept."""
    if not (errors := model.errors) or columns.max(initial=0) >= model.plain_width:
        return np.full(len(columns), np.nan)
    from scipy import special  # slow to import

    own = np.append(errors.coef[0], errors.intercept[0])[columns]
    return own * special.stdtrit([errors.freedom_of(j) for j in columns.tolist()], 0.975)


def levels(model: Fitted, feature: Feature, own: range, output: int = 0) -> Levels:
    """Of a category, with its base; or each column of another term."""
    columns, profile = np.arange(own.start, own.stop), model.profile
    found = [model.take(columns)[output], reaches(model, columns), np.full(len(columns), np.nan)]
    if feature.kind != CATEGORY:
        return Levels([name.removeprefix(f"{feature.name}=") for name in feature.names()], *found)
    if profile and not feature.multipliers:
        found[2] = profile.of("exposures", columns)
    names, has_base = (
        list(feature.values),
        feature.bases or any(x.base is not None for x in feature.factors),
    )
    places = {word: k for k, word in enumerate(feature.scale or ())}
    if has_base:
        names.append(BASE if feature.base is None else feature.base)
        is_known = profile and not (feature.has_tags or feature.multipliers)
        rest = profile.total - found[2].sum() if profile and is_known else np.nan
        found = [
            np.append(x, last)
            for x, last in zip(found, (0, 0 if model.errors else np.nan, rest), strict=True)
        ]
    order = sorted(range(len(names)), key=lambda k: (places.get(names[k], 0), natural(names[k])))
    return Levels([names[k] for k in order], *(x[order] for x in found))
