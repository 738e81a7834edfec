"""Which of the `Settings` can't go together. Each has been checked alone."""

import math
from collections.abc import Sequence
from typing import Any

from scope_mpi._base.errors import InputError
from scope_mpi._objective import losses
from scope_mpi._objective.loss import Loss
from scope_mpi._options.kinds import AUTO, MAX_PATH
from scope_mpi._options.spelling import given, of

HOLDING_OUT = "cv", "validate_last", "validate_after"


def _check_penalties(settings: Any) -> None:
    cost, l1, l2, ratio = map(of, ("C", "l1", "l2", "l1_ratio"))
    if settings.C and (settings.l1 or settings.l2):
        raise InputError(f"{cost} is another way to give {l2}, and can't go with {l1} or {l2}")
    lists = [x for x in (settings.l1, settings.l2, settings.C) if x not in (None, AUTO)]
    if settings.l1_ratio is not None and lists and not settings.C:
        raise InputError(
            f"{ratio} splits one strength, so it goes with {cost} or with "
            f"{given('l1', AUTO)}; with numbers, give {l1} and {l2} their shares"
        )
    if settings.auto_ratio is not None and any(len(x) > 1 for x in lists):
        raise InputError(f"where one of {l1} and {l2} is auto, the other can't be a list")
    if settings.auto_ratio is None and settings.path_length is not None:
        raise InputError(
            f"{of('path_length')} goes with {given('l1', AUTO)} or {given('l2', AUTO)}"
        )
    if settings.path_size > MAX_PATH:
        raise InputError(f"{l1} and {l2} make more than {MAX_PATH} pairs")
    if len(ways := [x for x in HOLDING_OUT if getattr(settings, x)]) > 1:
        raise InputError(f"give {of(ways[0])} or {of(ways[1])}, not both")


def _check_loss(settings: Any) -> None:
    loss = settings.loss_function
    for name in losses.PARAMETERS:
        if getattr(settings, name) is not None and name not in loss.parameters:
            owners = (each.name for each in losses.ALL if name in each.parameters)
            raise InputError(
                f"{of(name)} goes with {' or '.join(given('loss', x) for x in owners)}"
            )
    if settings.class_weight is not None and not loss.has_classes:
        raise InputError(
            f"{of('class_weight')} needs classes, and {given('loss', loss.name)} has none"
        )


def _check_errors(settings: Any) -> None:
    errors = of("standard_errors")
    if settings.standard_errors is None:
        return
    if settings.loss_function.likelihood is None:
        *others, last = (loss.name for loss in losses.ALL if loss.likelihood)
        raise InputError(
            f"{given('loss', settings.loss_function.name)} is no likelihood, and has no {errors}; "
            f"{', '.join(others)} and {last} do"
        )
    if settings.has_l1:
        raise InputError(
            f"{errors} can't go with {of('l1')}: they would ignore that the data chose the "
            "columns. Fit the columns that it keeps without it, on other rows"
        )
    if settings.standard_errors == "model" and settings.class_weight is not None:
        raise InputError(
            f"with {of('class_weight')} the model's own variance is wrong; "
            f"use {given('standard_errors', 'robust')}"
        )


def _check_method(settings: Any, papers_own: list[str]) -> None:
    if (loss := settings.loss_function).has_risk_sets:
        for name in ["steps"] * bool(settings.steps) + ["method"] * (settings.method != "auto"):
            raise InputError(f"{given('loss', loss.name)} has its own step; leave {of(name)} out")
    if settings.method != "paper":
        for name in (name for name in papers_own if getattr(settings, name) is not None):
            raise InputError(
                f"{of(name)} goes with {given('method', 'paper')}; auto needs no tuning"
            )
        return
    if settings.steps:
        raise InputError(
            f"{of('steps')} goes with {given('method', 'auto')}; the paper has one step"
        )
    if settings.has_l1:
        raise InputError(
            f"the paper's method has no L1 step; use {given('method', 'auto')} with {of('l1')}"
        )
    for name in ("penalty_factor", "lower", "upper"):
        if getattr(settings, name) is not None:
            raise InputError(
                f"the paper's method treats all columns alike; "
                f"use {given('method', 'auto')} with {of(name)}"
            )
    if not settings.step and loss.smoothness == math.inf:
        raise InputError(
            f"{given('loss', loss.name)} has no largest smoothness, so give a {of('step')}"
        )


def check(settings: Any, papers_own: list[str]) -> None:
    """`papers_own` are the options that only the paper's method has."""
    _check_penalties(settings)
    _check_loss(settings)
    _check_errors(settings)
    _check_method(settings, papers_own)


def check_survival(loss: Loss, keys: Sequence[str], may_be_more: bool = False) -> None:
    """`keys` are the roles that the rows have. Shards or a model may yet bring more."""
    if loss.has_risk_sets and not ("event" in keys or may_be_more):
        raise InputError(
            f"{given('loss', loss.name)} needs {of('event')}: 1 for each row that ended in an "
            "event, and 0 for each that was censored"
        )
    for role in (x for x in ("event", "entry", "strata") if x in keys and not loss.has_risk_sets):
        owner = next(x.name for x in losses.ALL if x.has_risk_sets)
        raise InputError(f"the rows have {of(role)}, which goes with {given('loss', owner)}")


def check_plain_terms(settings: Any) -> None:
    """Once it is known that the model has no smooth, random or absorbed terms."""
    if settings.weights_are is not None and settings.standard_errors is None:
        errors = of("standard_errors")
        raise InputError(f"{of('weights_are')} changes only the standard errors; see {errors}")


def check_special_terms(settings: Any, is_learnt: bool, has_random: bool, is_several: bool) -> None:
    """Once it is known that it has some. With `is_learnt`, it has a smooth or a random one."""
    terms = "smooth, random or absorbed terms"
    if settings.loss_function.has_risk_sets:
        raise InputError(
            f"{given('loss', settings.loss_function.name)} can't go with {terms}. For a curve, "
            f"use poly() or cut(); for groups, use C() or {of('strata')}"
        )
    if settings.loss_function.likelihood is None:
        *others, last = (x.name for x in losses.ALL if x.likelihood and not x.has_risk_sets)
        raise InputError(
            f"{terms} need a likelihood, and {given('loss', settings.loss_function.name)} is "
            f"none; {', '.join(others)} and {last} are"
        )
    if is_several:
        raise InputError(f"{terms} are for one label or target a row")
    if not settings.has_default_penalty and (settings.searches or settings.path_size > 1):
        raise InputError(f"with {terms}, {of('l1')} and {of('l2')} are each one number")
    refused = {
        f"{of('cv')} and {of('fold_by')}": settings.cv,
        of("validate_last"): settings.validate_last,
        of("validate_after"): settings.validate_after,
        of("normalize_rows"): settings.normalize_rows,
        of("steps"): settings.steps,
        given("method", "paper"): settings.method == "paper",
    }
    for name in (name for name, is_given in refused.items() if is_given):
        raise InputError(f"{name} can't go with {terms}")
    if is_learnt and settings.class_weight is not None:
        raise InputError(
            f"{of('class_weight')} can't go with smooth or random terms: it changes the "
            "likelihood from which their penalties are learnt"
        )
    if has_random and settings.standard_errors not in (None, "model"):
        raise InputError(
            f"{given('standard_errors', settings.standard_errors)} can't go with random terms, "
            "whose model has its own errors. To have both, absorb the groups, after a |"
        )
