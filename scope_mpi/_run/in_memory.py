"""A run on rows that the ranks' own program holds: Python's, scikit-learn's or Spark's."""

import os
import time
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from scope_mpi._base import blas, outputs, signals
from scope_mpi._base.errors import InputError
from scope_mpi._comm import launch, threads
from scope_mpi._comm.team import Team
from scope_mpi._data import options as read_options
from scope_mpi._data.arrays import Arrays
from scope_mpi._data.cells import splits
from scope_mpi._data.load import callers_rows, loader
from scope_mpi._data.load.loader import Share
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.source import Encoding
from scope_mpi._model import store
from scope_mpi._model.fitted import Fitted
from scope_mpi._run import earlier, selection, training
from scope_mpi._run.progress import Progress
from scope_mpi._run.supervision import outputs_of, supervised_run
from scope_mpi._run.training import Trained

_EARLIER = "the earlier model"
_FOR_VALIDATION = "dtype", "positive_above", "skip_bad_rows"  # the schema has the rest


class _Overheard(Progress):
    listener: Callable[[str, dict[str, Any]], None] | None = None

    def emit(self, event: str, **fields: Any) -> None:
        if self.listener:
            self.listener(event, fields)
        super().emit(event, **fields)


def _reading(options: dict[str, Any]) -> ReadOptions:
    return splits.reading(read_options.checked(options), options.get("validate_after"))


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
    like: Fitted | str | os.PathLike[str] | None = None,
    encoding: Encoding | None = None,
    log: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    quiet: bool | None = None,
    listener: Callable[[str, dict[str, Any]], None] | None = None,
) -> tuple[Trained, list[str]]:
    """Every rank calls this, and gets the result and the warnings, or the same error.

    `rows` are this rank's, as the arguments of `arrays.from_memory`. Rank 0's `options` become the
    `Settings` and the `ReadOptions`. `encoding` is for arrays that have been made from a table.
    On rank 0, `listener` gets each of the log's events.
    """
    began = time.monotonic()

    def lead(team: Team) -> tuple[Trained, list[str]]:
        if comm is not None and comm.size > 1 and rows[0] is not None:
            raise InputError("rank 0 is the Master and holds no rows: pass X=None and y=None there")
        start, before = earlier_model(init, "init"), earlier_model(prior, "prior")
        settings, reading = selection.settings_for(options, before), _reading(options)
        inputs = [given for given in (init, prior, like) if isinstance(given, str | os.PathLike)]
        outputs.check(outputs_of(log, settings.checkpoint), inputs, overwrite)
        notes: list[str] = []
        progress = _Overheard(notes.append, None if log is None else os.fspath(log), quiet)
        progress.listener = listener
        has_validation, keys = callers_rows.offered(team)
        settings = selection.completed(settings, has_validation, keys, before is not None)
        threads.allow(team, settings.threads)
        with supervised_run(team, settings, progress, began, overwrite) as kept:
            hashed = replace(reading, fingerprint=kept is not None)
            liked = earlier_model(like, "like")
            pattern = earlier.like(_EARLIER, start, before, liked)
            notes += earlier.other_loss(liked, settings)
            data = loader.from_memory(team, hashed, None if encoding else pattern)
            notes += earlier.unlike(pattern, data.layout)
            if encoding:
                data = replace(data, layout=replace(data.layout, encoding=encoding))
            notes += data.warnings
            pull = earlier.as_prior(before, data.layout, settings) if before else None
            held_out = None
            if has_validation:
                own = {name: getattr(reading, name) for name in _FOR_VALIDATION}
                columns = training.columns_of(data.layout, pull)
                held_out = loader.from_memory(team, ReadOptions(**own), columns, part=1)
                notes += held_out.warnings
            given = training.Given(held_out, start, pull)
            return training.fit(team, data, settings, progress, given, None, kept), notes

    listening = nullcontext() if options.get("checkpoint") is None else signals.listening()
    with listening, blas.on_threads(1):
        return launch.run(comm, lead, [rows, validation])


def encoded(
    rows: tuple[Any, ...], options: dict[str, Any], prior: Fitted | None
) -> tuple[list[Arrays], Encoding, list[str]]:
    """A table as arrays, with their encoding and the warnings, for the ranks that it starts."""

    def lead(team: Team) -> tuple[list[Arrays], Encoding, list[str]]:
        threads.allow(team, None)
        data = loader.from_memory(team, _reading(options), earlier.like(_EARLIER, None, prior))
        encoding = data.layout.encoding
        shares = team.gather(data.shares, Share.as_arrays, encoding.has_exposure)
        return [part for share in shares for part in share], encoding, data.warnings

    return launch.run(None, lead, [rows])


def warn_of(
    trained: Trained, notes: list[str], convergence: type[Warning], stacklevel: int
) -> None:
    """What `train` returned, as warnings. `stacklevel` counts from the caller of this."""
    for note in notes:
        warnings.warn(note, stacklevel=stacklevel + 1)
    if trained.shortfall:
        warnings.warn(trained.shortfall, convergence, stacklevel=stacklevel + 1)
