"""Finding the classes over all Workers."""

from collections import defaultdict
from typing import Any

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._errors import InputError
from scope_mpi._solver.examples import Examples


def find(team: Team, examples: Handle) -> np.ndarray:
    """The sorted labels."""
    totals: defaultdict[Any, float] = defaultdict(float)
    for labels, sums in team.gather(examples, Examples.class_weights):
        for label, weight in zip(labels.tolist(), sums.tolist(), strict=True):
            totals[label] += weight
    classes, weights = map(np.array, zip(*sorted(totals.items()), strict=True))
    if len(classes) == 1:
        raise InputError(f"there is only one class: every label is {classes[0].item()!r}")
    if len(classes) > 2:
        raise InputError("there are more than two classes; for regression, use --loss squared")
    for label in classes[weights == 0]:
        raise InputError(f"every row of class {label.item()!r} has weight 0")
    return classes
