"""An earlier model in a new run: as its starting point, or as its prior."""

import hashlib
from dataclasses import replace

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._data import column_names
from scope_mpi._data.layout import Layout, Like
from scope_mpi._data.memory import budget
from scope_mpi._data.schema import key, listed
from scope_mpi._data.source import Encoding
from scope_mpi._model import usability
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective.vector import Vector
from scope_mpi._options.settings import Settings
from scope_mpi._options.spelling import given, of
from scope_mpi._run.points import Stored
from scope_mpi._run.progress import Progress
from scope_mpi._solver.shape import Prior


def like(
    name: str, start: Fitted | None, prior: Fitted | None, pattern: Fitted | None = None
) -> Like | None:
    """The data is read as the prior's was, or else as the start's; or like the `pattern`'s."""
    if pattern and (prior or start):
        raise InputError(f"give {of('like')} or {of('prior' if prior else 'init')}, not both")
    if pattern and not pattern.encoding.schema:
        raise InputError(f"{of('like')} shares a table's bins and base levels, and {name} has none")
    if pattern:
        own = replace(pattern.encoding, positive_above=None, has_exposure=False)
        return Like(name, own, pattern.width, may_grow=True, is_prior=True, is_pattern=True)
    if model := prior or start:
        return Like(name, model.encoding, model.width, may_grow=True, is_prior=prior is not None)
    return None


def other_loss(pattern: Fitted | None, settings: Settings) -> list[str]:
    """A warning, if the caller may have counted on the pattern's loss."""
    default = settings.loss_function.name
    if not pattern or settings.loss or pattern.loss.name == default:
        return []
    return [
        f"{of('like')} does not pass on its model's loss, so this run has the default, {default}. "
        f"Give {given('loss', pattern.loss.name)} for the same loss, or {given('loss', default)} "
        "if that is meant"
    ]


def unlike(pattern: Like | None, layout: Layout) -> list[str]:
    """A warning, if the rows' bins or base levels are not the pattern's after all."""
    if not (pattern and pattern.is_pattern):
        return []
    theirs, ours = pattern.encoding.schema, layout.encoding.schema
    if not (theirs and ours and (names := theirs.unlike(ours, "edges", "base"))):
        return []
    return [
        f"the bins or base levels of {listed(names)} are not those of {pattern.name}: the options "
        "name others, or the rows were encoded by shard"
    ]


def starting_point(init: Fitted, encoding: Encoding, width: int, progress: Progress) -> Stored:
    """For a model with these columns."""
    theirs, ours = init.encoding.schema, encoding.schema
    if not (theirs and ours) or theirs.identity == ours.identity:
        is_kept = init.numbers(np.arange(init.coef.shape[1])) < width
        columns = None if init.columns is None else init.columns[is_kept]
        return columns, Vector(init.coef.compress(is_kept, axis=1), init.intercept)
    init = init.widened()
    places = {name: j for j, name in enumerate(init.encoding.names(init.width))}
    order = [places.get(name, -1) for name in encoding.names(width)]
    if lost := np.setdiff1d(np.flatnonzero(init.coef.any(axis=0)), order).tolist():
        progress.warn(
            f"these rows lack {len(lost):,} of the {init.width:,} columns of the {of('init')} "
            f"model, such as {listed(init.encoding.names_of(init.width, lost[:3]))}, and the new "
            f"model will not have them; {of('prior')} keeps them"
        )
    return None, Vector(np.pad(init.coef, ((0, 0), (0, 1)))[:, order], init.intercept)


def _check(model: Fitted, layout: Layout, settings: Settings) -> None:
    name, loss = f"the {of('prior')} model", settings.loss_function
    usability.check_status(model, name)
    if any(x.schema and x.schema.has_special_terms for x in (model.encoding, layout.encoding)):
        raise InputError(
            f"{of('prior')} can't go with smooth, random or absorbed terms; train on all the "
            f"rows, and start from the earlier model with {of('init')}"
        )
    if (model.loss.link, model.loss.has_classes) != (loss.link, loss.has_classes):
        raise InputError(
            f"{name} has the {model.loss.name} loss, whose coefficients mean something else than "
            f"those of {loss.name}; see {of('loss')}"
        )
    if model.normalize_rows != settings.normalize_rows:
        had = "with" if model.normalize_rows else "without"
        raise InputError(f"{name} was trained {had} {of('normalize_rows')}, and so must this be")
    if (schema := layout.encoding.schema) and not (model.encoding.schema or schema.is_plain):
        raise InputError(f"the table has categories, but {name} has no named columns")


def as_prior(model: Fitted, layout: Layout, settings: Settings) -> Prior:
    """Tables are matched by name, and all else by position."""
    _check(model, layout, settings)
    budget.check_by_column(model.width, len(model.coef))
    model = model.widened()
    theirs, ours = model.encoding.schema, layout.encoding.schema
    if not (theirs and ours):
        coef = np.pad(model.coef, ((0, 0), (0, layout.width - model.width)))
        return Prior(coef, model.intercept, model.classes, layout.encoding, None, model.outputs)
    whole = column_names.union(theirs, ours, f"the {of('prior')} model")
    present = {key(feature.name) for feature in ours.features}
    if absent := [feature.name for feature in theirs.features if key(feature.name) not in present]:
        raise InputError(
            f"the new rows lack {listed(absent)}, which the {of('prior')} model has. Its intercept "
            f"would take up that effect, which would then count twice; use {of('init')} instead"
        )
    coef, places = np.zeros((len(model.coef), whole.width)), column_names.places(ours, whole)
    coef[:, column_names.places(theirs, whole)] = model.coef
    is_same = np.array_equal(places, np.arange(whole.width))
    encoding = replace(layout.encoding, schema=whole)
    return Prior(
        coef, model.intercept, model.classes, encoding, None if is_same else places, model.outputs
    )


def digest(prior: Prior) -> str:
    return hashlib.sha256(np.ascontiguousarray(prior.coef).data).hexdigest()[:16]
