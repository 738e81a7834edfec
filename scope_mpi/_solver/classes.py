"""Finding the classes over all Workers, and their weights."""

from collections import defaultdict
from contextlib import suppress
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data.rows import MAX_CLASSES
from scope_mpi._data.types import lookalikes
from scope_mpi._objective import losses
from scope_mpi._options import spelling
from scope_mpi._solver.passes.examples import Examples

# Numbers are more likely amounts than classes if few rows share each, or if many lie far apart.
_FEWEST_DOUBTED, _ROWS_A_CLASS, _FEWEST_SCATTERED = 5, 3, 50


def _regression_cure() -> str:
    first, *others, last = (loss.name for loss in losses.of_kind(has_classes=False))
    return f"for regression, use {', '.join([spelling.given('loss', first), *others])} or {last}"


def find(
    team: Team, examples: Handle, class_weight: str | dict[Any, float] | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The sorted labels, and the factor on each one's row weights, if any."""
    totals: defaultdict[Any, float] = defaultdict(float)
    for labels, sums in team.gather(examples, Examples.class_totals):
        for label, weight in zip(labels.tolist(), sums.tolist(), strict=True):
            totals[label] += weight
    classes, weights = map(np.array, zip(*sorted(totals.items()), strict=True))
    if len(classes) == 1:
        raise InputError(f"there is only one class: every label is {classes[0].item()!r}")
    if len(classes) > 2 and classes.dtype.kind == "f":
        for label in classes[classes != np.rint(classes)]:
            raise InputError(f"the label {label} is not a whole number; {_regression_cure()}")
    if len(classes) > MAX_CLASSES:
        raise InputError(
            f"there are more classes than the limit, {MAX_CLASSES:,}; {_regression_cure()}"
        )
    for cause in lookalikes.among_classes(classes.tolist()):
        raise InputError(cause)
    factors = _named_factors(classes, class_weight) if isinstance(class_weight, dict) else None
    for label in classes[weights * (1 if factors is None else factors) == 0]:
        raise InputError(f"every row of class {label.item()!r} has weight 0")
    return classes, weights.mean() / weights if class_weight == "balanced" else factors


def check_meant(classes: np.ndarray, rows: int) -> None:
    """For a run in which nobody has said that the labels are classes."""
    if classes.dtype.kind == "U":
        return
    count, span = len(classes), float(classes[-1]) - float(classes[0])
    are_rare = count >= _FEWEST_DOUBTED and _ROWS_A_CLASS * count > rows
    if are_rare or (count >= _FEWEST_SCATTERED and span > _ROWS_A_CLASS * count):
        first = losses.of_kind(has_classes=True)[0].name
        raise InputError(
            f"the labels look like amounts: they are {count:,} different numbers in {rows:,} rows, "
            f"from {classes[0]} to {classes[-1]}; {_regression_cure()}. "
            f"If each is a class, say {spelling.given('loss', first)}"
        )


def check_not_sets(classes: np.ndarray, is_meant: bool) -> list[str]:
    """Where the user has said that the labels are classes, it is only a warning."""
    causes = lookalikes.among_compounds(classes.tolist())
    for cause in causes * (not is_meant):
        first = losses.of_kind(has_classes=True)[0].name
        raise InputError(f"{cause}. If each is a class, say {spelling.given('loss', first)}")
    return causes


def check_same(
    theirs: np.ndarray | None, ours: np.ndarray | None, option: str, what: str = "classes"
) -> None:
    """`theirs` are those of the model that this option gives."""
    before, now = (np.array(() if each is None else each).tolist() for each in (theirs, ours))
    if before != now:
        raise InputError(
            f"the {spelling.of(option)} model has the {what} {before!s:.200}, "
            f"but this run has {now!s:.200}"
        )


def _named_factors(classes: np.ndarray, named: dict[Any, float]) -> np.ndarray:
    """As in scikit-learn, names that are no class pass if all classes are named, as in a fold."""
    numbers, factors = {label: k for k, label in enumerate(classes.tolist())}, np.ones(len(classes))
    strangers = []
    for name, factor in named.items():
        label = name
        if isinstance(name, str) and classes.dtype.kind != "U":  # from the command line
            with suppress(InvalidOperation, ValueError):
                label = float(name) if classes.dtype.kind == "f" else Decimal(name) + 0
        if label in numbers:
            factors[numbers[label]] = factor
        else:
            strangers.append(name)
    if strangers and len(named) - len(strangers) < len(classes):
        known = ", ".join(map(str, classes[:10].tolist())) + ", …" * (len(classes) > 10)
        raise InputError(
            f"{spelling.of('class_weight')} names {strangers[0]!r}, but the classes are {known}"
        )
    return factors
