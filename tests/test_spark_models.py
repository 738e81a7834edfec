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
from tests.spark import MARKS, assert_same_columns, column, frame_of, unscaled
from tests.support import exportable, read_log, same_model
from tests.survival import customers, spells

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


def frame_with(spark, X, **columns):
    rows = zip(
        range(len(X)), map(Vectors.dense, X), *(x.tolist() for x in columns.values()), strict=True
    )
    return spark.createDataFrame(list(rows), ["id", "features", *columns])


@pytest.mark.parametrize(("workers", "kind"), [(1, bool), (2, float), (1, int), (1, str)])
def test_cox_regression_is_that_of_train(spark, workers, kind):
    X, given = spells()
    del given["offset"]
    given["event"] = given["event"].astype(kind)
    if kind is not str:
        given["strata"] = np.unique(given["strata"], return_inverse=True)[1].astype(kind)
    frame, names = frame_with(spark, X, **given), {f"{x}Col": x for x in given if x != "y"}
    fitted = ScopeRegressor(
        loss="cox", labelCol="y", standardErrors="robust", tol=1e-12, numWorkers=workers, **names
    ).fit(frame)
    wanted = scope_mpi.train(X, loss="cox", standard_errors="robust", tol=1e-12, **given)
    same_model(found := fitted.model, wanted)
    np.testing.assert_allclose(found.standard_errors, wanted.standard_errors, 1e-5)
    assert found.summary().fit == pytest.approx(wanted.summary().fit)
    curves = (x.predict_survival(X, [2, 6], strata=given["strata"]) for x in (found, wanted))
    np.testing.assert_allclose(*curves, atol=1e-5)
    hazards = column(fitted.transform(frame.select("id", "features")), "prediction")
    np.testing.assert_allclose(hazards, wanted.predict(X), 1e-5)
    assert not fitted.hasSummary
    for measure in (lambda: fitted.summary, lambda: fitted.evaluate(frame)):
        with pytest.raises((RuntimeError, scope_mpi.InputError), match="times against hazards"):
            measure()


def test_cox_regression_by_a_formula_is_that_of_train_and_is_saved_whole(spark, tmp_path):
    table, formula = customers(), "months ~ log(fee) + plan + calls"
    frame = spark.createDataFrame(table.assign(id=table.index))
    names = {"eventCol": "left", "entryCol": "joined", "strataCol": "region"}
    fitted = ScopeRegressor(loss="cox", formula=formula, numWorkers=2, **names).fit(frame)
    roles = {name.removesuffix("Col"): x for name, x in names.items()}
    wanted = scope_mpi.train(
        table,
        loss="cox",
        formula=formula,
        l2=fitted.model.l2,
        penalty_factor=fitted.model.penalty_factor,
        **roles,
    )
    fitted.save(str(tmp_path / "saved"))
    loaded = type(fitted).load(str(tmp_path / "saved"))
    hazards = column(loaded.transform(frame.drop("months", *names.values())), "prediction")
    np.testing.assert_allclose(hazards, wanted.predict(table), 1e-2)
    curves = (x.predict_survival(table, [2, 6]) for x in (loaded.model, wanted))
    np.testing.assert_allclose(*curves, atol=1e-3)


def test_cox_regression_refuses_missing_and_bad_events(spark):
    X, given = spells(50)
    frame = frame_with(spark, X, label=given["y"], event=given["event"] + 1)
    with pytest.raises(scope_mpi.InputError, match="eventCol"):
        ScopeRegressor(loss="cox").fit(frame)
    with pytest.raises(scope_mpi.InputError, match=r"event.*2"):
        ScopeRegressor(loss="cox", eventCol="event", numWorkers=1).fit(frame)
    frame = frame.selectExpr("*", "event - 1 AS ended", "nullif(id % 3, 1) AS holed")
    for name in ("eventCol", "entryCol", "strataCol"):
        roles = {"eventCol": "ended", name: "holed"}
        with pytest.raises(scope_mpi.InputError, match=rf"row 1: .*{name[:4]}"):
            ScopeRegressor(loss="cox", numWorkers=1, **roles).fit(frame.coalesce(1))


@pytest.mark.parametrize(("workers", "theta"), [(2, None), (1, 3.0)])
def test_the_negative_binomial_is_that_of_train(spark, workers, theta):
    random = np.random.default_rng(0)
    X, years = random.standard_normal((400, 3)), random.uniform(0.5, 2, 400)
    y = random.negative_binomial(2, 2 / (2 + years * np.exp(1 + X @ [0.5, -0.3, 0])))
    frame, given = frame_with(spark, X, label=y, years=years), {"theta": theta} if theta else {}
    given |= {"loss": "negative-binomial", "tol": 1e-12}
    fitted = ScopeRegressor(
        exposureCol="years", standardErrors="model", numWorkers=workers, **given
    ).fit(frame)
    wanted = scope_mpi.train(X, y, exposure=years, standard_errors="model", **given)
    same_model(fitted.model, wanted)
    assert fitted.model.theta == pytest.approx(theta or wanted.theta, rel=1e-5)
    np.testing.assert_allclose(fitted.model.standard_errors, wanted.standard_errors, 1e-5)
    means, summary = wanted.predict(X, exposure=years), fitted.summary
    np.testing.assert_allclose(column(summary.predictions, "prediction"), means, 1e-5)
    assert summary.meanAbsoluteError == pytest.approx(np.abs(y - means).mean(), rel=1e-5)
    assert 2 < len(summary.objectiveHistory) <= summary.totalIterations + 1
    assert summary.objectiveHistory[-1] == pytest.approx(wanted.objective)
