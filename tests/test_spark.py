"""Real Spark, on loopback, against MLlib's own converged models."""

import os
import shutil
import signal
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pyspark.ml import Pipeline, PipelineModel, classification, regression
from pyspark.ml.evaluation import BinaryClassificationEvaluator
from pyspark.ml.feature import MaxAbsScaler, VectorAssembler
from pyspark.ml.functions import vector_to_array
from pyspark.ml.linalg import Vectors
from pyspark.ml.tuning import CrossValidator, CrossValidatorModel
from pyspark.sql import SparkSession

import scope_mpi
from scope_mpi._options.settings import Settings
from scope_mpi._run.checkpoint import Checkpoint
from scope_mpi.spark import (
    ScopeClassifier,
    ScopeClassifierModel,
    ScopeRegressor,
    ScopeRegressorModel,
    load_model,
)
from tests.processes import Family, parent, wait_for
from tests.support import (
    EXPORTED,
    LOG_LINKS,
    ROOT,
    exportable,
    finish,
    generate,
    need,
    scope,
    start,
)
from tests.test_stored_files import NUMBERS, ROWS, STORED

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("spark")]
FAMILY = Family()
LOOPBACK = {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
LOOPBACK["JAVA_TOOL_OPTIONS"] = "-XX:TieredStopAtLevel=1"  # short jobs never repay the second JIT
CLUSTER = "local-cluster[2,1,1024]"


@pytest.fixture(scope="module")
def sessions(tmp_path_factory):
    """Gives a session for a master, and keeps it until another one is asked for."""
    need(shutil.which("java"), "Java 17 or later, for Spark")
    scratch = tmp_path_factory.mktemp("spark")
    with pytest.MonkeyPatch.context() as patch:
        env = LOOPBACK | FAMILY.env | {"SPARK_LOCAL_DIRS": scratch, "SPARK_WORKER_DIR": scratch}
        for name, value in env.items():
            patch.setenv(name, str(value))
        patch.chdir(scratch)

        def session(master):
            active = SparkSession.getActiveSession()
            if active and active.sparkContext.master != master:
                active.stop()
            settings = {"spark.ui.enabled": "false", "spark.sql.shuffle.partitions": "2"}
            settings |= {"spark.sql.execution.arrow.maxRecordsPerBatch": "70"}
            return SparkSession.builder.master(master).config(map=settings).getOrCreate()

        yield session
        SparkSession.active().stop()


@pytest.fixture
def master():
    return "local[2]"


@pytest.fixture
def spark(sessions, master):
    return sessions(master)


def frame_of(spark, X, y, partitions=2):
    """Every third vector is dense. Weights run from 1 to 4."""
    vectors = [
        Vectors.sparse(len(x), np.flatnonzero(x), x[x != 0]) if i % 3 else Vectors.dense(x)
        for i, x in enumerate(X)
    ]
    rows = [(i, vectors[i], float(y[i]), 1.0 + i % 4) for i in range(len(y))]
    parallel = spark.sparkContext.parallelize(rows, partitions)
    return spark.createDataFrame(parallel, ["id", "features", "label", "w"]).cache()


def unscaled(**keywords):
    X, y = generate(columns=8, density=0.6, **keywords)
    return X.toarray() * np.geomspace(0.3, 10, 8), y


def column(frame, name):
    return np.array([row[name] for row in frame.orderBy("id").collect()])


def assert_same_columns(ours, theirs, frame, names, atol):
    ours, theirs = (model.transform(frame).orderBy("id").collect() for model in (ours, theirs))
    for name in names:
        np.testing.assert_allclose(*([r[name] for r in rows] for rows in (ours, theirs)), atol=atol)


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
    ("classes", "given"),
    [
        (2, {"standardization": False}),
        (2, {"weightCol": "w", "threshold": 0.7}),
        (2, {"weightCol": "w", "elasticNetParam": 0.5}),
        (2, {"standardization": False, "elasticNetParam": 0.5, "fitIntercept": False}),
        (2, {"family": "multinomial", "elasticNetParam": 0.2}),
        (3, {"weightCol": "w", "thresholds": [0.2, 0.3, 0.5]}),
    ],
)
def test_the_classifier_agrees_with_mllib(spark, classes, given):
    frame = frame_of(spark, *unscaled(classes=classes))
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


def test_arrays_unions_and_empty_partitions(spark):
    X, y = unscaled()
    frame = frame_of(spark, X, y, 1).withColumn("features", vector_to_array("features"))
    expected = scope_mpi.train(X, y, l2=0.1, tol=1e-12).decision_function(X)
    estimator = ScopeClassifier(regParam=0.1, tol=1e-12, standardization=False)
    halves = frame.where("id < 100").union(frame.where("id >= 100"))
    lopsided = frame.withColumn("key", frame.id * 0).repartition(2, "key")
    for rows, workers in ((frame, 1), (frame, 2), (halves, 2), (lopsided, 2)):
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


def test_what_cannot_run_is_refused_with_the_cure(spark, monkeypatch):
    X, y = unscaled()
    frame = frame_of(spark, X, y)
    with pytest.raises(scope_mpi.InputError, match=r"has 2 task slots\. Lower numWorkers"):
        ScopeClassifier(numWorkers=3).fit(frame)
    X[250, 3] = np.nan
    with pytest.raises(scope_mpi.InputError, match="rank 2, row 100: column 3 is nan"):
        ScopeClassifier().fit(frame_of(spark, X, y))
    with pytest.raises(scope_mpi.InputError, match="features"):
        ScopeClassifier().fit(frame.union(frame_of(spark, X[:9, :5], y[:9])))
    with monkeypatch.context() as patch:
        patch.setitem(spark.sparkContext.environment, "MPI4PY_LIBMPI", "/no/such/libmpi.so")
        with pytest.raises(scope_mpi.InputError, match="pip install mpich"):
            ScopeClassifier().fit(frame)
    spark.sparkContext._conf.set("spark.dynamicAllocation.enabled", "true")
    try:
        with pytest.raises(scope_mpi.InputError, match=r"dynamicAllocation\.enabled=false"):
            ScopeClassifier().fit(frame)
    finally:
        spark.sparkContext._conf.set("spark.dynamicAllocation.enabled", "false")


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


def mpi_processes():
    """mpiexec, the proxies and the ranks."""
    lines = {pid: Path(f"/proc/{pid}/cmdline") for pid in FAMILY.members()}
    marks = (b"hydra_pmi_proxy", b"scope_mpi._launch.rank")
    found = []
    for pid, line in lines.items():
        try:
            found += [pid] * any(mark in line.read_bytes() for mark in marks)
        except OSError:
            continue
    return found


def fit_in_the_background(spark, rounds, folder):
    frame, outcome = frame_of(spark, *unscaled()), []
    estimator = ScopeClassifier(
        regParam=0.1, tol=0, maxIter=rounds, numWorkers=2, standardization=False
    )
    estimator.setParams(checkpointDir=str(folder), checkpointEvery=0)

    def fit():
        try:
            outcome.append(estimator.fit(frame))
        except Exception as error:
            outcome.append(error)

    threading.Thread(target=fit, daemon=True).start()
    return outcome


def saved_round(folder):
    for path in folder.glob("*/checkpoint"):
        try:
            return Checkpoint(str(path), Settings(l1=0, l2=0.1)).resumed[0].rounds
        except scope_mpi.InputError:  # it has just been removed
            break
    return 0


def assert_nothing_is_left(folder):
    wait_for(lambda: not mpi_processes(), "the MPI processes to end", 30)
    assert os.listdir(folder) == []
    assert not list(Path(os.environ["SPARK_LOCAL_DIRS"]).rglob("scope_mpi-*"))


def test_a_retry_goes_on_from_the_checkpoint_after_a_lost_rank_and_a_lost_task(spark, tmp_path):
    outcome, reached = fit_in_the_background(spark, 400, tmp_path), 0
    for victim in (lambda rank: rank, lambda rank: parent(parent(rank))):
        goal = reached + 50

        def has_advanced(goal=goal):
            nonlocal reached
            reached, before = saved_round(tmp_path), reached
            assert reached >= before and not outcome  # it never starts again from 0
            return reached >= goal

        wait_for(has_advanced, "more rounds", 120)
        ranks = FAMILY.ranks()
        pid = victim(ranks[2])
        assert pid in FAMILY.members()
        os.kill(pid, signal.SIGKILL)
        wait_for(lambda old=ranks: not set(old.values()) & set(mpi_processes()), "the ranks to end")
        reached = saved_round(tmp_path)
    (model,) = wait_for(lambda: outcome, "the model", 120)
    expected = scope_mpi.train(*unscaled(), l2=0.1, tol=1e-13)
    assert model.model.rounds == 400
    np.testing.assert_allclose(model.coefficients, expected.coef[0], atol=1e-6)
    assert_nothing_is_left(tmp_path)


def test_on_one_host_only_mpiexec_listens_beyond_loopback(spark, tmp_path):
    ss = need(shutil.which("ss"), "iproute2, to list the open ports")
    outcome = fit_in_the_background(spark, 10**9, tmp_path)
    try:
        wait_for(lambda: saved_round(tmp_path), "a round", 120)
        lines = finish(start([ss, "--listening", "--tcp", "--numeric", "--processes"])).stdout
        marks = [f"pid={pid}," for pid in mpi_processes()]
    finally:
        spark.sparkContext.cancelAllJobs()
    wait_for(lambda: outcome and not mpi_processes(), "the job to end")
    ours = [line for line in lines.splitlines() if any(mark in line for mark in marks)]
    (public,) = [line for line in ours if not line.split()[3].startswith("127.")]
    assert '"mpiexec' in public


@pytest.mark.parametrize("master", ["local[2]", CLUSTER])
def test_cancelling_leaves_nothing(spark, tmp_path):
    outcome = fit_in_the_background(spark, 10**9, tmp_path)
    wait_for(lambda: saved_round(tmp_path), "a round", 120)
    assert len(mpi_processes()) == 6
    spark.sparkContext.cancelAllJobs()
    assert "cancel" in str(wait_for(lambda: outcome, "the error")[0])
    time.sleep(0.5)
    assert_nothing_is_left(tmp_path)


@pytest.mark.parametrize("master", [CLUSTER])
def test_separate_executors_agree_with_mllib(spark):
    frame, given = frame_of(spark, *unscaled()), {"regParam": 0.05, "weightCol": "w", "tol": 1e-12}
    kinds = ScopeClassifier, classification.LogisticRegression
    ours, theirs = (kind(elasticNetParam=0.5, **given).fit(frame) for kind in kinds)
    np.testing.assert_allclose(ours.coefficients, theirs.coefficients, atol=2e-5)


def test_the_example_runs_as_it_stands():
    need(shutil.which("java"), "Java 17 or later, for Spark")
    tools = Path(sys.executable).parent
    command = [tools / "spark-submit", "--master", "local[2]", ROOT / "docs/examples/spark_job.py"]
    out = finish(start(command, env=LOOPBACK | {"PATH": f"{tools}:{os.environ['PATH']}"})).stdout
    assert "converged after" in out and float(out.split("ROC AUC ")[1].split()[0]) > 0.9
