"""The fitted models. They score through Arrow, with no MPI."""

import os
import tempfile
import uuid
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark import ml
from pyspark.ml.functions import array_to_vector
from pyspark.ml.linalg import DenseMatrix, DenseVector, Vector
from pyspark.ml.util import DefaultParamsReader, DefaultParamsWriter, MLReadable, MLWritable
from pyspark.sql import DataFrame, functions

from scope_mpi._base.errors import InputError
from scope_mpi._model import store, usability
from scope_mpi._model.fitted import Fitted
from scope_mpi._model.model import Model
from scope_mpi._objective.links import LOGIT
from scope_mpi.spark import _features, _formula, _scoring, _summaries
from scope_mpi.spark._params import Classifying, Common, Regressing

_PIECE = 1 << 20
_LARGEST_LABEL = 10_000  # that is its own place in the vectors
_NEVER = -1e30  # the score of a label that no training row had


def _raw(scores: np.ndarray) -> np.ndarray:
    """MLlib has a score for each class, even of two."""
    return np.vstack([-scores, scores]) if len(scores) == 1 else scores


def _places(fitted: Fitted) -> np.ndarray:
    """Each class's place in the vectors. MLlib's evaluators look for it at its label."""
    classes = np.asarray(fitted.classes)
    are_whole = classes.dtype.kind in "fiub" and not (classes % 1).any()
    are_places = are_whole and classes[0] >= 0 and classes[-1] <= _LARGEST_LABEL
    return classes.astype(int) if are_places else np.arange(len(classes))


def _by_label(rows: np.ndarray, places: np.ndarray, absent: float) -> np.ndarray:
    """From a row for each class to one for each place."""
    found = np.full((places[-1] + 1, *rows.shape[1:]), absent)
    found[places] = rows
    return found


def _lists(rows: np.ndarray) -> pa.Array:
    """From classes × rows."""
    return pa.ListArray.from_arrays(np.arange(0, rows.size + 1, len(rows)), rows.T.ravel())


class _Writer(DefaultParamsWriter):
    """The parameters as Spark stores them, and the model's own file as rows of Parquet."""

    def saveImpl(self, path: str) -> None:
        super().saveImpl(path)
        with tempfile.TemporaryDirectory() as folder:
            store.save(self.instance._fitted, Path(folder, "model"))  # type: ignore[attr-defined]
            data = Path(folder, "model").read_bytes()
        pieces = [(start, data[start : start + _PIECE]) for start in range(0, len(data), _PIECE)]
        frame = self.sparkSession.createDataFrame(pieces, "start long, piece binary")
        frame.coalesce(1).write.parquet(os.path.join(path, "data"))


class _Reader(DefaultParamsReader):
    def load(self, path: str) -> Any:
        model = super().load(path)
        pieces = self.sparkSession.read.parquet(os.path.join(path, "data")).collect()
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "model").write_bytes(b"".join(row.piece for row in sorted(pieces)))
            model._fitted = store.load(Path(folder, "model"))
        return model


class _ScopeModel(Common, ml.Model, MLReadable, MLWritable):
    _summary: Any = None

    def __init__(self, _fitted: Any = None) -> None:
        super().__init__()
        self._fitted: Fitted = _fitted

    def write(self) -> Any:
        return _Writer(self)

    @classmethod
    def read(cls) -> Any:
        return _Reader(cls)  # type: ignore[arg-type]

    @property
    def model(self) -> Model:
        """The `scope_mpi.Model`, which has the status and the certified gap."""
        return Model(self._fitted)

    @property
    def hasSummary(self) -> bool:
        """As in MLlib, a model that has been loaded has none."""
        return self._summary is not None

    @property
    def summary(self) -> Any:
        """The objective's history, and the metrics on the training rows."""
        if not self.hasSummary:
            raise RuntimeError(
                _summaries.why_none(self._fitted)
                or "only a model that fit has just given has a summary; use evaluate"
            )
        return self._summary

    @property
    def numFeatures(self) -> int:
        return self._fitted.width

    @property
    def coefficients(self) -> DenseVector:
        if len(self._fitted.coef) > 1:
            raise InputError("beyond two classes, use coefficientMatrix and interceptVector")
        return DenseVector(self._fitted.widened().coef[0])

    @property
    def intercept(self) -> float:
        if len(self._fitted.coef) > 1:
            raise InputError("beyond two classes, use coefficientMatrix and interceptVector")
        return float(self._fitted.intercept[0])

    def _scored_by_name(self, frame: DataFrame, finish: Any, kind: str) -> Any:
        """A formula's model finds its columns, and those of an offset or an exposure, by name."""
        fitted, schema = self._fitted, self._fitted.encoding.schema
        assert schema is not None
        roles = [self._given(f"{x}Col") or getattr(schema, x) for x in ("offset", "exposure")]
        columns = _formula.selected(frame, [*schema.sources(), *filter(None, roles)])
        usability.check_given(fitted, *map(bool, roles))

        def score(own: pa.Array, *_: pa.Array) -> pa.Array:
            return finish(_formula.scores(fitted, own, *roles))

        return _scoring.udf(score, kind)(functions.struct(*columns), *[functions.lit(0.0)] * 2)

    def _scored(self, frame: DataFrame, finish: Any, schema: str) -> Any:
        """`finish` makes the column of the scores, which are outputs × rows."""
        usability.check_status(fitted := self._fitted)
        if _formula.is_in(fitted):
            return self._scored_by_name(frame, finish, schema)

        def score(features: pa.Array, offsets: pa.Array, exposures: pa.Array) -> pa.Array:
            return finish(_scoring.of_rows(fitted, features, offsets, exposures))

        if role := usability.lack(
            self._fitted, bool(self._given("offsetCol")), bool(self._given("exposureCol"))
        ):
            raise InputError(f"the model was trained with an {role}, so it needs {role}Col")
        by_row = [
            functions.col(name).cast("double")
            if (name := self._given(parameter))
            else functions.lit(x)
            for parameter, x in (("offsetCol", 0.0), ("exposureCol", 1.0))
        ]
        features = _features.plain(frame, self.getFeaturesCol())
        _features.check_order(
            self._fitted, _features.titles(frame, self.getFeaturesCol()), "the model"
        )
        return _scoring.udf(score, schema)(features, *by_row)

    def _with(self, frame: DataFrame, columns: dict[str, Any]) -> DataFrame:
        for name in set(columns) & set(frame.columns):
            raise InputError(f"the column {name} already exists")
        return frame.withColumns({name: column for name, column in columns.items() if name})


class ScopeRegressorModel(Regressing, _ScopeModel):
    """What `ScopeRegressor.fit` gives."""

    def evaluate(self, dataset: DataFrame) -> _summaries.RegressionSummary:
        return _summaries.RegressionSummary(self.copy(), dataset)

    def predict(self, value: Vector) -> float:
        return float(self._fitted.predictions(_scoring.of_vector(self._fitted, value))[0])

    def _transform(self, dataset: DataFrame) -> DataFrame:
        fitted = self._fitted

        def score(scores: np.ndarray) -> pa.Array:
            return pa.array(fitted.predictions(scores))

        return self._with(
            dataset, {self.getPredictionCol(): self._scored(dataset, score, "double")}
        )


class ScopeClassifierModel(Classifying, _ScopeModel):
    """What `ScopeClassifier.fit` gives.

    Its vectors have a class at its label, as MLlib's do. Labels that can't be such a place, as −1
    can't, are in the order of `model.classes`.
    """

    def _has_probabilities(self) -> bool:
        return self._fitted.loss.has_probabilities

    def _spread(self, rows: np.ndarray, absent: float) -> np.ndarray:
        """Two classes have one row of coefficients, which stays as it is."""
        return _by_label(rows, _places(self._fitted), absent) if len(rows) > 1 else rows

    @property
    def numClasses(self) -> int:
        return int(_places(self._fitted)[-1]) + 1

    @property
    def coefficientMatrix(self) -> DenseMatrix:
        rows, columns = (coef := self._spread(self._fitted.widened().coef, 0.0)).shape
        return DenseMatrix(rows, columns, coef.ravel(), isTransposed=True)

    @property
    def interceptVector(self) -> DenseVector:
        return DenseVector(self._spread(self._fitted.intercept, _NEVER))

    def evaluate(self, dataset: DataFrame) -> _summaries.ClassificationSummary:
        return _summaries.ClassificationSummary(self.copy(), dataset)

    def predict(self, value: Vector) -> float | str:
        scores = _scoring.of_vector(self._fitted, value) - self._handicaps()[:, None]
        label = self._fitted.predictions(scores).item()
        return label if isinstance(label, str) else float(label)

    def predictRaw(self, value: Vector) -> DenseVector:
        return DenseVector(
            self._spread(_raw(_scoring.of_vector(self._fitted, value)), _NEVER)[:, 0]
        )

    def predictProbability(self, value: Vector) -> DenseVector:
        if not self._fitted.loss.has_probabilities:
            raise InputError(f"{self._fitted.loss.name} gives no probabilities; use predictRaw")
        shares = LOGIT.inverse(_scoring.of_vector(self._fitted, value))
        return DenseVector(self._spread(shares, 0.0)[:, 0])

    def _handicaps(self) -> np.ndarray:
        """What the thresholds take from each output's score."""
        places, each = _places(self._fitted), self._given("thresholds")
        if not (is_two := len(places) == 2) and (each is None or not self._has_probabilities()):
            return np.zeros(1)
        if not self._has_probabilities():
            return np.array([self._given("threshold") or 0.0])
        each = self.getThresholds()
        if len(each) not in (self.numClasses, len(places)) or min(each) < 0:
            raise InputError(f"thresholds must be {self.numClasses} probabilities, not {each}")
        logs = np.log(np.maximum(each, 1e-300))
        logs = logs if len(each) == len(places) else logs[places]
        return np.diff(logs) if is_two else logs

    def _transform(self, dataset: DataFrame) -> DataFrame:
        fitted, handicaps = self._fitted, self._handicaps()[:, None]
        places = _places(fitted)
        is_text = fitted.classes is not None and fitted.classes.dtype.kind == "U"

        def score(scores: np.ndarray) -> pa.Array:
            labels = fitted.predictions(scores - handicaps)
            parts = [
                _lists(_by_label(_raw(scores), places, _NEVER)),
                _lists(_by_label(LOGIT.inverse(scores), places, 0.0)),
                pa.array(labels if is_text else labels.astype(np.float64)),
            ]
            return pa.StructArray.from_arrays(parts, ["raw", "shares", "label"])

        schema = (
            f"raw array<double>, shares array<double>, label {'string' if is_text else 'double'}"
        )
        name = f"scope_{uuid.uuid4().hex}"
        scored, found = (
            dataset.withColumn(name, self._scored(dataset, score, schema)),
            functions.col(name),
        )
        columns = {self.getRawPredictionCol(): array_to_vector(found["raw"])}
        if fitted.loss.has_probabilities:
            columns[self.getProbabilityCol()] = array_to_vector(found["shares"])
        return self._with(scored, columns | {self.getPredictionCol(): found["label"]}).drop(name)


def load_model(path: str | os.PathLike[str]) -> ScopeClassifierModel | ScopeRegressorModel:
    """A model file that the `train` command wrote, on the driver's disk, as a Spark model."""
    fitted = store.load(path)
    return (ScopeRegressorModel if fitted.classes is None else ScopeClassifierModel)(fitted)
