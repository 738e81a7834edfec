"""A model's coefficients as a table, by name."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from scope_mpi._base.text import columns, natural, printable
from scope_mpi._data.schema import CATEGORY, listed
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective.links import LOG

INTERCEPT = "(intercept)"
_KINDS = {"model": "model-based", "robust": "robust (HC1)", "cluster": "clustered"}
_TITLES = {"standard_error": "std. error", "lower": "95% from", "upper": "to"}


class Summary(str):
    """The table as text. `rows` has a dict for each line, and `notes` what stands below them."""

    rows: list[dict[str, Any]]
    notes: list[str]

    def __repr__(self) -> str:
        return str(self)


def _ranks(model: Fitted, columns: np.ndarray) -> np.ndarray:
    """Of these columns, where a category's levels are in natural order: 2 before 10."""
    schema = model.encoding.schema
    ranks = np.arange(1 + sum(feature.size for feature in schema.features) if schema else 1)
    for feature, own in schema.spans() if schema else ():
        if feature.kind == CATEGORY and not feature.scale:
            order = sorted(
                own, key=dict(zip(own, map(natural, feature.values), strict=True)).__getitem__
            )
            ranks[order] = own
    return np.maximum(ranks.take(columns, mode="clip"), columns * (columns >= len(ranks)))


def _entries(model: Fitted, top: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The outputs and the places in `coef` of those that are shown, in their order."""
    if top is None:
        outputs, places = np.nonzero(model.coef)
        order = np.lexsort((_ranks(model, model.numbers(places)), outputs))
        return outputs[order], places[order]
    each = [_largest(np.abs(own), top) for own in model.coef]
    return np.arange(len(each)).repeat(list(map(len, each))), np.concatenate(each)


def _largest(sizes: np.ndarray, top: int) -> np.ndarray:
    least = np.partition(sizes, -top)[-top] if top < len(sizes) else 0
    places = np.flatnonzero((sizes >= least) & (sizes > 0))
    return places[np.argsort(-sizes[places], kind="stable")[:top]]


def _row(
    model: Fitted, name: str, output: int, value: float, error: float | None
) -> dict[str, Any]:
    row: dict[str, Any] = {"name": name}
    if (names := model.classes if model.outputs is None else model.outputs) is not None and len(
        model.coef
    ) > 1:
        row["class" if model.loss.has_classes else "output"] = names[output].item()
    row["coefficient"] = value
    if model.loss.link.ratio:
        row["exp"] = float(LOG.inverse(np.array(value)))
    if error is not None:
        from scipy import special  # slow to import

        z = value / error if error > 0 else math.nan
        freedom = (model.errors and model.errors.freedom) or math.inf
        reach = float(special.stdtrit(freedom, 0.975)) * error
        row |= {"standard_error": error, "z": z, "p": 2 * float(special.stdtr(freedom, -abs(z)))}
        row |= {"lower": value - reach, "upper": value + reach}
    return row


def _rows(model: Fitted, top: int | None) -> Iterator[dict[str, Any]]:
    errors, (outputs, places) = model.errors, _entries(model, top)
    for k in np.flatnonzero(model.intercept).tolist():
        error = float(errors.intercept[k]) if errors else None
        yield _row(model, INTERCEPT, k, float(model.intercept[k]), error)
    names = model.encoding.names_of(model.width, model.numbers(places).tolist())
    for name, k, j in zip(names, outputs.tolist(), places.tolist(), strict=True):
        yield _row(
            model, name, k, float(model.coef[k, j]), float(errors.coef[k, j]) if errors else None
        )


def _notes(model: Fitted, top: int | None) -> Iterator[str]:
    count, schema = int(np.count_nonzero(model.coef)), model.encoding.schema
    if top is not None and top < np.count_nonzero(model.coef, axis=1).max():
        each = f" for each {'class' if model.loss.has_classes else 'output'}," * (
            len(model.coef) > 1
        )
        yield f"these are the {top:,} largest{each} of {count:,}, on the input's own scale"
    if zeros := len(model.coef) * model.width - count:
        yield f"{zeros:,} coefficient(s) are 0, and are left out"
    if model.classes is not None and len(model.coef) == 1:
        yield f"a positive coefficient favours {model.classes[1].item()!r}"
    if model.loss.link.ratio and (len(model.coef) == 1 or model.outputs is not None):
        yield f"exp is {model.loss.link.ratio}"
    if model.chosen:
        yield (
            f"l2 was chosen {model.chosen.how}, to predict new rows well. It shrinks the "
            "coefficients; to estimate effects, ask for standard errors or for no penalty"
        )
    if model.normalize_rows:
        yield "the coefficients are for rows that have been scaled to length 1"
    if schema and schema.base_names:
        yield f"the base levels are {listed(schema.base_names, 100)}"
    if errors := model.errors:
        about = f"the standard errors are {_KINDS[errors.kind]}"
        about += "" if errors.clusters is None else f", over {errors.clusters:,} clusters"
        yield about + ("" if errors.dispersion is None else f"; dispersion {errors.dispersion:.6g}")
        if errors.freedom:
            yield f"p and the intervals are from t, with {errors.freedom:,.10g} degrees of freedom"
        yield from errors.notes


def heading(model: Fitted) -> dict[str, Any]:
    known = {key: getattr(model, key) for key in ("l1", "l2", "status")}
    found = {"loss": model.loss.name, **model.loss.parameters, **known}
    if errors := model.errors:
        found |= {"standard_errors": errors.kind, "dispersion": errors.dispersion}
        found["degrees_of_freedom"] = errors.freedom
    return found


def of(model: Fitted, top: int | None = None) -> Summary:
    rows, notes = list(_rows(model.in_order(), top)), list(_notes(model, top))
    given = {**model.loss.parameters, "l1": model.l1, "l2": model.l2}
    facts = [f"{model.loss.name} loss", *(f"{key} {x:g}" for key, x in given.items() if x)]
    titles = [_TITLES.get(key, key) for key in rows[0]] if rows else []
    table = columns(titles, [list(row.values()) for row in rows]) if rows else []
    lines = [", ".join([*facts, model.status]), "", *table, *[""] * bool(notes)]
    summary = Summary("\n".join([*lines, *(f"note: {printable(note)}" for note in notes)]))
    summary.rows, summary.notes = rows, notes
    return summary
