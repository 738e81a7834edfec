"""`scope_mpi.train`."""

import os
import time
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

from scope_mpi import _signals, _training
from scope_mpi._attend import attending
from scope_mpi._comm import launch
from scope_mpi._comm.team import Team
from scope_mpi._data import loading
from scope_mpi._data.layout import Like
from scope_mpi._data.source import Encoding, ReadOptions
from scope_mpi._errors import ConvergenceWarning, InputError, describe
from scope_mpi._files import check_writable
from scope_mpi._model import store
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.model import Model
from scope_mpi._progress import Progress
from scope_mpi._settings import DTYPES, Settings, check_choice


def train(
    X: Any,
    y: Any,
    *,
    loss: str = "logistic",
    huber_delta: float | None = None,
    l2: float | Sequence[float] | None = None,
    l1: float | Sequence[float] | None = None,
    C: float | Sequence[float] | None = None,
    fit_intercept: bool = True,
    no_intercept: bool = False,
    normalize_rows: bool = False,
    standardize: bool = False,
    class_weight: str | dict[Any, float] | None = None,
    validation: tuple[Any, ...] | None = None,
    cv: int | None = None,
    init: Model | str | os.PathLike[str] | None = None,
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
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float | str = 60,
    time_limit: float | str | None = None,
    stall_timeout: float | str = "30m",
    dtype: str | None = None,
    log: str | os.PathLike[str] | None = None,
    quiet: bool = True,
    comm: Any = None,
) -> Model:
    """Train a linear model on a NumPy array or a SciPy sparse matrix.

    The keywords mirror the options of the `train` command. `weight` and `offset` have one number
    for each row. Either `fit_intercept=False` or `no_intercept=True` leaves the intercept out.
    `validation` is (X, y), (X, y, weight) or (X, y, weight, offset).

    With an mpi4py communicator as `comm`, every rank must call this. Each Worker passes its own
    rows, and rank 0 passes None; rank 0's settings count. All get the model, or the same error.

    Raises `InputError` for bad input, and warns `ConvergenceWarning` if `tol` is not reached. With
    a `checkpoint`, USR1, TERM, INT and `time_limit` raise `Paused`, and the same call resumes.
    """
    began = time.monotonic()
    is_parallel = comm is not None and comm.size > 1

    def lead(team: Team) -> tuple[Fitted, list[str], str | None]:
        if is_parallel and X is not None:
            raise InputError("rank 0 is the Master and holds no rows: pass X=None and y=None there")
        settings = Settings(
            loss=loss,
            huber_delta=huber_delta,
            l2=l2,
            l1=l1,
            C=C,
            normalize_rows=normalize_rows,
            standardize=standardize,
            class_weight=class_weight,
            cv=cv,
            fit_intercept=fit_intercept and not no_intercept,
            tol=tol,
            max_rounds=max_rounds,
            seed=seed,
            method=method,
            step=step,
            proximal=proximal,
            inner_steps=inner_steps,
            local_result=local_result,
            checkpoint=None if checkpoint is None else os.fspath(checkpoint),
            checkpoint_every=checkpoint_every,
            time_limit=time_limit,
            stall_timeout=stall_timeout,
        )
        if dtype is not None:
            check_choice("dtype", dtype, DTYPES)
        if log is not None:
            check_writable(log, "the log")
        notes: list[str] = []
        progress = Progress(notes.append, None if log is None else os.fspath(log), quiet)
        start = (
            None if init is None else init._fitted if isinstance(init, Model) else store.load(init)
        )
        like = Like("init", Encoding(), start.width, may_grow=True) if start else None
        with attending(team, settings, progress, began) as kept:
            options = ReadOptions(dtype=dtype, fingerprint=kept is not None)
            data, held_out = loading.from_memory(team, options, like), None
            if any(team.gather(data.shares, loading.Share.has_own, 1)):
                _training.check_selection(settings, has_validation=True)
                like = Like("the training data", Encoding(), data.layout.width)
                held_out = loading.from_memory(team, ReadOptions(dtype=dtype), like, part=1)
            fitted = _training.fit(team, data, settings, progress, held_out, start, None, kept)
        return fitted, notes, _training.shortfall(fitted, settings)

    with nullcontext() if checkpoint is None else _signals.listening():
        fitted, notes, shortfall = launch.run(comm, lead, [(X, y, weight, offset), validation])
    for note in notes:
        warnings.warn(note, stacklevel=2)
    if shortfall:
        warnings.warn(shortfall, ConvergenceWarning, stacklevel=2)
    return Model(fitted)


def attempt(X: Any, y: Any, **keywords: Any) -> dict[str, Any]:
    """`train`, with its model and warnings, or its failure, as plain data."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = train(X, y, **keywords)
        except Exception as error:
            return {"failure": describe(error)}
    notes = [(note.category.__name__, str(note.message)) for note in caught]
    return {"model": model._fitted, "warnings": notes}
