"""Finding the classes over all Workers."""

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._errors import InputError
from scope_mpi._solver.examples import Examples


def find(team: Team, examples: Handle) -> np.ndarray:
    """The sorted labels."""
    answers = [pair for pair in team.gather(examples, Examples.class_weights) if len(pair[0])]
    classes, codes = np.unique(np.concatenate([a[0] for a in answers]), return_inverse=True)
    weights = np.bincount(codes, np.concatenate([a[1] for a in answers]))
    if len(classes) == 1:
        raise InputError(f"there is only one class: every label is {classes[0].item()!r}")
    if len(classes) > 2:
        raise InputError("there are more than two classes; for regression, use --loss squared")
    for label in classes[weights == 0]:
        raise InputError(f"every row of class {label.item()!r} has weight 0")
    return classes
