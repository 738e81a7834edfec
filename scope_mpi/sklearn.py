"""Estimators for scikit-learn. They need the extra `sklearn`."""

import math
import numbers
import sys
from typing import Any, ClassVar

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.utils import check_array
from sklearn.utils.metaestimators import available_if
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted, validate_data

from scope_mpi._base import cores, durations
from scope_mpi._base.errors import InputError
from scope_mpi._data import arrays
from scope_mpi._data.encode.records import records_in
from scope_mpi._data.features import steps
from scope_mpi._data.options import FOR_FEATURES, READ_OPTIONS, by_role
from scope_mpi._data.read.tables.held import is_table
from scope_mpi._data.schema import Names
from scope_mpi._launch import job, starter
from scope_mpi._model.model import Model
from scope_mpi._objective import losses
from scope_mpi._objective.loss import Loss
from scope_mpi._options import callers, spelling
from scope_mpi._options.kinds import Choice, Whole
from scope_mpi._options.settings import OPTIONS, Settings
from scope_mpi._options.signatures import check_keywords, with_keywords
from scope_mpi._run import in_memory

__all__ = ["ScopeClassifier", "ScopeRegressor", "expected_failed_checks"]

_ACCEPTED: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


def _defaults(has_classes: bool) -> dict[str, Any]:
    names = callers.parameters("sklearn", has_classes)
    declared = {ours: OPTIONS[name].default for name, ours in names.items()}
    declared |= {name: READ_OPTIONS[name].default for name in FOR_FEATURES}
    loss = losses.of_kind(has_classes)[0].name
    return declared | {"loss": loss, "random_state": None, "n_workers": 1, "prior": None}


def _weights(sample_weight: Any, rows: int) -> np.ndarray:
    if isinstance(sample_weight, numbers.Number):
        sample_weight = np.full(rows, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise InputError(f"sample_weight has the shape {weights.shape}, but X has {rows} rows")
    if not weights.any():
        raise InputError("every sample_weight is zero")
    return weights


class _Scope(BaseEstimator):
    _has_classes: bool
    loss: str
    intercept_: Any
    n_workers: int
    n_jobs: Any = None
    prior: Any = None
    # Under metadata routing, `groups` are the splitter's, unless `set_fit_request` asks for them.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def _keep(self, parameters: dict[str, Any]) -> None:
        defaults = _defaults(self._has_classes)
        check_keywords(type(self).__name__, parameters, defaults)
        for name, value in (defaults | parameters).items():
            setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A parameter that an earlier release lacked has its default."""
        super().__setstate__(_defaults(self._has_classes) | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _table_columns(self) -> list[str] | None:
        """Those of the table of `fit`, unless they are just the model's own, in its order."""
        if not (schema := self.model_._fitted.encoding.schema):
            return None
        given = getattr(self, "feature_names_in_", range(self.n_features_in_))
        names = [str(x).strip() for x in given]
        return None if schema.is_plain and list(schema.names()) == names else names

    @property
    def coef_(self) -> np.ndarray:
        """It has a column for each of `model_.feature_names`.

        scikit-learn's selectors would take those for the table's columns, and have no way to ask.
        So where they are not, a selector is shown `feature_importances_` in its place.
        """
        is_selector = (
            sys._getframe(1).f_globals.get("__name__", "").startswith("sklearn.feature_sel")
        )
        if "coef_" not in vars(self) or (is_selector and self._table_columns()):
            raise AttributeError(f"this {type(self).__name__} has no coef_ for the columns of X")
        if (given := vars(self)["coef_"]) is not None:
            return given
        return self.model_.coef[0] if np.ndim(self.intercept_) == 0 else self.model_.coef

    @coef_.setter
    def coef_(self, value: np.ndarray | None) -> None:
        """None leaves them with the model, which may hold only those that are not 0."""
        self.__dict__["coef_"] = value

    @property
    def feature_importances_(self) -> np.ndarray:
        """For each column of `fit`'s table: the largest |coefficient| that it has a part in."""
        names = self._table_columns() if hasattr(self, "model_") else None
        if not names or not (schema := self.model_._fitted.encoding.schema) or schema.hash_bits:
            raise AttributeError("feature_importances_ is for a table that was encoded, not hashed")
        sizes = np.abs(self.model_.coef).sum(axis=0)
        found, own = np.zeros(len(names)), Names("X", names)
        for feature, columns in schema.spans():
            for k in (own.find(side.source, "") for side in feature.sides or [feature]):
                found[k] = sizes[columns.start : columns.stop].max(initial=found[k])
        return found

    def _known_loss(self) -> Loss | None:
        """Only `fit` may refuse a parameter."""
        return next((x for x in losses.of_kind(self._has_classes) if x.name == self.loss), None)

    def _threads(self) -> Any:
        """As in joblib, −2 is all cores but one."""
        jobs = self.n_jobs
        is_from_all = isinstance(jobs, numbers.Integral) and int(jobs) < cores.ALL
        return max(cores.usable() + 1 + int(jobs), 1) if is_from_all else jobs

    def _options(self) -> dict[str, Any]:
        """Checked here, so that a bad one is refused before any rank is started."""
        names = callers.parameters("sklearn", self._has_classes)
        options = {name: getattr(self, ours) for name, ours in names.items()}
        options["threads"] = self._threads()
        own = self.get_params(deep=False)  # a subclass may add any option
        options |= {name: x for name, x in own.items() if name in OPTIONS}
        if not (seed := options["seed"]):
            del options["seed"]
        elif hasattr(seed, "randint"):
            options["seed"] = seed.randint(2**31)
        Choice(*(x.name for x in losses.of_kind(self._has_classes))).checked("loss", self.loss)
        settings = Settings(**options)
        prior = self.prior._fitted if isinstance(self.prior, Model) else self.prior
        checked = {name: getattr(settings, name) for name in options}
        return checked | {"prior": in_memory.earlier_model(prior, "prior")}

    def _takes_matrix(self, y: Any) -> bool:
        """A classifier takes one column as a vector, with scikit-learn's warning."""
        shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
        return not self._has_classes or shape[1:] not in ((), (1,))

    def _in_seconds(self, y: Any) -> Any:
        return y if self._has_classes else durations.in_seconds(y)

    def _validated(self, X: Any, y: Any, **more: Any) -> tuple[Any, Any]:
        """A table stays one, for our own reader. With no y, a formula's left side names it."""
        if y is None and is_table(X) and getattr(self, "formula", None):
            validate_data(self, X, skip_check_array=True)
            return X, None
        arrays.check_unstructured(y)
        X, y = arrays.unmasked(X, "X"), self._in_seconds(arrays.unmasked(y, "y"))
        more["multi_output"] = self._takes_matrix(y)
        if not is_table(X):
            return validate_data(self, X, y, **more, **_ACCEPTED)
        y = validate_data(self, y=y, **more)
        validate_data(self, X, skip_check_array=True)
        return X, y

    def _on_ranks(
        self, rows: tuple[Any, ...], options: dict[str, Any], reading: dict[str, Any]
    ) -> dict[str, Any]:
        workers = Whole(1).checked("n_workers", self.n_workers)
        if not is_table(rows[0]):
            return starter.train_on_this_host(
                [arrays.from_memory(*rows)], workers, options | reading
            )
        tables, encoding, notes = in_memory.encoded(rows, options | reading, options["prior"])
        result = starter.train_on_this_host(tables, workers, options | {"encoding": encoding})
        return result | {"notes": notes + result.get("notes", [])}

    def _train(self, X: Any, y: Any, weight: Any, *others: Any, **keys: Any) -> None:
        """`others` are the offset, the exposure, the groups and the clusters."""
        with spelling.using(callers.ESTIMATORS["sklearn"]):
            options, (*by_row, groups, cluster) = self._options(), others
            reading = {
                name: READ_OPTIONS[name].checked(
                    name, getattr(self, name, READ_OPTIONS[name].default)
                )
                for name in FOR_FEATURES
            }
            if not (weight is None or isinstance(weight, str)):
                weight = _weights(
                    arrays.unmasked(weight, "sample_weight"), len(X) if y is None else y.shape[0]
                )
            rows: tuple[Any, ...] = (
                X,
                y,
                weight,
                *by_row,
                {"fold_by": groups, **by_role(cluster), **keys},
            )
            if self.n_workers == 1:
                result = job.attempt(None, rows, options | reading)
            else:
                result = self._on_ranks(rows, options, reading)
        self.model_ = Model(job.model_of(result, ConvergenceWarning))
        self.n_iter_, self.gap_ = self.model_.rounds, self.model_.gap

    def _checked(self, X: Any) -> Any:
        check_is_fitted(self)
        if self.model_._fitted.encoding.schema and (is_table(X) or records_in(X) is not None):
            return X  # the model finds its columns by name
        if self._table_columns():
            raise InputError(
                "this estimator was fitted on a table whose columns it has encoded or reordered, "
                "so it needs a table or records, which have their names"
            )
        return validate_data(self, arrays.unmasked(X, "X"), reset=False, **_ACCEPTED)


class ScopeClassifier(ClassifierMixin, _Scope):
    """A linear classifier. The parameters are those of `scope_mpi.train`.

    X may be a pandas, Polars or Arrow table, with words, dates and missing values in it.
    `loss` is logistic, hinge or squared-hinge. `n_jobs` is the threads. `n_workers=N` trains on N
    local MPI ranks, and 1 in this process. After `fit`, `gap_` is the certified gap and `model_`
    the `scope_mpi.Model`.
    """

    _has_classes = True

    @with_keywords(_defaults(_has_classes))
    def __init__(self, loss: str = _defaults(_has_classes)["loss"], **parameters: Any) -> None:
        self._keep({"loss": loss, **parameters})

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        groups: Any = None,
        cluster: Any = None,
    ) -> "ScopeClassifier":
        """A `y` of 0s and 1s with several columns has a label in each."""
        X, y = self._validated(X, y)
        if y is not None:
            check_classification_targets(y)
            y = self._as_flags(y) if y.ndim > 1 else y
        self._train(X, y, sample_weight, offset, None, groups, cluster)
        y = np.asarray(self.model_.classes) if y is None else y
        self.classes_ = np.unique(y) if y.ndim == 1 else np.arange(y.shape[1])
        if len(self.classes_) > len(known := np.asarray(self.model_.classes)):  # rows were skipped
            self.classes_ = known.astype(y.dtype)
        self.coef_, self.intercept_ = None, self.model_.intercept
        return self

    def _as_flags(self, y: Any) -> Any:
        if type_of_target(y) != "multilabel-indicator":
            raise InputError("y has several columns, so each must be a label of 0s and 1s")
        self._flags = np.array([min(y.min(), 0), 1], y.dtype)  # it may have −1 for 0
        return y

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def decision_function(self, X: Any, *, offset: Any = None) -> np.ndarray:
        X = self._checked(X)
        return self.model_.decision_function(X, offset=offset, threads=self._threads())

    def predict(self, X: Any, *, offset: Any = None) -> np.ndarray:
        scores = self.decision_function(X, **({} if offset is None else {"offset": offset}))
        if self.model_.outputs is not None:
            return self._flags[(scores > 0) * 1]
        return self.classes_[scores.argmax(axis=1) if scores.ndim == 2 else (scores > 0) * 1]

    @available_if(lambda self: (loss := self._known_loss()) and loss.has_probabilities)
    def predict_proba(self, X: Any, *, offset: Any = None) -> np.ndarray:
        X = self._checked(X)
        return self.model_.predict_proba(X, offset=offset, threads=self._threads())


class ScopeRegressor(RegressorMixin, _Scope):
    """A linear regressor, like `ScopeClassifier`.

    `loss` is squared, huber, quantile or cox; or poisson, negative-binomial, gamma or tweedie,
    which take an exposure.
    """

    _has_classes = False

    @with_keywords(_defaults(_has_classes))
    def __init__(self, loss: str = _defaults(_has_classes)["loss"], **parameters: Any) -> None:
        self._keep({"loss": loss, **parameters})

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        labels = loss.labels if (loss := self._known_loss()) else None
        tags.target_tags.positive_only = bool(labels and labels.excludes(np.array(-1.0)))
        return tags

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        groups: Any = None,
        cluster: Any = None,
        event: Any = None,
        entry: Any = None,
        strata: Any = None,
    ) -> "ScopeRegressor":
        """For cox, `y` has the times, and the last three are as in `scope_mpi.train`."""
        X, y = self._validated(X, y, y_numeric=True)
        self._train(
            X,
            y,
            sample_weight,
            offset,
            exposure,
            groups,
            cluster,
            event=event,
            entry=entry,
            strata=strata,
        )
        intercept = self.model_.intercept
        self.coef_, self.intercept_ = None, intercept if len(intercept) > 1 else float(intercept[0])
        return self

    def predict(self, X: Any, *, offset: Any = None, exposure: Any = None) -> np.ndarray:
        X = self._checked(X)
        return self.model_.predict(X, offset=offset, exposure=exposure, threads=self._threads())

    def score(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        event: Any = None,
        entry: Any = None,
        strata: Any = None,
    ) -> float:
        """R², on the scale of a formula's left side; or for cox, the concordance.

        A search passes the keywords only through scikit-learn's metadata routing.
        """
        check_is_fitted(self)
        if self.model_._fitted.loss.has_risk_sets:
            given = {"offset": offset, "event": event, "entry": entry, "strata": strata}
            found = self.model_.evaluate(self._checked(X), y, weight=sample_weight, **given)
            return math.nan if found["concordance"] is None else found["concordance"]
        y = self._in_seconds(y)
        if (schema := self.model_._fitted.encoding.schema) and schema.label_steps:
            y = steps.applied(schema.label_steps, np.asarray(y, float))
        if offset is None and exposure is None:
            return super().score(X, y, sample_weight)
        predictions = self.predict(X, offset=offset, exposure=exposure)
        return r2_score(y, predictions, sample_weight=sample_weight)


def expected_failed_checks(estimator: ScopeClassifier | ScopeRegressor) -> dict[str, str]:
    """For scikit-learn's `check_estimator` and `parametrize_with_checks`, with the reason."""
    given = estimator.get_params()
    if not Settings(**{name: given.get(name) for name in ("l1", "l2", "C", "l1_ratio")}).searches:
        return {}
    reason = (
        "The penalty is chosen by holding rows out. A row of weight 2 is held out whole, "
        "while its two copies are held out one at a time, and each then vouches for the other"
    )
    return {f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")}
