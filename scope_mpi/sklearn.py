"""Estimators for scikit-learn. They need the extra `sklearn`."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data

from scope_mpi import _api, _losses
from scope_mpi._data import arrays
from scope_mpi._errors import InputError
from scope_mpi._launch import starter
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.model import Model
from scope_mpi._settings import Settings

__all__ = ["ScopeClassifier", "ScopeRegressor"]

_ACCEPTED: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}
_TINY = 2000  # values; on so few, a round costs only milliseconds


def _polished(fitted: Fitted, X: Any, y: np.ndarray, **keywords: Any) -> Fitted:
    """Nearer the optimum than a gap can show, so that weights and repeated rows predict alike."""
    keywords |= {"init": Model(fitted), "tol": 0, "max_rounds": 60}
    finer = _api.train(X, y, **keywords)._fitted
    return (
        replace(finer, status=fitted.status, rounds=fitted.rounds)
        if finer.gap and finer.gap <= (fitted.gap or 0)
        else fitted
    )


class _Scope(BaseEstimator):
    loss: str
    n_workers: int

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _train(self, X: Any, y: np.ndarray, weight: Any, has_classes: bool, **changes: Any) -> None:
        keywords = self.get_params() | changes
        workers, seed = keywords.pop("n_workers"), keywords.pop("random_state")
        is_seed = seed is None or isinstance(seed, numbers.Integral)
        keywords["seed"] = seed or 0 if is_seed else seed.randint(2**31)
        Settings(**keywords)  # so that a bad one is refused before any rank is started
        names = [name for name, loss in _losses.BY_NAME.items() if loss.has_classes == has_classes]
        if self.loss not in names:
            raise InputError(f"loss must be one of {', '.join(names)}, not {self.loss!r}")
        if not (isinstance(workers, numbers.Integral) and int(workers) >= 1):
            raise InputError(f"n_workers must be a whole number > 0, not {workers!r}")
        if weight is not None:
            weight = _check_sample_weight(weight, X, dtype=np.float64)
        if self.n_workers == 1:
            result = _api.attempt(X, y, weight=weight, **keywords)
        else:
            sent = dict(keywords)
            if isinstance(keywords.get("class_weight"), dict):
                sent["class_weight"] = list(keywords["class_weight"].items())
            table = arrays.from_memory(X, y, weight)
            result = starter.train_on_this_host(table, self.n_workers, sent)
        fitted = starter.model_of(result, ConvergenceWarning)
        if X.size <= _TINY and fitted.status == "converged" and fitted.gap is not None:
            fitted = _polished(fitted, X, y, weight=weight, **keywords)
        self.model_ = Model(fitted)
        self.n_iter_, self.gap_ = self.model_.rounds, self.model_.gap

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_ACCEPTED)


class ScopeClassifier(ClassifierMixin, _Scope):
    """A linear classifier. The parameters are those of `scope_mpi.train`.

    `loss` is logistic, hinge or squared-hinge. `n_workers=N` trains on N local MPI ranks, and 1
    in this process. After `fit`, `gap_` is the certified gap and `model_` the `scope_mpi.Model`.
    """

    def __init__(
        self,
        loss: str = "logistic",
        *,
        l2: float | None = None,
        l1: float | None = None,
        C: float | None = None,
        tol: float = 1e-6,
        fit_intercept: bool = True,
        standardize: bool = False,
        class_weight: str | dict[Any, float] | None = None,
        max_rounds: int = 500,
        random_state: Any = None,
        n_workers: int = 1,
    ) -> None:
        self.loss, self.l2, self.l1, self.C, self.tol = loss, l2, l1, C, tol
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.class_weight, self.max_rounds = class_weight, max_rounds
        self.random_state, self.n_workers = random_state, n_workers

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ScopeClassifier":
        X, y = validate_data(self, X, y, **_ACCEPTED)
        check_classification_targets(y)
        self.classes_ = np.unique(y)
        self._train(X, y, sample_weight, has_classes=True)
        self.coef_, self.intercept_ = self.model_.coef, self.model_.intercept
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        X = self._checked(X)
        return self.model_.decision_function(X)

    def predict(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return self.classes_[scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0) * 1]

    @available_if(lambda self: self.loss == "logistic")
    def predict_proba(self, X: Any) -> np.ndarray:
        X = self._checked(X)
        return self.model_.predict_proba(X)


class ScopeRegressor(RegressorMixin, _Scope):
    """A linear regressor, like `ScopeClassifier`. `loss` is squared, huber or poisson."""

    def __init__(
        self,
        loss: str = "squared",
        *,
        l2: float | None = None,
        l1: float | None = None,
        huber_delta: float | None = None,
        tol: float = 1e-6,
        fit_intercept: bool = True,
        standardize: bool = False,
        max_rounds: int = 500,
        random_state: Any = None,
        n_workers: int = 1,
    ) -> None:
        self.loss, self.l2, self.l1, self.huber_delta, self.tol = loss, l2, l1, huber_delta, tol
        self.fit_intercept, self.standardize = fit_intercept, standardize
        self.max_rounds, self.random_state, self.n_workers = max_rounds, random_state, n_workers

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "ScopeRegressor":
        X, y = validate_data(self, X, y, y_numeric=True, **_ACCEPTED)
        self._train(X, y, sample_weight, has_classes=False)
        self.coef_, self.intercept_ = self.model_.coef[0], float(self.model_.intercept[0])
        return self

    def predict(self, X: Any) -> np.ndarray:
        X = self._checked(X)
        return self.model_.predict(X)
