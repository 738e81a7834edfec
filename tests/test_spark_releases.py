"""What differs among Spark's releases. `make test-old-spark` runs this file on 3.5 too."""

import numpy as np
import pytest
from pyspark.ml.functions import vector_to_array
from pyspark.ml.linalg import Vectors
from pyspark.sql import functions

import scope_mpi
from scope_mpi.spark import (
    ScopeClassifier,
    ScopeClassifierModel,
    ScopeRegressor,
    ScopeRegressorModel,
    load_model,
)
from tests.spark import MARKS, column, frame_of, unscaled
from tests.support import exportable
from tests.terms import panel

pytestmark, pytest_plugins = MARKS, "tests.spark"
OTHERS = [
    "map('k', array(id, null)) AS nested",
    "named_struct('v', features) AS wrapped",
    "timestamp'2020-03-29 01:30:00.000001' AS time",
    "CAST(id / 7 AS decimal(30, 20)) AS exact",
    "IF(id = 3, null, id + 9007199254740993) AS large",
    "null AS nothing",
]


def test_a_model_is_fitted_with_one_shuffle_and_saves_loads_and_transforms(spark, tmp_path):
    X, y = unscaled(classes=3)
    frame, seen = frame_of(spark, X, y), spark.sparkContext.accumulator(0)
    counted = functions.udf(lambda label: seen.add(1) or label, "double").asNondeterministic()
    shuffled = frame.withColumn("label", counted("label")).repartition(2, "id")
    fitted = ScopeClassifier(regParam=0.1, tol=1e-12, standardization=False).fit(shuffled)
    assert seen.value == len(y)
    expected = scope_mpi.train(X, y, l2=0.1, tol=1e-12)
    assert fitted.hasSummary and fitted.copy().hasSummary
    assert fitted.summary.objectiveHistory[-1] == pytest.approx(expected.objective)
    assert fitted.summary.accuracy == pytest.approx(np.mean(expected.predict(X) == y))

    fitted.save(str(tmp_path / "saved"))
    model = ScopeClassifierModel.load(str(tmp_path / "saved"))
    assert not model.hasSummary
    with pytest.raises(RuntimeError, match="use evaluate"):
        model.summary  # noqa: B018
    frame = frame.selectExpr("*", *OTHERS)
    scored = model.transform(frame)
    rows, width = scored.collect(), len(frame.columns)
    assert scored.schema.fields[:width] == frame.schema.fields
    assert [row[:width] for row in rows] == [row[:width] for row in frame.collect()]
    np.testing.assert_allclose([r.probability for r in rows], expected.predict_proba(X), atol=1e-5)
    on_executors = frame.select("features").rdd.map(lambda row: fitted.predict(row.features))
    assert on_executors.collect() == [row.prediction for row in rows]


def test_arrays_offsets_and_null_features_in_transform(spark):
    X, y, expected = exportable("poisson", [])
    frame, model = frame_of(spark, X, y, 1), load_model("m.h5").setOffsetCol("w")
    arrays = frame.withColumn("features", vector_to_array("features", "float32"))
    np.testing.assert_allclose(
        column(model.transform(arrays), "prediction"),
        expected.predict(X) * np.exp(1 + np.arange(len(y)) % 4),
        rtol=1e-5,
    )
    nulls = spark.createDataFrame([(Vectors.dense(X[0]), 0.0), (None, 0.0)], ["features", "w"])
    with pytest.raises(Exception, match="a row's features are null"):
        model.transform(nulls.coalesce(1)).collect()


def test_a_union_is_shuffled_first(spark):
    X, y = unscaled()
    frame = frame_of(spark, X, y, 1).withColumn("features", vector_to_array("features"))
    halves = frame.where("id < 100").union(frame.where("id >= 100"))
    model = ScopeClassifier(regParam=0.1, tol=1e-12, standardization=False).fit(halves)
    expected = scope_mpi.train(X, y, l2=0.1, tol=1e-12)
    np.testing.assert_allclose(model.coefficients, expected.coef[0], atol=1e-5)


@pytest.mark.filterwarnings("ignore:with only")
def test_a_formula_reads_the_frames_own_columns(spark, tmp_path):
    table = panel(400).rename(columns={"x": "x.1"})
    frame = spark.createDataFrame(table).repartition(2)
    formula = "log(gamma) ~ x.1*kind + s(z) + offset(sqrt(w)) | firm"
    fitted = ScopeRegressor(formula=formula, clusterCol="state,year").fit(frame)
    wanted = scope_mpi.train(table, formula=formula, loss="squared", cluster=["state", "year"])
    np.testing.assert_allclose(fitted.model.standard_errors, wanted.standard_errors, rtol=1e-5)
    fitted.save(str(tmp_path / "saved"))
    scored = ScopeRegressorModel.load(str(tmp_path / "saved")).transform(frame).toPandas()
    np.testing.assert_allclose(scored.prediction, wanted.predict(scored), atol=1e-6)
    classifier = ScopeClassifier(formula="~ z + random(firm)", labelCol="logistic", numWorkers=1)
    mixed = scope_mpi.train(table, formula="logistic ~ z + random(firm)")
    accuracy = np.mean(mixed.predict(table) == table.logistic)
    assert classifier.fit(frame).summary.accuracy == pytest.approx(accuracy)
    with pytest.raises(scope_mpi.InputError, match="did you mean 'firm'"):
        ScopeRegressor(formula="gamma ~ z | frim").fit(frame)
