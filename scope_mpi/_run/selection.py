"""Choosing a penalty: which rows are held out, when a path may end, and what is kept."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options import consistency
from scope_mpi._options.consistency import HOLDING_OUT
from scope_mpi._options.settings import DEFAULT_FOLDS, OPTIONS, Settings
from scope_mpi._options.spelling import given, of
from scope_mpi._run.progress import Progress, plural

TURN = 3
"""So many penalties must follow the best one, for the held-out loss to have clearly turned."""
_RISE_OF_GAIN, _RISE_OF_LOSS = 0.02, 1e-3  # it must have risen by both of these shares
_HARMLESS_GAP = 1e-4  # of the objective, for a solve that only ranks its penalty
_STILL_FALLING = 1e-3  # of the loss, over the last step of a path


def settings_for(options: Mapping[str, Any], prior: Fitted | None) -> Settings:
    """A prior's loss is kept, with its parameter, unless another is given."""
    named = {name: x for name, x in options.items() if name in OPTIONS}
    if prior and named.get("loss") in (None, prior.loss.name):
        kept = {"loss": prior.loss.name, **prior.loss.parameters}
        named |= {name: x for name, x in kept.items() if named.get(name) is None}
    return Settings(**named)


def completed(
    settings: Settings, has_validation: bool, keys: Sequence[str], has_prior: bool
) -> Settings:
    """With what the rest of the input implies. `keys` are the roles of the grouping columns."""
    ways = [name for name in HOLDING_OUT if getattr(settings, name)]
    for name in (*ways, *{"fold_by"} & {*keys}) if has_validation else ():
        raise InputError(f"give {of('validation')} or {of(name)}, not both")
    for name in (name for name in ways if name != "cv" and "fold_by" in keys):
        raise InputError(f"give {of('fold_by')} or {of(name)}, not both")
    consistency.check_survival(settings.loss_function, keys, may_be_more=True)
    needs_folds = settings.auto_ratio is not None or settings.select == "1se" or "fold_by" in keys
    if needs_folds and not (has_validation or settings.folds):
        settings = replace(settings, cv=DEFAULT_FOLDS)
    if settings.select == "1se" and not settings.cv:
        raise InputError(f"{given('select', '1se')} needs the spread among folds; use {of('cv')}")
    clustered = given("standard_errors", "cluster")
    if "cluster" in keys and settings.standard_errors is None:
        settings = replace(settings, standard_errors="cluster")
    if "cluster" in keys and settings.standard_errors != "cluster":
        raise InputError(f"{of('cluster')} goes with {clustered}")
    if "cluster" not in keys and settings.standard_errors == "cluster":
        raise InputError(f"{clustered} needs {of('cluster')}")
    if has_prior and not all(l2 for _, l2 in settings.penalties(1)):
        why = (
            f"; {of('standard_errors')} makes it 0 unless it is given"
            * settings.has_default_penalty
        )
        raise InputError(f"{of('prior')} acts through {of('l2')}, so that must be above 0{why}")
    return settings


def has_turned(losses: Sequence[float]) -> bool:
    """Whether the held-out losses of a path so far make it useless to go on."""
    known = np.nan_to_num(losses, nan=np.inf, posinf=np.inf)
    least = known[best := int(known.argmin())]
    rise = max(_RISE_OF_GAIN * (known[0] - least), _RISE_OF_LOSS * least)
    return bool(best < len(known) - TURN and known[-1] > least + rise and known[-1] >= known[-2])


def over_folds(losses: np.ndarray, weights: np.ndarray) -> tuple[float | None, float | None]:
    """From each fold's Σ s·loss and Σ s: the mean loss, and its standard error as in glmnet."""
    losses, weights = losses[weights > 0], weights[weights > 0]
    if not len(weights):
        return None, None
    mean = float(losses.sum() / weights.sum())
    spread = float(np.average((losses / weights - mean) ** 2, weights=weights))
    return mean, math.sqrt(spread / (len(weights) - 1)) if len(weights) > 1 else None


def _lies_between(middle: Penalty, one: Penalty, other: Penalty) -> bool:
    ends = ((getattr(x, key) for x in (one, middle, other)) for key in ("l1", "l2"))
    return all(min(a, c) <= b <= max(a, c) for a, b, c in ends)


def could_change(
    kept: int, losses: dict[int, float], gaps: dict[int, float], penalties: list[Penalty]
) -> list[int]:
    """The positions whose solves fell so far short that another penalty might have been kept.

    `gaps` has the largest relative gap of each one's short solves. The held-out loss is off by less
    than that. A position that lies beyond a soundly measured and worse one can't be the best.
    """
    least = losses[kept]
    doubted = [
        k
        for k, gap in gaps.items()
        if gap > _HARMLESS_GAP and not (losses[k] - least > gap * least and gap < 1)
    ]
    sound = [k for k in losses if k != kept and k not in doubted]
    return [
        k
        for k in doubted
        if not any(_lies_between(penalties[x], penalties[kept], penalties[k]) for x in sound)
    ]


def row(model: Fitted) -> dict[str, Any]:
    keys = "l1", "l2", "status", "objective", "gap", "held_out_loss", "held_out_error"
    non_zeros = int(np.count_nonzero(model.coef != 0))
    return {key: getattr(model, key) for key in keys} | {"non_zeros": non_zeros}


def trial_row(l2: float, loss: float, error: float | None) -> dict[str, Any]:
    """`row` for a strength that was only tried."""
    unknown = dict.fromkeys(("status", "objective", "gap", "non_zeros"))
    return {"l1": 0.0, "l2": l2, "held_out_loss": loss, "held_out_error": error} | unknown


def explain_doubts(count: int, settings: Settings) -> str:
    return (
        f"not converged: the solves of {plural(count, 'strength')} of the penalty fell so far "
        f"short that another might be the best. Allow more than "
        f"{given('max_rounds', settings.max_rounds)}, or name the penalty"
    )


def choose(models: list[Fitted], settings: Settings) -> int:
    """The number of the model to keep. With no held-out loss, that is the last."""
    if models[0].held_out_loss is None:
        return len(models) - 1
    losses = np.nan_to_num(np.array([model.held_out_loss for model in models], float), nan=np.inf)
    best = int(losses.argmin())
    if settings.select == "min":
        return best
    near = np.flatnonzero(losses <= losses[best] + (models[best].held_out_error or 0)).tolist()
    return max(near or [best], key=lambda k: (models[k].l1, models[k].l2))


def warn_of_edge(models: list[Fitted], kept: int, settings: Settings, progress: Progress) -> None:
    loss = models[kept].held_out_loss
    for key in ("l1", "l2") if loss is not None else ():
        best, tried = getattr(models[kept], key), {getattr(model, key) for model in models}
        if not (len(tried) > 1 and best and best in (min(tried), max(tried))):
            continue
        if settings.auto_ratio is None:
            further = "smaller" if best == min(tried) else "larger"
            progress.warn(
                f"the best {key}, {best:g}, is at the edge of the path; try {further} ones"
            )
            continue
        if not kept:
            progress.warn(
                "the strongest penalty was kept: weaker ones do no better on the held-out rows"
            )
        elif (models[kept - 1].held_out_loss or 0) > (1 + _STILL_FALLING) * (loss or 0):
            progress.warn(f"the held-out loss still falls at {key} = {best:g}; try smaller ones")
        return
