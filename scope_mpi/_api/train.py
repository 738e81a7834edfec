"""`scope_mpi.train`."""

import os
from typing import Any

from scope_mpi._base.errors import ConvergenceWarning
from scope_mpi._model.model import Model
from scope_mpi._options.settings import OPTIONS
from scope_mpi._options.signatures import check_keywords, with_keywords
from scope_mpi._run import in_memory


@with_keywords({name: declared.default for name, declared in OPTIONS.items()})
def train(
    X: Any,
    y: Any,
    *,
    weight: Any = None,
    offset: Any = None,
    exposure: Any = None,
    groups: Any = None,
    cluster: Any = None,
    validation: tuple[Any, ...] | None = None,
    init: Model | str | os.PathLike[str] | None = None,
    prior: Model | str | os.PathLike[str] | None = None,
    no_intercept: bool = False,
    dtype: str | None = None,
    log: str | os.PathLike[str] | None = None,
    quiet: bool = True,
    comm: Any = None,
    **options: Any,
) -> Model:
    """Train a linear model on a NumPy array or a SciPy sparse matrix.

    The keywords mirror the options of the `train` command. `weight`, `offset` and `exposure` have
    one number for each row. `groups` and `cluster` have one value for each row: rows with the same
    one share a fold, or a cluster. Either `fit_intercept=False` or `no_intercept=True` leaves the
    intercept out. `validation` is (X, y), and then a weight, an offset and an exposure if need be.

    With an mpi4py communicator as `comm`, every rank must call this. Each Worker passes its own
    rows, and rank 0 passes None; rank 0's settings count. All get the model, or the same error.

    Raises `InputError` for bad input, and warns `ConvergenceWarning` if `tol` is not reached. With
    a `checkpoint`, USR1, TERM, INT and `time_limit` raise `Paused`, and the same call resumes.
    """
    check_keywords("train", options, OPTIONS)
    trained, notes = in_memory.train(
        comm,
        (X, y, weight, offset, exposure, {"fold_by": groups, "cluster": cluster}),
        options | {"fit_intercept": False} if no_intercept else options,
        validation=validation,
        init=init._fitted if isinstance(init, Model) else init,
        prior=prior._fitted if isinstance(prior, Model) else prior,
        dtype=dtype,
        log=log,
        quiet=quiet,
    )
    in_memory.warn_of(trained, notes, ConvergenceWarning, stacklevel=2)
    return Model(trained.model)
