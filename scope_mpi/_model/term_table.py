"""One term of a model as a table: a smooth's curve with its interval, or each level's effect."""

import difflib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data.features.splines import Spline
from scope_mpi._data.schema import NUMBER, SMOOTH, Feature, key, listed
from scope_mpi._model import summary
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.summary import Summary
from scope_mpi._options.kinds import Number, Whole
from scope_mpi._options.spelling import of
from scope_mpi._options.table_kinds import Name

_POINTS = 21  # of a curve, by default
_MOST_UNNAMED = 100_000  # columns, that can be asked for by their numbers


def find(model: Fitted, term: str) -> tuple[Feature, range]:
    schema = model.encoding.schema
    spans = {feature.name: (feature, own) for feature, own in schema.spans()} if schema else {}
    if not schema and model.width <= _MOST_UNNAMED:
        names = enumerate(model.encoding.names(model.width))
        spans = {name: (Feature(name, NUMBER), range(j, j + 1)) for j, name in names}
    for name in sorted(spans, key=lambda name: name != term):
        if key(term) in (
            key(name),
            key(f"random({name})"),
            key(f"random({spans[name][0].source})"),
        ):
            if not spans[name][1] and model.encoding.hash_bits:
                raise InputError(f"{name!r} is hashed, so the model does not know its levels")
            return spans[name]
    close = difflib.get_close_matches(term, list(spans)[:1000], 1)
    hint = f"did you mean {close[0]!r}?" if close else f"it has {listed(list(spans)) or 'no names'}"
    raise InputError(f"the model has no term {term!r}; {hint}")


def of_curves(
    model: Fitted, feature: Feature, columns: range, at: Sequence[float] | None
) -> Iterator[dict[str, Any]]:
    smooth = (feature.sides or [feature])[0]
    spline = Spline(smooth.knots or ())
    places = np.linspace(spline.knots[0], spline.knots[-1], _POINTS) if at is None else np.array(at)
    basis, known = (
        spline.dense(places),
        {x.name: x for x in model.facts.curves} if model.facts else {},
    )
    for name, first in zip(feature.curves, columns[:: smooth.size], strict=True):
        heights, errors = basis @ model.coef[0, first : first + smooth.size], [None] * len(places)
        if name in known:
            variances = np.einsum("ij,ij->i", basis @ known[name].covariance, basis)
            errors = np.sqrt(np.where(variances > 0, variances, np.nan)).tolist()
        for place, height, error in zip(places.tolist(), heights.tolist(), errors, strict=True):
            row = summary.row(model, name, 0, height, error)
            yield {"name": name, "at": place} | {x: row[x] for x in row if x not in ("z", "p")}


def _of_term(model: Fitted, term: str, at: Sequence[float] | None) -> Summary:
    feature, columns = find(model, term)
    if at is not None and feature.kind != SMOOTH:
        raise InputError(f"{of('at')} is for a smooth, and {feature.name!r} is none")
    model = model.widened()
    if feature.kind == SMOOTH:
        rows = list(of_curves(model, feature, columns, at))
        notes = ["a curve is a part of the score, and has a mean of 0 over the training rows"]
    else:
        rows = list(summary.rows_of(model, columns, has_errors=not feature.effect))
        notes = [f"the base levels are {listed(feature.base_names)}"] * bool(feature.base_names)
    return summary.put_together([], [], rows, [], notes)


def chosen(model: Fitted, top: Any, term: Any, at: Any) -> Summary:
    """The whole summary, or one term's table. The arguments are as a caller gave them."""
    if term is None and at is not None:
        raise InputError(f"{of('at')} goes with {of('term')}")
    if term is None:
        return summary.of(model, None if top is None else Whole(1).checked("top", top))
    if top is not None:
        raise InputError(f"give {of('top')} or {of('term')}, not both")
    places = None if at is None else [Number(signed=True).checked("at", x) for x in np.ravel(at)]
    return _of_term(model, Name().checked("term", term), places)
