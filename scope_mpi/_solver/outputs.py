"""Finding the separate outputs of rows that have several labels or targets."""

import numpy as np

from scope_mpi._base.errors import InputError
from scope_mpi._comm.team import Handle, Team
from scope_mpi._data import label_sets
from scope_mpi._data.layout import Layout
from scope_mpi._data.rows import MAX_CLASSES
from scope_mpi._data.schema import listed
from scope_mpi._data.types import lookalikes
from scope_mpi._options import spelling
from scope_mpi._options.settings import Settings
from scope_mpi._solver.passes.examples import Examples


def _check(layout: Layout, settings: Settings) -> None:
    loss, what = settings.loss_function, "rows with several labels or targets"
    for name in (x for x in ("class_weight", "standard_errors") if getattr(settings, x)):
        raise InputError(f"{spelling.of(name)} is not for {what}; train each of them alone")
    if not (layout.outputs or loss.has_classes):
        raise InputError(
            f"each row has a set of labels, and {spelling.given('loss', loss.name)} needs amounts"
        )
    if scale := settings.open_scale:
        raise InputError(f"for {what}, {spelling.of(scale)} must be given, and holds for them all")


def find(team: Team, examples: Handle, layout: Layout, settings: Settings) -> np.ndarray:
    """Their names; or their numbers, if they have none."""
    _check(layout, settings)
    if layout.outputs:
        is_named = len(layout.output_names) == layout.outputs
        names = np.array(layout.output_names) if is_named else np.arange(layout.outputs)
    else:
        names = label_sets.in_order(set().union(*team.gather(examples, Examples.set_members)))
        for cause in lookalikes.among_classes(names.tolist()):
            raise InputError(cause)
    if len(names) > MAX_CLASSES:
        raise InputError(f"there are more labels than the limit, {MAX_CLASSES:,}")
    if len(names) < 2:
        raise InputError(
            f"the sets of labels must have two or more in all, "
            f"and they have {listed(names.tolist()) or 'none'}"
        )
    if len(set(names.tolist())) < len(names):
        raise InputError(f"y has two columns of one name: {listed(names.tolist())}")
    return names


def constant_labels(names: np.ndarray, means: np.ndarray) -> list[str]:
    """A warning, if some labels are on every row or on none. `means` are of their ±1."""
    if not len(found := names[np.abs(means) >= 1 - 1e-12]):
        return []
    return [f"{len(found):,} label(s) are on no row or on every row: " + listed(found.tolist())]
