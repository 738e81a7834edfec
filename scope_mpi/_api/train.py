"""`scope_mpi.train`."""

import os
from collections.abc import Sequence
from typing import Any

from scope_mpi._base.errors import ConvergenceWarning
from scope_mpi._data.options import READ_OPTIONS, TABLES_ONLY, by_role
from scope_mpi._model.model import Model
from scope_mpi._options.settings import OPTIONS, Settings
from scope_mpi._options.signatures import check_keywords, with_keywords
from scope_mpi._run import in_memory

_KEYWORDS = OPTIONS | {name: READ_OPTIONS[name] for name in TABLES_ONLY}
_SHOWN = {"loss": Settings().loss_function.name}  # unless a prior has another


@with_keywords({name: declared.default for name, declared in _KEYWORDS.items()} | _SHOWN)
def train(
    X: Any,
    y: Any = None,
    *,
    label: str | int | Sequence[str] | None = None,
    weight: Any = None,
    offset: Any = None,
    exposure: Any = None,
    groups: Any = None,
    cluster: Any = None,
    event: Any = None,
    entry: Any = None,
    strata: Any = None,
    validation: Any = None,
    init: Model | str | os.PathLike[str] | None = None,
    prior: Model | str | os.PathLike[str] | None = None,
    like: Model | str | os.PathLike[str] | None = None,
    no_intercept: bool = False,
    dtype: str | None = None,
    log: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    quiet: bool | None = None,
    comm: Any = None,
    **options: Any,
) -> Model:
    """Train a linear model on a NumPy or SciPy matrix, or on a pandas, Polars or Arrow table.

    The keywords mirror the options of the `train` command. `weight`, `offset` and `exposure` have
    one number for each row. `groups` and `cluster` have one value for each row: rows with the same
    one share a fold, or a cluster. A list of two is two-way clusters.
    Either `fit_intercept=False` or `no_intercept=True` leaves the
    intercept out. `validation` is (X, y), and then a weight, an offset and an exposure if need be.

    For `loss="cox"`, `y` has the times, and `event` whether each was an event. `entry` and `strata`
    are optional. Arrays for `validation` then end with a dict of those, as in (X, y, {"event": e}).

    A 2-D `y`, dense or sparse, has several labels or targets for each row, and so has a `y` that
    holds a list of labels for each. The model then has an output for each.

    A table is read as a file is, and takes the same options, such as `categorical`, `text` and
    `cross`. The name of a column may stand for `y` and for each of the arrays above. `label` is
    another way to give that name, and a table alone will do as `validation`. A `formula`, such as
    "log(y) ~ a*b + s(x) + random(g) | year", names the label and the terms at once.

    A long run shows its time left in a notebook or a terminal. `quiet=True` stops that, and
    `quiet=False` adds the lines that the command prints.

    `log` and `checkpoint` replace only an earlier log or checkpoint, unless `overwrite` is given.

    With an mpi4py communicator as `comm`, every rank must call this. Each Worker passes its own
    rows, and rank 0 passes None; rank 0's settings count. All get the model, or the same error.

    Raises `InputError` for bad input, and warns `ConvergenceWarning` if `tol` is not reached. With
    a `checkpoint`, USR1, TERM, INT and `time_limit` raise `Paused`, and the same call resumes.
    """
    check_keywords("train", options, _KEYWORDS)
    options |= {"label": label, "dtype": dtype}
    keys = {"fold_by": groups, "event": event, "entry": entry, "strata": strata} | by_role(cluster)
    trained, notes = in_memory.train(
        comm,
        (X, y, weight, offset, exposure, keys),
        options | {"fit_intercept": False} if no_intercept else options,
        validation=validation,
        init=init._fitted if isinstance(init, Model) else init,
        prior=prior._fitted if isinstance(prior, Model) else prior,
        like=like._fitted if isinstance(like, Model) else like,
        log=log,
        overwrite=overwrite,
        quiet=quiet,
    )
    in_memory.warn_of(trained, notes, ConvergenceWarning, stacklevel=2)
    return Model(trained.model)
