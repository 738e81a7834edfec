"""Real Spark, on loopback, against MLlib's own converged models."""

import os

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel, classification, regression
from pyspark.ml.evaluation import BinaryClassificationEvaluator
from pyspark.ml.feature import MaxAbsScaler, VectorAssembler
from pyspark.ml.functions import vector_to_array
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel

import scope_mpi
from scope_mpi.spark import (
    ScopeClassifier,
    ScopeClassifierModel,
    ScopeRegressor,
    ScopeRegressorModel,
    load_model,
)
from tests.spark import (
    MARKS,
    assert_same_columns,
    column,
    frame_of,
    unscaled,
)
from tests.support import (
    EXPORTED,
    LOG_LINKS,
    exportable,
    generate,
    scope,
)
from tests.test_stored_files import NUMBERS, ROWS, STORED

pytestmark, pytest_plugins = MARKS, "tests.spark"


def test_a_model_keeps_the_assemblers_names(spark):
    X, y = generate(rows=50, columns=2, loss="squared")
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "label": y})
    frame = spark.createDataFrame(table).coalesce(1)
    right, turned = (
        VectorAssembler(inputCols=list(x), outputCol="features").transform(frame)
        for x in ("ba", "ab")
    )
    fitted = ScopeRegressor().fit(right)
    with pytest.raises(scope_mpi.InputError, match="'a' is item 0 of the features, but item 1"):
        fitted.transform(turned)
    fitted.model.save("m.h5")
    model, expected = scope_mpi.load_model("m.h5"), fitted.model.predict(X[:, ::-1])
    assert model.feature_names == ["b", "a"]
    table.to_csv("in.csv", index=False)
    scope("predict", "m.h5", "in.csv", "--out", "out.csv")
    for found in (
        model.predict(table),
        model.predict(table.to_dict("records")),
        pd.read_csv("out.csv").prediction,
    ):
        np.testing.assert_allclose(found, expected)


def test_sparks_csv_is_read_with_escape(spark):
    words = ['5" nail', 'a, "b"', "C:\\dir", 'x\\"y,\\', "line\nbreak"]
    spark.createDataFrame([(x, k % 2) for k, x in enumerate(words)], "c string, y int").write.csv(
        os.path.abspath("in"), header=True
    )
    scope("train", "in", "--out", "m.h5", "--escape", "\\")
    assert scope_mpi.load_model("m.h5").feature_names == [f"c={x}" for x in sorted(words)]


@pytest.mark.parametrize(
    "given",
    [
        {"standardization": False},
        {"weightCol": "w", "elasticNetParam": 0.5},
        {"standardization": False, "elasticNetParam": 0.5, "fitIntercept": False},
        {"family": "multinomial", "elasticNetParam": 0.2},
    ],
)
def test_the_classifier_agrees_with_mllib(spark, given):
    frame = frame_of(spark, *unscaled())
    theirs = classification.LogisticRegression(regParam=0.05, tol=1e-12, **given).fit(frame)
    ours = ScopeClassifier(regParam=0.05, tol=1e-13, numWorkers=2, **given).fit(frame)
    assert_same_columns(ours, theirs, frame, ["probability", "prediction"], 2e-5)
    if "family" not in given:
        matrices = (model.coefficientMatrix.toArray() for model in (ours, theirs))
        np.testing.assert_allclose(*matrices, atol=2e-5)


@pytest.mark.parametrize("solver", ["normal", "l-bfgs"])
@pytest.mark.parametrize(
    "given", [{"standardization": False}, {"weightCol": "w", "elasticNetParam": 0.3}]
)
def test_the_regressor_agrees_with_mllib(spark, solver, given):
    frame = frame_of(spark, *unscaled(loss="squared"))
    given = given | {"regParam": 0.3, "tol": 1e-13, "solver": solver}
    ours, theirs = (
        ScopeRegressor(**given).fit(frame),
        regression.LinearRegression(**given).fit(frame),
    )
    np.testing.assert_allclose(ours.coefficients, theirs.coefficients, atol=1e-5)
    assert_same_columns(ours, theirs, frame, ["prediction"], 1e-4)


def test_a_tweedie_model_with_an_exposure_agrees_with_mllib(spark):
    frame = frame_of(spark, *unscaled(loss="tweedie")).selectExpr("*", "log(w) AS logs")
    theirs = regression.GeneralizedLinearRegression(
        family="tweedie", variancePower=1.3, linkPower=0.0, offsetCol="logs", tol=1e-12
    ).fit(frame)
    given = {"variancePower": 1.3, "exposureCol": "w", "standardErrors": "model", "tol": 1e-9}
    ours = ScopeRegressor(loss="tweedie", **given).fit(frame)
    assert_same_columns(ours, theirs, frame, ["prediction"], 1e-4)
    errors = np.r_[ours.model.standard_errors[0], ours.model.intercept_standard_error]
    np.testing.assert_allclose(errors, theirs.summary.coefficientStandardErrors, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_factors_bounds_a_prior_groups_and_clusters_are_those_of_train(spark):
    X, y = unscaled()
    frame, groups = frame_of(spark, X, y).selectExpr("*", "id % 31 AS g"), np.arange(300) % 31
    frame = frame.withColumn("features", vector_to_array("features"))
    scope_mpi.train(X[:50], y[:50], l2=1).save("m.h5")
    factors, lower = [0.0, 2.0, *[1.0] * 6], [*[-np.inf] * 6, 0.0, 0.0]
    given = {"penalty_factor": factors, "lower": lower, "groups": groups, "cluster": groups}
    expected = scope_mpi.train(X, y, l2="auto", path_length=9, cv=3, prior="m.h5", **given)
    given = {"penaltyFactors": factors, "lowerBounds": lower, "groupCol": "g", "clusterCol": "g"}
    given |= {"chooseRegParam": True, "pathLength": 9, "numFolds": 3, "prior": "m.h5"}
    found = ScopeClassifier(standardization=False, **given).fit(frame).model
    assert (found.l2, found.held_out_loss) == pytest.approx(
        (expected.l2, expected.held_out_loss), 1e-3
    )
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-5)
    np.testing.assert_allclose(found.standard_errors, expected.standard_errors, rtol=1e-4)


def test_with_no_reg_param_the_penalty_is_chosen_as_train_chooses_it(spark):
    X, y = generate(columns=5, loss="huber")
    X *= [1, 10, 100, 0.1, 1]
    frame, expected = frame_of(spark, X, y).coalesce(1), scope_mpi.train(X, y, loss="huber")
    model = ScopeRegressor(loss="huber").fit(frame).model
    assert model.l2 == pytest.approx(expected.l2)
    np.testing.assert_allclose(model.predict(X), expected.predict(X), atol=1e-2)
    assert ScopeRegressor(regParam=0.0).fit(frame).model.l2 == 0


def test_a_model_with_an_exposure_refuses_rows_without_one(spark):
    X, y = generate(rows=50, columns=2, loss="poisson")
    scope_mpi.train(X, y, loss="poisson", exposure=np.linspace(0.5, 2, 50)).save("m.h5")
    model = load_model("m.h5")
    with pytest.raises(scope_mpi.InputError, match="needs exposureCol"):
        model.transform(frame_of(spark, X, y))
    with pytest.raises(scope_mpi.InputError, match="a vector has none"):
        model.predict(X[0])


def test_arrays_and_empty_partitions(spark):
    X, y = unscaled()
    frame = frame_of(spark, X, y, 1).withColumn("features", vector_to_array("features"))
    expected = scope_mpi.train(X, y, l2=0.1, tol=1e-12).decision_function(X)
    estimator = ScopeClassifier(regParam=0.1, tol=1e-12, standardization=False)
    lopsided = frame.withColumn("key", frame.id * 0).repartition(2, "key")
    for rows, workers in ((frame, 1), (frame, 2), (lopsided, 2)):
        model = estimator.setNumWorkers(workers).fit(rows)
        np.testing.assert_allclose(
            column(model.transform(frame), "rawPrediction")[:, 1], expected, atol=1e-4
        )


def test_a_pipeline_in_a_cross_validator_saves_and_loads(spark, tmp_path):
    frame, estimator = (
        frame_of(spark, *unscaled()),
        ScopeClassifier(featuresCol="scaled", numWorkers=2),
    )
    pipeline = Pipeline(stages=[MaxAbsScaler(inputCol="features", outputCol="scaled"), estimator])
    grid = [{estimator.regParam: x, estimator.elasticNetParam: 1.0} for x in (10.0, 0.01)]
    search = CrossValidator(
        estimator=pipeline,
        estimatorParamMaps=grid,
        evaluator=BinaryClassificationEvaluator(),
        numFolds=2,
    )
    fitted = search.fit(frame)
    assert fitted.avgMetrics[0] == 0.5 < fitted.avgMetrics[1]
    fitted.save(str(tmp_path / "saved"))
    again = CrossValidatorModel.load(str(tmp_path / "saved"))
    assert (
        isinstance(again.bestModel, PipelineModel)
        and again.bestModel.stages[1].getRegParam() == 0.01
    )
    assert again.getEstimator().getStages()[1].getNumWorkers() == 2
    assert_same_columns(again, fitted, frame, ["probability"], 0)


@pytest.mark.parametrize(("loss", "labels"), EXPORTED)
def test_a_model_file_scores_in_spark_as_it_is_and_exported(spark, loss, labels, tmp_path):
    X, y, model = exportable(loss, labels)
    frame, expected = frame_of(spark, X, y), model.predict(X)
    np.testing.assert_allclose(column(load_model("m.h5").transform(frame), "prediction"), expected)
    err = scope("export", "m.h5", "--to", "spark", "--out", "folder").stderr
    assert ("MLlib will predict 0, 1" in err) == (labels != list(range(len(labels))))
    kind = classification.LogisticRegressionModel if labels else regression.LinearRegressionModel
    kind = classification.LinearSVCModel if "hinge" in loss and len(labels) == 2 else kind
    kind = regression.GeneralizedLinearRegressionModel if loss in LOG_LINKS else kind
    scored = kind.load(str(tmp_path / "folder")).transform(frame)
    numbers = np.searchsorted(labels, expected) if labels else expected
    np.testing.assert_allclose(column(scored, "prediction"), numbers)
    if loss == "logistic":
        np.testing.assert_allclose(column(scored, "probability"), model.predict_proba(X))


def test_messages_spell_sparks_parameters(spark):
    frame = frame_of(spark, *unscaled())
    with pytest.raises(scope_mpi.InputError, match=r"^maxIter must be"):
        ScopeClassifier(maxIter=-1).fit(frame)
    for workers in (1, 2):
        with pytest.warns(scope_mpi.ConvergenceWarning, match=" maxIter=0 ended"):
            ScopeClassifier(maxIter=0, numWorkers=workers).fit(frame)


def test_what_version_1_saved_loads_scores_and_fits(spark):
    stored = STORED / "spark-1"
    frame = frame_of(spark, np.array(ROWS), NUMBERS, 1)
    estimator = ScopeRegressor.load(str(stored / "regressor"))
    assert (estimator.getHuberDelta(), estimator.getMaxIter()) == (0.25, 99)
    model = ScopeRegressorModel.load(str(stored / "regressor-model"))
    assert_same_columns(model, estimator.fit(frame), frame, ["prediction"], 1e-5)
    frame = frame_of(spark, np.array(ROWS), [1, 0, 1, 0], 1)
    model = ScopeClassifierModel.load(str(stored / "classifier-model"))
    again = ScopeClassifier(regParam=0.1, tol=1e-12, threshold=0.6).fit(frame)
    assert_same_columns(model, again, frame, ["probability", "prediction"], 1e-5)
    for ours, theirs in ((again, model), (ScopeRegressor(), estimator)):
        defaults = [{p.name: x for p, x in e._defaultParamMap.items()} for e in (ours, theirs)]
        assert defaults[0] == defaults[1]
