"""`scope_mpi.train`."""

import os
import warnings
from typing import Any

from scope_mpi import _training
from scope_mpi._comm import launch
from scope_mpi._comm.team import Team
from scope_mpi._data import loading
from scope_mpi._data.source import ReadOptions
from scope_mpi._errors import ConvergenceWarning, InputError
from scope_mpi._files import check_writable
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.model import Model
from scope_mpi._progress import Progress
from scope_mpi._settings import DTYPES, Settings, check_choice


def train(
    X: Any,
    y: Any,
    *,
    loss: str = "logistic",
    l2: float | None = None,
    fit_intercept: bool = True,
    no_intercept: bool = False,
    weight: Any = None,
    offset: Any = None,
    tol: float = 1e-6,
    max_rounds: int = 500,
    seed: int = 0,
    method: str = "auto",
    step: float | None = None,
    proximal: float | None = None,
    inner_steps: int | None = None,
    local_result: str | None = None,
    dtype: str | None = None,
    log: str | os.PathLike[str] | None = None,
    quiet: bool = True,
    comm: Any = None,
) -> Model:
    """Train a linear model on a NumPy array or a SciPy sparse matrix.

    The keywords mirror the options of the `train` command. `weight` and `offset` have one number
    for each row. Either `fit_intercept=False` or `no_intercept=True` leaves the intercept out.

    With an mpi4py communicator as `comm`, every rank must call this. Each Worker passes its own
    rows, and rank 0 passes None; rank 0's settings count. All get the model, or the same error.

    Raises `InputError` for bad input, and warns `ConvergenceWarning` if `tol` is not reached.
    """
    is_parallel = comm is not None and comm.size > 1

    def lead(team: Team) -> tuple[Fitted, list[str], str | None]:
        if is_parallel and X is not None:
            raise InputError("rank 0 is the Master and holds no rows: pass X=None and y=None there")
        settings = Settings(
            loss=loss,
            l2=l2,
            fit_intercept=fit_intercept and not no_intercept,
            tol=tol,
            max_rounds=max_rounds,
            seed=seed,
            method=method,
            step=step,
            proximal=proximal,
            inner_steps=inner_steps,
            local_result=local_result,
        )
        if dtype is not None:
            check_choice("dtype", dtype, DTYPES)
        if log is not None:
            check_writable(log, "the log")
        notes: list[str] = []
        progress = Progress(notes.append, None if log is None else os.fspath(log), quiet)
        data = loading.from_memory(team, ReadOptions(dtype=dtype))
        fitted = _training.fit(team, data, settings, progress)
        return fitted, notes, _training.shortfall(fitted, settings)

    fitted, notes, shortfall = launch.run(comm, lead, (X, y, weight, offset))
    for note in notes:
        warnings.warn(note, stacklevel=2)
    if shortfall:
        warnings.warn(shortfall, ConvergenceWarning, stacklevel=2)
    return Model(fitted)
