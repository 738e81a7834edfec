"""What `summary` and `evaluate` give: MLlib's metrics by its names, each found when asked for."""

import uuid
from functools import cached_property
from typing import Any

from pyspark.ml.classification import LinearSVCSummary
from pyspark.ml.evaluation import RegressionEvaluator
from pyspark.ml.functions import array_to_vector, vector_to_array
from pyspark.sql import Column, DataFrame, functions

from scope_mpi._base.errors import InputError
from scope_mpi._model.fitted import Fitted
from scope_mpi.spark import _features, _formula


def why_none(fitted: Fitted) -> str | None:
    if fitted.classes is not None and fitted.classes.dtype.kind == "U":
        return "MLlib's metrics need classes that are numbers; this model's are text"
    if fitted.loss.has_risk_sets:
        return "MLlib's metrics would hold times against hazards; use fitted.model.evaluate"
    if fitted.encoding.schema and fitted.encoding.schema.label_steps:
        return "MLlib's metrics would hold the label against predictions of a function of it"
    return None


class Summary:
    """`model` is a copy for this alone, so that a parameter that is set later changes nothing."""

    def __init__(self, model: Any, dataset: DataFrame) -> None:
        if why := why_none(model._fitted):
            raise InputError(why)
        if _formula.is_in(model._fitted):
            model.setLabelCol(model._fitted.encoding.schema.label or model.getLabelCol())
        self._model, self._dataset = model, dataset
        self.featuresCol, self.labelCol = model.getFeaturesCol(), model.getLabelCol()
        self.predictionCol = self._named("predictionCol")
        self.weightCol = model._given("weightCol")
        self._label = _features.numbers(dataset, self.labelCol)
        # As in MLlib's classifiers, rows to evaluate need not have the training rows' weights.
        has_weights = self.weightCol and _features.has_column(dataset, self.weightCol)
        self._weight = (
            _features.numbers(dataset, self.weightCol) if has_weights else functions.lit(1.0)
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A frame can't leave the driver, so a model that is sent to the executors has None."""
        return type(None), ()

    def _named(self, parameter: str) -> str:
        """An output column, which gets a name here if the user has turned it off."""
        if not self._model.getOrDefault(parameter):
            self._model.setParams(**{parameter: f"{parameter[:-3]}_{uuid.uuid4().hex}"})
        return self._model.getOrDefault(parameter)

    @cached_property
    def predictions(self) -> DataFrame:
        return self._model.transform(self._dataset)

    def _compared(self, label: Column, *others: Column) -> DataFrame:
        prediction = functions.col(self.predictionCol).alias("prediction")
        columns = prediction, label.alias("label"), self._weight.alias("weight"), *others
        return self.predictions.select(*columns)


class _Training(Summary):
    def __init__(self, model: Any, dataset: DataFrame, history: list[float]) -> None:
        super().__init__(model, dataset)
        self.objectiveHistory = history
        self.totalIterations: int = model._fitted.rounds


class RegressionSummary(Summary):
    """After MLlib's `LinearRegressionSummary`."""

    def _metric(self, name: Any) -> float:
        is_through_origin = not self._model.getFitIntercept()
        evaluator = RegressionEvaluator(
            metricName=name, weightCol="weight", throughOrigin=is_through_origin
        )
        return evaluator.evaluate(self._compared(self._label))

    @cached_property
    def meanSquaredError(self) -> float:
        return self._metric("mse")

    @property
    def rootMeanSquaredError(self) -> float:
        return self.meanSquaredError**0.5

    @cached_property
    def meanAbsoluteError(self) -> float:
        return self._metric("mae")

    @cached_property
    def explainedVariance(self) -> float:
        return self._metric("var")

    @cached_property
    def r2(self) -> float:
        return self._metric("r2")

    @property
    def r2adj(self) -> float:
        total = self.numInstances - self._model.getFitIntercept()
        freedom = self.degreesOfFreedom
        return 1 - (1 - self.r2) * total / freedom if freedom else float("nan")

    @cached_property
    def numInstances(self) -> int:
        return self._dataset.where(self._weight != 0).count()

    @property
    def degreesOfFreedom(self) -> int:
        return self.numInstances - self._model.numFeatures - self._model.getFitIntercept()

    @property
    def residuals(self) -> DataFrame:
        residuals = self._label - functions.col(self.predictionCol)
        return self.predictions.select(residuals.alias("residuals"))


def _mllibs(source: str, name: str) -> Any:
    return property(lambda self: getattr(getattr(self, source), name))


class ClassificationSummary(Summary):
    """After MLlib's `LogisticRegressionSummary` and `LinearSVCSummary`."""

    def __init__(self, model: Any, dataset: DataFrame) -> None:
        super().__init__(model, dataset)
        if model._fitted.loss.has_probabilities:
            self.scoreCol = self.probabilityCol = self._named("probabilityCol")
        else:
            self.scoreCol = self._named("rawPredictionCol")

    def _metrics(self, label: Column) -> LinearSVCSummary:
        """All MLlib's classifiers share this code, and its evaluators give no curves."""
        of_last_class = vector_to_array(functions.col(self.scoreCol))[self._model.numClasses - 1]
        as_second = array_to_vector(functions.array(functions.lit(0.0), of_last_class))
        rows = self._compared(label, as_second.alias("score"))
        jvm: Any = rows.sparkSession._jvm
        kind = jvm.org.apache.spark.ml.classification.LinearSVCSummaryImpl
        return LinearSVCSummary(kind(rows._jdf, "score", "prediction", "label", "weight"))

    @cached_property
    def _by_class(self) -> LinearSVCSummary:
        return self._metrics(self._label)

    @cached_property
    def _by_threshold(self) -> LinearSVCSummary:
        """MLlib takes labels above 0.5 as positive, but ours may be any two numbers."""
        if len(self._model._fitted.classes) > 2:
            raise AttributeError("curves and areaUnderROC are for two classes only")
        positive = float(self._model._fitted.classes[-1])
        return self._metrics((self._label == positive).cast("double"))

    labels = _mllibs("_by_class", "labels")
    accuracy = _mllibs("_by_class", "accuracy")
    truePositiveRateByLabel = _mllibs("_by_class", "truePositiveRateByLabel")
    falsePositiveRateByLabel = _mllibs("_by_class", "falsePositiveRateByLabel")
    precisionByLabel = _mllibs("_by_class", "precisionByLabel")
    recallByLabel = _mllibs("_by_class", "recallByLabel")
    weightedTruePositiveRate = _mllibs("_by_class", "weightedTruePositiveRate")
    weightedFalsePositiveRate = _mllibs("_by_class", "weightedFalsePositiveRate")
    weightedPrecision = _mllibs("_by_class", "weightedPrecision")
    weightedRecall = _mllibs("_by_class", "weightedRecall")
    areaUnderROC = _mllibs("_by_threshold", "areaUnderROC")
    roc = _mllibs("_by_threshold", "roc")
    pr = _mllibs("_by_threshold", "pr")
    fMeasureByThreshold = _mllibs("_by_threshold", "fMeasureByThreshold")
    precisionByThreshold = _mllibs("_by_threshold", "precisionByThreshold")
    recallByThreshold = _mllibs("_by_threshold", "recallByThreshold")

    def fMeasureByLabel(self, beta: float = 1.0) -> list[float]:
        return self._by_class.fMeasureByLabel(float(beta))

    def weightedFMeasure(self, beta: float = 1.0) -> float:
        return self._by_class.weightedFMeasure(float(beta))


class RegressionTrainingSummary(_Training, RegressionSummary):
    pass


class ClassificationTrainingSummary(_Training, ClassificationSummary):
    pass
