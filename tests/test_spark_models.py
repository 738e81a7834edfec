"""Fitted models: `summary`, `evaluate` and `predict`, against MLlib's."""

import numpy as np
import pytest
from pyspark.ml import classification, evaluation, regression
from pyspark.ml.linalg import Vectors
from sklearn import metrics

import scope_mpi
from scope_mpi._launch import job
from scope_mpi.spark import ScopeClassifier, ScopeRegressor, load_model
from tests.processes import listening_addresses
from tests.spark import MARKS, assert_same_columns, frame_of, unscaled
from tests.support import exportable, read_log

pytestmark, pytest_plugins = MARKS, "tests.spark"
BY_CLASS = [
    "labels",
    "accuracy",
    "truePositiveRateByLabel",
    "falsePositiveRateByLabel",
    "precisionByLabel",
    "recallByLabel",
    "weightedTruePositiveRate",
    "weightedFalsePositiveRate",
    "weightedPrecision",
    "weightedRecall",
]
CURVES = ["roc", "pr", "fMeasureByThreshold", "precisionByThreshold", "recallByThreshold"]
OF_REGRESSION = [
    "rootMeanSquaredError",
    "meanSquaredError",
    "meanAbsoluteError",
    "explainedVariance",
    "r2",
    "r2adj",
    "numInstances",
    "degreesOfFreedom",
]


def assert_same(ours, theirs, names):
    for name in names:
        found, expected = (getattr(summary, name) for summary in (ours, theirs))
        if hasattr(expected, "collect"):
            assert found.columns == expected.columns
            found, expected = found.collect(), expected.collect()
        np.testing.assert_allclose(found, expected, atol=2e-5, err_msg=name)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_classifiers_summary_and_predictions_are_mllibs(spark, classes):
    X, y = unscaled(classes=classes)
    frame, other = frame_of(spark, X[:200], y[:200]), frame_of(spark, X[200:], y[200:]).drop("w")
    given = {"regParam": 0.05, "weightCol": "w", "tol": 1e-13}
    given |= {"threshold": 0.7} if classes == 2 else {"thresholds": [0.2, 0.3, 0.5]}
    ours = ScopeClassifier(numWorkers=classes - 1, **given).fit(frame)
    theirs = classification.LogisticRegression(**given).fit(frame)
    matrices = (model.coefficientMatrix.toArray() for model in (ours, theirs))
    np.testing.assert_allclose(*matrices, atol=2e-5)
    assert_same_columns(ours, theirs, frame, ["probability", "prediction"], 2e-5)
    for row in frame.head(20):
        for name in ("predict", "predictRaw", "predictProbability"):
            found, expected = (getattr(model, name)(row.features) for model in (ours, theirs))
            assert type(found) is type(expected)
            np.testing.assert_allclose(found, expected, atol=1e-4)
    assert_same(ours.evaluate(other), theirs.evaluate(other), ["accuracy"])

    ours.setThreshold(0.1).setPredictionCol("later")
    ours, theirs = ours.summary, theirs.summary
    assert ours.predictions.columns == theirs.predictions.columns
    assert_same(ours, theirs, BY_CLASS + ["areaUnderROC", *CURVES] * (classes == 2))
    assert hasattr(ours, "areaUnderROC") == (classes == 2)
    assert ours.weightedFMeasure(2) == pytest.approx(theirs.weightedFMeasure(2.0))
    assert ours.fMeasureByLabel() == pytest.approx(theirs.fMeasureByLabel())
    assert len(ours.objectiveHistory) == ours.totalIterations + 1 > 2
    assert ours.objectiveHistory[-1] == pytest.approx(theirs.objectiveHistory[-1])


@pytest.mark.parametrize("fitIntercept", [True, False])
def test_a_regressors_summary_and_predictions_are_mllibs(spark, fitIntercept):
    frame = frame_of(spark, *unscaled(loss="squared"))
    frame = frame.withColumn("w", frame.w - 1)
    given = {"regParam": 0.3, "weightCol": "w", "tol": 1e-13, "fitIntercept": fitIntercept}
    ours = ScopeRegressor(numWorkers=1, predictionCol="", **given).fit(frame)
    theirs = regression.LinearRegression(**given).fit(frame)
    if fitIntercept:
        assert_same(ours.summary, theirs.summary, [*OF_REGRESSION, "residuals"])
    else:
        other = frame.where("id > 99")
        assert_same(ours.evaluate(other), theirs.evaluate(other), ["r2", "r2adj"])
    for row in frame.head(2):
        assert ours.predict(row.features) == pytest.approx(theirs.predict(row.features), abs=1e-5)


def test_metrics_take_any_two_labels_and_a_hinges_scores(spark):
    X, y, model = exportable("hinge", [2, 5])
    ours = load_model("m.h5")
    found = ours.evaluate(frame_of(spark, X, y))
    assert found.labels == [2, 5]
    assert found.accuracy == pytest.approx(metrics.accuracy_score(y, model.predict(X)))
    assert found.areaUnderROC == pytest.approx(metrics.roc_auc_score(y, model.decision_function(X)))
    assert [ours.predict(x) for x in X] == model.predict(X).tolist()
    with pytest.raises(scope_mpi.InputError, match="hinge gives no probabilities"):
        ours.predictProbability(X[0])
    with pytest.raises(scope_mpi.InputError, match="a row has 3 features, where 20"):
        ours.predict(Vectors.sparse(3, {1: 1.0}))
    for bad in (X, "text", None):
        with pytest.raises(scope_mpi.InputError, match="one vector of features is expected"):
            ours.predict(bad)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("classes", "given"),
    [(2, {"l2": "auto", "cv": 2, "path_length": 5}), (3, {"loss": "squared-hinge", "l2": 0.01})],
)
def test_the_history_is_that_of_the_model_that_is_kept(classes, given):
    X, y = unscaled(classes=classes)
    result = job.attempt(None, (X, y), given)
    model, history = result["trained"].model, result["history"]
    scope_mpi.train(X, y, log="log.jsonl", **given)
    starts = [
        x["objective"]
        for x in read_log("log.jsonl")
        if x["event"] == "round" and (x["round"], x["fold"], x["l2"]) == (0, None, model.l2)
    ]
    assert len(history) == model.rounds + 1
    assert (history[0], history[-1]) == pytest.approx((sum(starts), model.objective))


def test_thresholds_are_set_and_read_as_mllibs(spark):
    X, y = unscaled()
    frame, kinds = frame_of(spark, X, y), (ScopeClassifier, classification.LogisticRegression)
    ours, theirs = (kind(regParam=0.05, tol=1e-13).fit(frame) for kind in kinds)
    assert ours.getThreshold() == theirs.getThreshold() == 0.5
    for model in (ours, theirs):
        model.setThresholds([0.5, 0.5]).setThreshold(0.9)
    assert ours.getThresholds() == pytest.approx(theirs.getThresholds())
    assert_same_columns(ours, theirs, frame, ["prediction"], 0)
    expected = kinds[1](thresholds=[3, 1]).getThreshold()
    assert ours.setThresholds([3, 1]).getThreshold() == expected
    assert ScopeClassifier(loss="hinge").getThreshold() == classification.LinearSVC().getThreshold()


@pytest.mark.parametrize("labels", [[1, 2, 3], [0, 2, 5], [1, 2]])
def test_a_class_has_its_place_at_its_label(spark, labels):
    X, y = unscaled(classes=len(labels))
    frame = frame_of(spark, X, np.array(labels)[y])
    with listening_addresses() as addresses:
        ours = ScopeClassifier(regParam=0.05, numWorkers=2).fit(frame)
    assert addresses and all(address.is_loopback for address in addresses)
    shares, scored = ours.model.predict_proba(X), ours.transform(frame)
    log_loss = evaluation.MulticlassClassificationEvaluator(metricName="logLoss").evaluate(scored)
    assert log_loss == pytest.approx(metrics.log_loss(y, shares))
    assert ours.numClasses == classification.LogisticRegression(maxIter=1).fit(frame).numClasses
    row = Vectors.dense(np.ravel(X[0].toarray() if hasattr(X, "toarray") else X[0]))
    np.testing.assert_allclose(ours.predictProbability(row).toArray()[labels], shares[0])
    if len(labels) == 2:
        expected = metrics.roc_auc_score(y, shares[:, 1])
        assert ours.summary.areaUnderROC == pytest.approx(expected)
    else:
        raw = ours.coefficientMatrix.toArray() @ row.toArray() + ours.interceptVector.toArray()
        np.testing.assert_allclose(ours.predictRaw(row), raw)
