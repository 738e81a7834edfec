"""A model's coefficients as a table, by name."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from scope_mpi._base import notebook
from scope_mpi._base.text import columns, natural, printable
from scope_mpi._data.schema import ABSORBED, CATEGORY, RANDOM, SMOOTH, Feature, listed
from scope_mpi._model import effects
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective.links import LOG

INTERCEPT = "(intercept)"
_KINDS = {"model": "model-based", "robust": "robust (HC1)", "cluster": "clustered"}
_TITLES = {
    "standard_error": "std. error",
    "lower": "95% from",
    "upper": "to",
    "degrees_of_freedom": "degrees of freedom",
}
_FIGURES = {
    "r2": "R² {:.6g}",
    "within_r2": "within R² {:.6g}",
    "deviance": "deviance {:,.2f}",
    "log_likelihood": "log likelihood {:,.3f}",
    "aic": "AIC {:,.2f}",
}
_COUNTED = {"rows": "row", "events": "event", "strata": "stratum"}
_IN_OVERVIEW = 10  # terms
_DROPPED = {"singletons": "singleton(s)", "separated": "of separated levels"}


class Summary(str):
    """The table as text. `rows` has a dict for each line, and `notes` what stands below them.

    `fit` has the figures above it, and `smooths` a dict for each smooth's curve.
    """

    rows: list[dict[str, Any]]
    notes: list[str]
    fit: dict[str, float]
    smooths: list[dict[str, Any]]
    _parts: tuple[list[str], list[notebook.Table]]

    def _repr_html_(self) -> str:
        return notebook.html(*self._parts, self.notes)

    def __repr__(self) -> str:
        return str(self)


def _ranks(model: Fitted, columns: np.ndarray) -> np.ndarray:
    """Of these columns, where a category's levels are in natural order: 2 before 10."""
    schema, last = model.encoding.schema, columns.max(initial=-1)
    ranks, count = np.arange(1 + sum(x.size for x in schema.features) if schema else 1), 0
    for feature, own in schema.in_order() if schema else ():
        order: Sequence[int] = own
        if feature.kind == CATEGORY and not feature.scale and own.start <= last:
            order = sorted(
                own, key=dict(zip(own, map(natural, feature.values), strict=True)).__getitem__
            )
        ranks[order], count = np.arange(count, count + len(own)), count + len(own)
    return np.where(columns < len(ranks), ranks.take(columns, mode="clip"), columns)


def _entries(model: Fitted, top: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The outputs and the places in `coef` of those that are shown, in their order."""
    plain = model.coef[:, : model.plain_width]
    if top is None:
        outputs, places = np.nonzero(plain)
        order = np.lexsort((_ranks(model, model.numbers(places)), outputs))
        return outputs[order], places[order]
    units = np.maximum(effects.deviations(model, model.numbers(np.arange(plain.shape[1]))), 1e-30)
    each = [_largest(np.abs(own) * units, top) for own in plain]
    return np.arange(len(each)).repeat(list(map(len, each))), np.concatenate(each)


def _largest(sizes: np.ndarray, top: int) -> np.ndarray:
    least = np.partition(sizes, -top)[-top] if top < len(sizes) else 0
    places = np.flatnonzero((sizes >= least) & (sizes > 0))
    return places[np.argsort(-sizes[places], kind="stable")[:top]]


def row(
    model: Fitted,
    name: str,
    output: int,
    value: float,
    error: float | None,
    freedom: float = math.inf,
) -> dict[str, Any]:
    found: dict[str, Any] = {"name": name}
    if (names := model.classes if model.outputs is None else model.outputs) is not None and len(
        model.coef
    ) > 1:
        found["class" if model.loss.has_classes else "output"] = names[output].item()
    found["coefficient"] = value
    if model.loss.link.ratio:
        found["exp"] = float(LOG.inverse(np.array(value)))
    if error is not None:
        from scipy import special  # slow to import

        z = value / error if error > 0 else math.nan
        reach = float(special.stdtrit(freedom, 0.975)) * error
        found |= {"standard_error": error, "z": z, "p": 2 * float(special.stdtr(freedom, -abs(z)))}
        found |= {"lower": value - reach, "upper": value + reach}
        if model.errors and model.errors.own_freedoms is not None and freedom < math.inf:
            found["degrees_of_freedom"] = freedom
    return found


def _rows(
    model: Fitted, outputs: np.ndarray, places: np.ndarray, has_errors: bool = True
) -> Iterator[dict[str, Any]]:
    errors = model.errors if has_errors else None
    names = model.encoding.names_of(model.width, model.numbers(places).tolist())
    for name, k, j in zip(names, outputs.tolist(), places.tolist(), strict=True):
        known = (float(errors.coef[k, j]), errors.freedom_of(j)) if errors else (None,)
        yield row(model, name, k, float(model.coef[k, j]), *known)


def rows_of(model: Fitted, own: range, has_errors: bool) -> Iterator[dict[str, Any]]:
    """For all of these columns, of a model that is not narrowed."""
    places = own.start + np.argsort(_ranks(model, np.arange(own.start, own.stop)))
    outputs = np.arange(len(model.coef)).repeat(len(places))
    return _rows(model, outputs, np.tile(places, len(model.coef)), has_errors)


def _effects(model: Fitted, kind: str) -> list[Feature]:
    schema = model.encoding.schema
    return [x for x, _ in schema.in_order() if x.effect == kind] if schema else []


def _intercepts(model: Fitted) -> Iterator[dict[str, Any]]:
    """Beside absorbed effects it is only their mean."""
    is_shown = not (_effects(model, ABSORBED) or model.loss.has_risk_sets)
    for k in np.flatnonzero(model.intercept).tolist() if is_shown else ():
        errors = model.errors
        known = (float(errors.intercept[k]), errors.freedom_of(-1)) if errors else (None,)
        yield row(model, INTERCEPT, k, float(model.intercept[k]), *known)


def _notes(model: Fitted, top: int | None) -> Iterator[str]:
    plain, schema = model.coef[:, : model.plain_width], model.encoding.schema
    count = int(np.count_nonzero(plain))
    order = "by their effect" if model.profile else "on the input's own scale"
    if top is not None and model.profile:
        yield "effect is the coefficient times its column's standard deviation in training"
    if top is not None and top < np.count_nonzero(plain, axis=1).max():
        each = f" for each {'class' if model.loss.has_classes else 'output'}," * (
            len(model.coef) > 1
        )
        yield f"these are the {top:,} largest{each} of {count:,}, {order}"
    yield from model.facts.notes if model.facts else ()
    named = model.facts.figures.get("left_out", 0) if model.facts else 0
    if (zeros := len(model.coef) * model.plain_width - count - int(named)) > 0:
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
        about = about.removesuffix(" (HC1)") if model.loss.has_risk_sets else about
        about += "" if errors.clusters is None else f", over {errors.clusters:,} clusters"
        yield about + ("" if errors.dispersion is None else f"; dispersion {errors.dispersion:.6g}")
        if errors.own_freedoms is not None:
            yield "p and the intervals are from t, with Satterthwaite's degrees of freedom"
        elif errors.freedom:
            degrees = f"{round(errors.freedom, 2):,.10g}"
            yield f"p and the intervals are from t, with {degrees} degrees of freedom"
        yield from errors.notes


def _smooths(model: Fitted) -> list[dict[str, Any]]:
    if not ((schema := model.encoding.schema) and model.facts and model.facts.curves):
        return []
    freedoms = {curve.name: curve.freedom for curve in model.facts.curves}
    names = (name for x, _ in schema.in_order() if x.kind == SMOOTH for name in x.curves)
    return [{"name": name, "degrees_of_freedom": freedoms[name]} for name in names]


def heading(model: Fitted) -> dict[str, Any]:
    known = {key: getattr(model, key) for key in ("l1", "l2", "status")}
    found = {"loss": model.loss.name, **model.loss.parameters, **known}
    if (schema := model.encoding.schema) and schema.formula:
        found["formula"] = schema.formula
    if facts := model.facts:
        found |= {"fit": facts.figures, "variances": facts.variances, "smooths": _smooths(model)}
    if errors := model.errors:
        found |= {"standard_errors": errors.kind, "dispersion": errors.dispersion}
        found["degrees_of_freedom"] = errors.freedom
    return found


def _about_fit(model: Fitted) -> Iterator[str]:
    if (schema := model.encoding.schema) and schema.formula:
        yield printable(" ".join(schema.formula.split()))
    if not (facts := model.facts):
        return
    figures = facts.figures
    dropped = [f"{figures[key]:,} {title}" for key, title in _DROPPED.items() if figures.get(key)]
    counts = [
        f"{figures[key]:,} {one if figures[key] == 1 else key}"
        for key, one in _COUNTED.items()
        if key in figures
    ]
    yield ", ".join(counts) + f", after dropping {' and '.join(dropped)}" * bool(dropped)
    if absorbed := _effects(model, ABSORBED):
        yield printable("absorbed: " + ", ".join(f"{x.name} ({x.size:,} levels)" for x in absorbed))
    yield ", ".join(
        form.format(figures[key] + 0) for key, form in _FIGURES.items() if key in figures
    )


def _variances(model: Fitted) -> list[dict[str, Any]]:
    found = model.facts.variances if model.facts and _effects(model, RANDOM) else {}
    return [{"random": name, "variance": x, "std. dev.": math.sqrt(x)} for name, x in found.items()]


def _table(rows: list[dict[str, Any]]) -> notebook.Table:
    return [_TITLES.get(key, key) for key in rows[0]], [list(each.values()) for each in rows]


def put_together(
    head: list[str],
    variances: list[dict[str, Any]],
    rows: list[dict[str, Any]],
    smooths: list[dict[str, Any]],
    notes: list[str],
) -> Summary:
    tables = [_table(each) for each in (variances, rows, smooths) if each]
    parts = head, *(columns(*x) for x in tables), [f"note: {printable(note)}" for note in notes]
    summary = Summary("\n\n".join("\n".join(lines) for lines in parts if lines))
    summary.rows, summary.notes, summary.smooths, summary.fit = rows, notes, smooths, {}
    summary._parts = head, tables
    return summary


def _head(model: Fitted) -> list[str]:
    given = {**model.loss.parameters, "l1": model.l1, "l2": model.l2}
    facts = [f"{model.loss.name} loss", *(f"{key} {x:g}" for key, x in given.items() if x)]
    return [", ".join([*facts, model.status]), *_about_fit(model)]


def of(model: Fitted, top: int | None = None) -> Summary:
    ordered = model.in_order()
    outputs, places = _entries(ordered, top)
    first, rows = list(_intercepts(ordered)), list(_rows(ordered, outputs, places))
    if top is not None and model.profile:
        sizes = ordered.coef[outputs, places] * effects.deviations(model, ordered.numbers(places))
        for each, size in zip(first + rows, [0.0] * len(first) + sizes.tolist(), strict=True):
            each["effect"] = size
    given = first + rows, _smooths(model), list(_notes(model, top))
    summary = put_together(_head(model), _variances(model), *given)
    summary.fit = dict(model.facts.figures) if model.facts else {}
    return summary


def overview(model: Fitted) -> str:
    """As HTML: what the model is, and its largest terms."""
    names, sizes, count = effects.importance(model, _IN_OVERVIEW)
    outputs = model.output_names if model.classes is None else model.classes.tolist()
    facts: dict[str, Any] = {
        "columns": model.width,
        "classes or outputs": outputs and listed(outputs),
    }
    facts |= {"held-out loss": model.held_out_loss, "objective": model.objective, "gap": model.gap}
    known = {name: x for name, x in facts.items() if x not in (None, [])}
    terms = ["term", "importance"], list(zip(names, sizes.tolist(), strict=True))
    note = "importance is about the standard deviation of a term's part of the score"
    notes = [note if model.profile else "importance is the size of a term's coefficients"]
    notes += [f"these are the {len(names)} largest of {count:,} terms"] * (count > len(names))
    return notebook.html(_head(model), [(list(known), [list(known.values())]), terms], notes)
