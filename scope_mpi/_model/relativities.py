"""A tariff's table: every level's factor in each model, and their product."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np

from scope_mpi._base import outputs, storage
from scope_mpi._base.errors import InputError
from scope_mpi._data.schema import NUMBER, SMOOTH, Feature, listed, spelt
from scope_mpi._model import effects, term_table, usability
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.predictions.csv import cell
from scope_mpi._model.summary import INTERCEPT
from scope_mpi._objective.links import LOG
from scope_mpi._options.spelling import of

OUTPUT = outputs.Kind(
    "table of relativities", outputs.starts_with(rb"term,level,exposure,.*,product\n")
)
MOST_COLUMNS = 1_000_000
_PER_UNIT, _MISSING = "(per unit)", "(missing)"
_STEPS = 40  # the fewest along a smooth. They are round, so ages come out whole

Entry = tuple[str, str, float, float, float]
"""A term, its level, and that one's exposure, coefficient and half interval."""


def named(paths: Sequence[Any], models: Sequence[Any]) -> dict[str, Any]:
    """By their files' names; or by their numbers, where those are not known or not distinct."""
    stems = [PurePath(path).stem if path else "" for path in paths]
    is_known = all(stems) and len(set(stems)) == len(stems)
    return {
        stem if is_known else f"model_{k + 1}": x
        for k, (stem, x) in enumerate(zip(stems, models, strict=True))
    }


def _check(models: Mapping[str, Fitted]) -> list[str]:
    """Returns warnings."""
    (first, lead), notes = next(iter(models.items())), []
    for name, model in models.items():
        usability.check_status(model, name)
        schema, loss = model.encoding.schema, model.loss
        if not loss.link.ratio or len(model.coef) > 1 or model.normalize_rows:
            raise InputError(
                f"the terms of {name} do not multiply one prediction, so it has no relativities; "
                "they need a loss such as poisson, gamma or tweedie, and one label"
            )
        if loss.link is not lead.loss.link:
            raise InputError(f"the factors of {name} are of something else than those of {first}")
        if model.encoding.hash_bits or model.width > MOST_COLUMNS:
            raise InputError(
                f"relativities list up to {MOST_COLUMNS:,} levels by name, "
                f"and {name} is hashed or has more"
            )
        for other, theirs in ((x, y.encoding.schema) for x, y in models.items() if x < name):
            binned = {
                x.name for own in (schema, theirs) if own for x in own.leaves() if x.edges is None
            }
            if (
                schema
                and theirs
                and (names := [x for x in schema.unlike(theirs, "edges") if x not in binned])
            ):
                raise InputError(
                    f"{other} and {name} cut {listed(names)} at other edges. "
                    f"Train one of them with {of('like')} the other"
                )
            if schema and theirs and (names := schema.unlike(theirs, "base")):
                notes.append(
                    f"{other} and {name} have other base levels for {listed(names)}, so no level's "
                    f"product is 1. To share them, train one with {of('like')} the other"
                )
        if not model.errors:
            notes.append(
                f"{name} has no standard errors, and so no intervals; see {of('standard_errors')}"
            )
    return notes


def _grid(models: Sequence[Fitted], name: str) -> list[float]:
    """Along all models' smooths of this name."""
    schemas = (model.encoding.schema for model in models)
    own = (x for schema in schemas if schema for x in schema.of_kind(SMOOTH) if x.name == name)
    knots = [knot for x in own for knot in (x.sides or [x])[0].knots or ()]
    low, high = min(knots), max(knots)
    power = 10.0 ** math.floor(math.log10((high - low) / _STEPS))
    step = max(x * power for x in (1, 2, 5) if x * power <= (high - low) / _STEPS * (1 + 1e-9))
    step = 1 if step < 1 <= (high - low) / 10 and float(low).is_integer() else step
    return [
        float(f"{k * step:.12g}") for k in range(math.floor(low / step), math.ceil(high / step) + 1)
    ]


def _entries(model: Fitted, models: Sequence[Fitted]) -> Iterator[Entry]:
    schema, profile = model.encoding.schema, model.profile
    if model.intercept[0] or not model.loss.has_risk_sets:
        reach = effects.reaches(model, np.array([-1]))[0]
        yield INTERCEPT, "", (profile and profile.total) or math.nan, model.intercept[0], reach
    unnamed = (
        (Feature(x, NUMBER), range(j, j + 1))
        for j, x in enumerate(model.encoding.names(model.width))
    )
    for feature, own in schema.in_order() if schema else unnamed:
        if feature.kind == SMOOTH:
            for row in term_table.of_curves(model, feature, own, _grid(models, feature.name)):
                reach = row.get("upper", math.nan) - row["coefficient"]
                yield row["name"], spelt(row["at"]), math.nan, row["coefficient"], reach
            continue
        for name, coef, reach, exposure in zip(*effects.levels(model, feature, own), strict=True):
            yield feature.name, _PER_UNIT if feature.kind == NUMBER else name, exposure, coef, reach


def table(models: Mapping[str, Fitted]) -> tuple[dict[str, list[Any]], list[str]]:
    """Its columns, and warnings. A level that a model lacks has the factor 1 there."""
    notes, whole = _check(models), [model.widened() for model in models.values()]
    terms: dict[str, dict[str, np.ndarray]] = {}
    for number, model in enumerate(whole):
        for term, level, *figures in _entries(model, whole):
            blank = np.tile([np.nan, 0, np.nan], (len(whole), 1))
            terms.setdefault(term, {}).setdefault(level, blank)[number] = figures
    exposures, coef, reaches = np.array([x for own in terms.values() for x in own.values()]).T
    found: dict[str, Any] = {
        "term": [term for term, own in terms.items() for _ in own],
        "level": [x or _MISSING * (term != INTERCEPT) for term, own in terms.items() for x in own],
        "exposure": exposures[np.isfinite(exposures).argmax(axis=0), np.arange(coef.shape[1])],
    }
    for name, own, reach in zip(models, coef, reaches, strict=True):
        each = {"factor": own, "lower": own - reach, "upper": own + reach}
        found |= {f"{name}_{key}": LOG.inverse(x) for key, x in each.items()}
    found["product"] = LOG.inverse(coef.sum(axis=0))
    return {
        title: list(x) if isinstance(x, list) else x.tolist() for title, x in found.items()
    }, notes


def write(columns: dict[str, list[Any]], path: str) -> None:
    def spelling(value: Any) -> str:
        return (
            cell(value) if isinstance(value, str) else "" if math.isnan(value) else f"{value:.12g}"
        )

    rows = [list(columns), *zip(*columns.values(), strict=True)]
    with (
        storage.replacing(path) as temporary,
        open(temporary, "w", encoding="utf-8", newline="") as file,
    ):
        file.writelines(",".join(map(spelling, row)) + "\n" for row in rows)
