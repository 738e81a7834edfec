"""The public face of a fitted model."""

import functools
import os
import warnings
from typing import Any

import numpy as np

from scope_mpi._base import outputs
from scope_mpi._base.errors import ConvergenceWarning, InputError
from scope_mpi._model import store, term_table, usability
from scope_mpi._model.fitted import Fitted, class_numbers
from scope_mpi._model.scoring import Keep, Scorer
from scope_mpi._model.summary import Summary
from scope_mpi._options.kinds import Whole
from scope_mpi._options.settings import OPTIONS


class Model:
    """A fitted linear model. Get one from `train` or `load_model`; the constructor is private."""

    _doubt: str | None = None
    """Of a model from a file, whose user may not be the one who was warned when it was trained."""

    def __init__(self, _fitted: Fitted) -> None:
        self._fitted = _fitted

    def __repr__(self) -> str:
        return f"<scope_mpi.Model: {self.loss}, {self._fitted.width} columns, {self.status}>"

    @functools.cached_property
    def coef(self) -> np.ndarray:
        """The coefficients, k × columns. k is the number of classes or outputs, or 1.

        A wide model that is mostly zeros does not hold them until they are asked for here.
        """
        return self._fitted.widened().coef

    @property
    def intercept(self) -> np.ndarray:
        """The k intercepts."""
        return self._fitted.intercept

    @property
    def classes(self) -> np.ndarray | None:
        """The sorted labels, or None for regression. A positive score means `classes[1]`.

        With several labels a row, they are the `outputs`.
        """
        fitted = self._fitted
        return (
            fitted.outputs if fitted.classes is None and fitted.loss.has_classes else fitted.classes
        )

    @property
    def outputs(self) -> np.ndarray | None:
        """With several labels or targets a row: their names, or their numbers. Else None."""
        return self._fitted.outputs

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
    def penalty_factor(self) -> np.ndarray | None:
        """Each column's factor on an `l2` that was chosen by default; else None.

        Given to `train` with that `l2`, they make this model again.
        """
        if not (chosen := self._fitted.chosen):
            return None
        factors = np.ones(self._fitted.width)
        factors[chosen.columns] = chosen.factors
        return factors

    @property
    def curve(self) -> np.ndarray | None:
        """A row for each l2 that the default tried, with its held-out loss; else None."""
        return self._fitted.chosen.curve if self._fitted.chosen else None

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

    @property
    def variances(self) -> dict[str, float]:
        """Each random term's, by its columns as in `g` or `g:x`; and the `residual` one."""
        return dict(self._fitted.facts.variances) if self._fitted.facts else {}

    def summary(
        self, top: int | None = None, *, term: str | None = None, at: Any = None
    ) -> Summary:
        """The coefficients that are not 0, or the `top` largest of each output, as a table by name.

        It is a string, whose attribute `rows` has the same as a list of dicts. With a `term`, it
        has each level of that one; or a smooth's curve, `at` some values of its argument.
        """
        return term_table.chosen(self._fitted, top, term, at)

    @property
    def path(self) -> list["Model"]:
        """The model of each penalty, in the order given; empty if there was only one."""
        return [Model(member.widened_if_small()) for member in self._fitted.path]

    @property
    def feature_names(self) -> list[str]:
        """What each column of `coef` stands for."""
        return list(self._fitted.encoding.names(self._fitted.width))

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return Scorer(self._fitted)

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name not in ("_scorer", "coef")}

    def _scores(
        self, X: Any, offset: Any, exposure: Any, threads: int | None, keep: Keep = np.asarray
    ) -> np.ndarray:
        threads = OPTIONS["threads"].checked("threads", threads)
        scores, lines = self._scorer.scores(X, offset, exposure, threads, keep)
        for line in lines:
            warnings.warn(line, stacklevel=3)
        if self._doubt:
            warnings.warn(self._doubt, ConvergenceWarning, stacklevel=3)
        return scores

    def decision_function(
        self, X: Any, *, offset: Any = None, exposure: Any = None, threads: int | None = None
    ) -> np.ndarray:
        """x·w + b + offset + log(exposure), for each row of an array or a table, or each record.

        A record is a dict from the columns' names to their values. One alone gives one row.
        """
        scores = self._scores(X, offset, exposure, threads)
        return scores[0] if len(scores) == 1 else scores.T

    def predict(
        self, X: Any, *, offset: Any = None, exposure: Any = None, threads: int | None = None
    ) -> np.ndarray:
        """Each row's class, or its predicted value. With several labels, a 0 or a 1 for each.

        By default the offset and the exposure are in their columns of training. A model that was
        trained with one needs it: `exposure=1` asks for rates, and `offset=0` adds nothing.
        """
        if (classes := self._fitted.classes) is None:
            return self._fitted.predictions(self._scores(X, offset, exposure, threads))
        numbers = self._scores(X, offset, exposure, threads, lambda x: class_numbers(x)[None])
        return classes[numbers[0].astype(np.intp)]

    def predict_top(
        self, X: Any, top: int, *, offset: Any = None, threads: int | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The `top` best labels of each row and their probabilities, as rows × `top`, best first.

        A hinge has no probabilities, and gives its scores.
        """
        fitted = self._fitted
        fitted.check_top(count := Whole(1).checked("top", top))
        found = self._scores(X, offset, None, threads, lambda x: np.vstack(fitted.best(x, count))).T
        return np.asarray(self.classes)[found[:, :count].astype(np.intp)], found[:, count:].copy()

    def predict_proba(
        self, X: Any, *, offset: Any = None, threads: int | None = None
    ) -> np.ndarray:
        """The probabilities, rows × classes or labels. Only the logistic loss has them."""
        loss = self._fitted.loss
        if not loss.has_probabilities:
            raise InputError(f"the {loss.name} loss gives no probabilities")
        return self._scores(X, offset, None, threads, self._fitted.probabilities).T

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the model as one HDF5 file, to a disk or to an object store.

        It replaces only an earlier model, unless `overwrite` is given, and only once it is whole.
        """
        outputs.check([outputs.Output("the path", path, store.OUTPUT)], (), overwrite)
        store.save(self._fitted, path)


def load_model(path: str | os.PathLike[str]) -> Model:
    """Read a model that `Model.save` or the `train` command wrote."""
    model = Model(store.load(path, with_path=True))
    model._doubt = usability.doubt(model._fitted, f"the model {path}")
    return model
