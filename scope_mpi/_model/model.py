"""The public face of a fitted model."""

import os
import warnings
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError, needing
from scope_mpi._base.files import check_writable
from scope_mpi._base.pool import Pool
from scope_mpi._comm.threads import alone as threads_alone
from scope_mpi._data import arrays
from scope_mpi._data.options import ReadOptions
from scope_mpi._data.rows import Batch
from scope_mpi._data.schema import Schema
from scope_mpi._data.source import Notes
from scope_mpi._model import store, summary
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.summary import Summary
from scope_mpi._objective import losses
from scope_mpi._options.kinds import Whole
from scope_mpi._options.settings import OPTIONS


class Model:
    """A fitted linear model. Get one from `train` or `load_model`; the constructor is private."""

    def __init__(self, _fitted: Fitted) -> None:
        self._fitted = _fitted

    def __repr__(self) -> str:
        return f"<scope_mpi.Model: {self.loss}, {self._fitted.width} columns, {self.status}>"

    @property
    def coef(self) -> np.ndarray:
        """The coefficients, k × columns. For two classes and for regression, k is 1."""
        return self._fitted.coef

    @property
    def intercept(self) -> np.ndarray:
        """The k intercepts."""
        return self._fitted.intercept

    @property
    def classes(self) -> np.ndarray | None:
        """The sorted labels, or None for regression. A positive score means `classes[1]`."""
        return self._fitted.classes

    @property
    def loss(self) -> str:
        return self._fitted.loss.name

    @property
    def status(self) -> str:
        """`converged`, `max-rounds` or `diverged`."""
        return self._fitted.status

    @property
    def rounds(self) -> int:
        return self._fitted.rounds

    @property
    def objective(self) -> float:
        return self._fitted.objective

    @property
    def gap(self) -> float | None:
        """A proven bound on `objective` less the optimum; None if there was no penalty."""
        return self._fitted.gap

    @property
    def l1(self) -> float:
        return self._fitted.l1

    @property
    def l2(self) -> float:
        return self._fitted.l2

    @property
    def held_out_loss(self) -> float | None:
        """The mean loss on the validation rows, or over the folds; None if there were none."""
        return self._fitted.held_out_loss

    @property
    def held_out_error(self) -> float | None:
        """The standard error of `held_out_loss` among the folds; None if there were none."""
        return self._fitted.held_out_error

    @property
    def standard_errors(self) -> np.ndarray | None:
        """Those of `coef`, with NaN where there is none; None unless they were asked for."""
        return self._fitted.errors.coef if self._fitted.errors else None

    @property
    def intercept_standard_error(self) -> np.ndarray | None:
        """Likewise, that of `intercept`."""
        return self._fitted.errors.intercept if self._fitted.errors else None

    def summary(self, top: int | None = None) -> Summary:
        """The coefficients that are not 0, or the `top` largest, as a table by name.

        It is a string, whose attribute `rows` has the same as a list of dicts.
        """
        return summary.of(self._fitted, None if top is None else Whole(1).checked("top", top))

    @property
    def path(self) -> list["Model"]:
        """The model of each penalty, in the order given; empty if there was only one."""
        return [Model(member) for member in self._fitted.path]

    @property
    def feature_names(self) -> list[str]:
        """What each column of `coef` stands for."""
        return list(self._fitted.encoding.names(self._fitted.width))

    def _table_scores(self, X: Any, schema: Schema, offset: Any, exposure: Any) -> np.ndarray:
        with needing("tables", "a table"):
            from scope_mpi._data.formats.tables import encoding
        notes, schema = Notes(), schema if exposure is None else replace(schema, exposure=None)
        scores = self._joined(encoding.from_memory(X, schema, notes))
        for line in notes.lines(ReadOptions(missing=schema.missing)):
            warnings.warn(line, stacklevel=4)
        if offset is None and schema.offset:
            raise InputError(
                f"the model was trained with offsets: pass offset=X[{schema.offset!r}]"
            )
        if exposure is not None:
            given = arrays.from_memory(np.zeros((scores.shape[1], 1)), exposures=exposure)
            scores += np.concatenate([[], *(b.offsets for b in given.batches(0, given.shape[0]))])
        return scores + (0 if offset is None else np.asarray(offset, np.float64))

    def _joined(self, batches: Iterator[Batch]) -> np.ndarray:
        return np.hstack([np.empty((len(self.coef), 0)), *map(self._fitted.scores, batches)])

    def _scores(self, X: Any, offset: Any, exposure: Any, asked: int | None) -> np.ndarray:
        losses.check_exposure(exposure is not None, self._fitted.loss)
        if exposure is not None and not np.ndim(exposure):
            exposure = np.full(X.shape[0] if hasattr(X, "shape") else len(X), exposure)
        asked = OPTIONS["threads"].checked("threads", asked)
        if (schema := self._fitted.encoding.schema) and hasattr(X, "columns"):
            return self._table_scores(X, schema, offset, exposure)
        if self._fitted.encoding.has_exposure and exposure is None and offset is None:
            warnings.warn(
                "the model was trained with an exposure, and is given none; "
                "exposure=1 asks for rates",
                stacklevel=3,
            )
        table = arrays.from_memory(X, offsets=offset, exposures=exposure)
        if not table.is_sparse and table.shape[1] != self._fitted.width:
            raise InputError(
                f"X has {table.shape[1]} columns, but the model has {self._fitted.width}"
            )
        count = threads_alone(asked, table.work_before(table.shape[0]), not table.is_sparse)
        scores = np.empty((len(self.coef), table.shape[0]))

        def score_run(thread: int) -> None:
            for _, row, stop in arrays.run_of([table], thread, count):
                for batch in table.batches(row, stop):
                    scores[:, row : row + len(batch)] = self._fitted.scores(batch)
                    row += len(batch)
                    pool.tick(thread)

        with closing(Pool(count)) as pool:
            pool.run(score_run)
        return scores

    def decision_function(
        self, X: Any, *, offset: Any = None, exposure: Any = None, threads: int | None = None
    ) -> np.ndarray:
        """x·w + b + offset + log(exposure), for each row of an array or of a table."""
        scores = self._scores(X, offset, exposure, threads)
        return scores[0] if len(scores) == 1 else scores.T

    def predict(
        self, X: Any, *, offset: Any = None, exposure: Any = None, threads: int | None = None
    ) -> np.ndarray:
        """Each row's class, or its predicted value.

        By default a table's exposure is its column of training. An array's is 1, with a warning.
        """
        return self._fitted.predictions(self._scores(X, offset, exposure, threads))

    def predict_proba(
        self, X: Any, *, offset: Any = None, threads: int | None = None
    ) -> np.ndarray:
        """The probabilities, rows × classes. Only the logistic loss has them."""
        loss = self._fitted.loss
        if not loss.has_probabilities:
            raise InputError(f"the {loss.name} loss gives no probabilities")
        return loss.link.inverse(self._scores(X, offset, None, threads)).T

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as one HDF5 file. An earlier file is replaced only by a whole one."""
        check_writable(path, "the model")
        store.save(self._fitted, path)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` or the `train` command wrote."""
    return Model(store.load(path, with_path=True))
