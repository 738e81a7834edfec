"""Before its first round, a run checks its validation rows and says what it is."""

import dataclasses
from typing import Any

import numpy as np

from scope_mpi import _kernels
from scope_mpi._base.errors import InputError
from scope_mpi._base.version import VERSION
from scope_mpi._comm import launch
from scope_mpi._comm.team import Team
from scope_mpi._data.layout import Layout
from scope_mpi._data.load.loader import Dataset
from scope_mpi._model import usability
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.judging import metrics
from scope_mpi._options.settings import CHOSEN, Settings
from scope_mpi._run.progress import LOG_VERSION, Progress
from scope_mpi._solver.targets import Targets


def validation_loss(team: Team, data: Dataset, targets: Targets, model: Fitted) -> float:
    factors = targets.class_factors
    if factors is not None and len(factors) < len(model.coef):
        factors = np.ones(len(model.coef))
        factors[targets.present] = targets.class_factors
    return metrics.mean_loss(team, data, model, factors)


def check_validation(
    team: Team, data: Dataset, blank: Fitted, width: int, targets: Targets
) -> None:
    """So that a bad label there is found before the training."""
    if role := usability.lack(
        blank, data.layout.has_own_offsets, data.layout.encoding.has_exposure
    ):
        raise InputError(
            f"the training rows have an {role}, and the validation rows have none. "
            f"If it is {int(role == 'exposure')} for all of them, give them that"
        )
    if blank.loss.has_risk_sets and "event" not in data.layout.keys:
        raise InputError(
            "the validation rows have no events; give (X, y, {'event': …}), or a table"
        )
    if role := usability.lacking_key(blank, data.layout.keys):
        raise InputError(
            f"the training rows have their {role}, and the validation rows have none. "
            f"Give them their {role} too"
        )
    zeros = dataclasses.replace(blank, columns=np.zeros(0, np.int32), whole_width=width)
    metrics.check_room(team, data, zeros)
    validation_loss(team, data, targets, zeros)


def _for_log(value: Any) -> Any:
    if isinstance(value, dict):
        return {"(others)" if key is None else key: x for key, x in value.items()}
    return f"{len(value):,} numbers" if isinstance(value, np.ndarray) else value


def announce(
    progress: Progress,
    team: Team,
    layout: Layout,
    settings: Settings,
    targets: Targets,
    path: list[tuple[float, float]] | None,
) -> None:
    """`path` has each l1 and l2. It is None where the run chooses l2 by default."""
    penalties: dict[str, list[Any]] = {"l1": [0.0], "l2": [CHOSEN]}
    if path is not None:
        each = zip(penalties, zip(*path, strict=True), strict=True)
        penalties = {key: list(dict.fromkeys(own)) for key, own in each}
    progress.emit(
        "start",
        format_version=LOG_VERSION,
        version=VERSION,
        settings={name: _for_log(x) for name, x in vars(settings).items()}
        | {"loss": settings.loss_function.name, **penalties},
        rows=layout.rows,
        columns=layout.width,
        stored_values=layout.rows * layout.width if layout.dense else layout.values,
        layout="dense" if layout.dense else "csr",
        dtype=layout.dtype,
        memory_mapped=layout.mapped,
        resumed=progress.is_resumed,
        mpi=launch.library_in_use(),
        workers=team.ranks,
        threads=team.threads,
        kernel=_kernels.variant(),
        classes=None if targets.classes is None else targets.classes.tolist(),
        outputs=None if targets.outputs is None else targets.outputs.tolist(),
    )
