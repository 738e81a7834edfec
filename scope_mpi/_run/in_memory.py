"""A run on rows that the ranks' own program holds: Python's, scikit-learn's or Spark's."""

import os
import time
import warnings
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from scope_mpi._base import blas, signals
from scope_mpi._base.errors import InputError
from scope_mpi._base.files import check_writable
from scope_mpi._comm import launch, threads
from scope_mpi._comm.team import Team
from scope_mpi._data import loading
from scope_mpi._data.layout import Like
from scope_mpi._data.options import READ_OPTIONS, ReadOptions
from scope_mpi._data.source import Encoding
from scope_mpi._model import store
from scope_mpi._model.fitted import Fitted
from scope_mpi._options.settings import Settings
from scope_mpi._run import earlier, selection, training
from scope_mpi._run.progress import Progress
from scope_mpi._run.supervision import supervised_run
from scope_mpi._run.training import Trained


def earlier_model(given: Any, name: str) -> Fitted | None:
    if given is None or isinstance(given, Fitted):
        return given
    if not isinstance(given, str | os.PathLike):
        raise InputError(f"{name} must be a scope_mpi.Model or the path of one, not {given!r:.80}")
    return store.load(given)


def train(
    comm: Any,
    rows: tuple[Any, ...],
    options: dict[str, Any],
    *,
    validation: tuple[Any, ...] | None = None,
    init: Fitted | str | os.PathLike[str] | None = None,
    prior: Fitted | str | os.PathLike[str] | None = None,
    dtype: str | None = None,
    log: str | os.PathLike[str] | None = None,
    quiet: bool = True,
) -> tuple[Trained, list[str]]:
    """Every rank calls this, and gets the result and the warnings, or the same error.

    `rows` are this rank's, as the arguments of `arrays.from_memory`. Rank 0's `options` become the
    `Settings`.
    """
    began = time.monotonic()

    def lead(team: Team) -> tuple[Trained, list[str]]:
        if comm is not None and comm.size > 1 and rows[0] is not None:
            raise InputError("rank 0 is the Master and holds no rows: pass X=None and y=None there")
        settings = Settings(**options)
        reading = ReadOptions(dtype=READ_OPTIONS["dtype"].checked("dtype", dtype))
        if log is not None:
            check_writable(log, "the log")
        notes: list[str] = []
        progress = Progress(notes.append, None if log is None else os.fspath(log), quiet)
        start, before = earlier_model(init, "init"), earlier_model(prior, "prior")
        width = max(model.width if model else 0 for model in (start, before))
        like = Like("the earlier model", Encoding(), width, may_grow=True) if width else None
        has_validation, keys = loading.offered(team)
        settings = selection.completed(settings, has_validation, keys, before is not None)
        threads.allow(team, settings.threads)
        with supervised_run(team, settings, progress, began) as kept:
            hashed = replace(reading, fingerprint=kept is not None)
            data, held_out = loading.from_memory(team, hashed, like), None
            if has_validation:
                like = Like("the training data", Encoding(), data.layout.width)
                held_out = loading.from_memory(team, reading, like, part=1)
            pull = earlier.as_prior(before, data.layout, settings, progress) if before else None
            given = training.Given(held_out, start, pull)
            return training.fit(team, data, settings, progress, given, None, kept), notes

    listening = nullcontext() if options.get("checkpoint") is None else signals.listening()
    with listening, blas.on_one_thread():
        return launch.run(comm, lead, [rows, validation])


def warn_of(
    trained: Trained, notes: list[str], convergence: type[Warning], stacklevel: int
) -> None:
    """What `train` returned, as warnings. `stacklevel` counts from the caller of this."""
    for note in notes:
        warnings.warn(note, stacklevel=stacklevel + 1)
    if trained.shortfall:
        warnings.warn(trained.shortfall, convergence, stacklevel=stacklevel + 1)
