"""Spark jobs that fail, wait, are retried or cancelled, or run on a shipped Python."""

import os
import shutil
import signal
import sys
import threading
import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from pyspark.ml import classification

import scope_mpi
from scope_mpi._base.errors import ScopeError
from scope_mpi._options.settings import Settings
from scope_mpi._run.checkpoint import Checkpoint
from scope_mpi.spark import (
    ScopeClassifier,
    _barrier,
    _cluster,
)
from tests.processes import parent, wait_for
from tests.spark import (
    CLUSTER,
    FAMILY,
    LOOPBACK,
    MARKS,
    assert_same_columns,
    frame_of,
    unscaled,
)
from tests.support import (
    ROOT,
    finish,
    need,
    start,
)

pytestmark, pytest_plugins = MARKS, "tests.spark"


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


@pytest.mark.parametrize(
    ("needed", "useful", "arrivals", "slots", "seconds"),
    [
        (2, 2, [-600, 9], 2, 9),  # numWorkers, long after the application's start
        (3, 3, [-600, 9], 2, 15),
        (1, 200, [-600, -600], 2, 0),  # a full cluster, and many partitions
        (1, 200, [8, 11, 30], 2, 15),
        (1, 200, [-1, 2], 2, 7),
        (1, 2, [-1, 2, 3], 2, 2),
    ],
)
def test_the_wait_for_executors(monkeypatch, needed, useful, arrivals, slots, seconds):
    """On a clock that starts at the fit, and moves only by sleeping."""
    naps, context = [], mock.Mock()
    clock = SimpleNamespace(sleep=naps.append, time=lambda: sum(naps), monotonic=lambda: sum(naps))
    scala = context._jsc.sc()
    scala.isLocal.return_value = False
    scala.maxNumConcurrentTasks = lambda profile: sum(x <= clock.time() for x in arrivals)
    monkeypatch.setattr(_cluster, "time", clock)
    monkeypatch.setattr(
        _cluster, "_last_arrival", lambda _: max(x for x in [-600, *arrivals] if x < 0)
    )
    assert _cluster._slots(context, needed, useful, deadline=15) == slots
    assert sum(naps) == pytest.approx(seconds, abs=0.5)


def test_a_retry_of_only_some_tasks_fails_so_that_all_are_retried(monkeypatch):
    context = mock.Mock(getTaskInfos=lambda: [SimpleNamespace(address="localhost:1")])
    monkeypatch.setattr(_barrier.BarrierTaskContext, "get", lambda: context)
    with pytest.raises(ScopeError, match="only 1 of the 2 tasks"):
        next(_barrier.run(None, None, 2, iter([])))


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
            return Checkpoint(str(path), Settings(l1=0, l2=0.1), print).resumed[0].rounds
        except scope_mpi.InputError:  # it has just been removed
            break
    return 0


def assert_nothing_is_left(folder, spark_folder):
    wait_for(lambda: not mpi_processes(), "the MPI processes to end", 30)
    assert os.listdir(folder) == []
    assert not list(spark_folder.rglob("scope_mpi-*"))


def test_a_retry_goes_on_from_the_checkpoint_after_a_lost_rank_and_a_lost_task(
    spark, tmp_path, spark_folder
):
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
    assert model.model.rounds == model.summary.totalIterations == 400
    assert len(model.summary.objectiveHistory) <= 400 - reached + 1
    np.testing.assert_allclose(model.coefficients, expected.coef[0], atol=1e-6)
    assert_nothing_is_left(tmp_path, spark_folder)


def test_on_one_host_nothing_listens_beyond_loopback(spark, tmp_path):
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
    assert any('"mpiexec' in line for line in ours)
    assert all(line.split()[3].startswith("127.") for line in ours)


@pytest.mark.parametrize("master", ["local[2]", CLUSTER])
def test_cancelling_leaves_nothing(spark, tmp_path, spark_folder):
    outcome = fit_in_the_background(spark, 10**9, tmp_path)
    wait_for(lambda: saved_round(tmp_path), "a round", 120)
    assert len(mpi_processes()) == 6
    spark.sparkContext.cancelAllJobs()
    assert "cancel" in str(wait_for(lambda: outcome, "the error")[0])
    time.sleep(0.5)
    assert_nothing_is_left(tmp_path, spark_folder)


@pytest.mark.parametrize("master", [CLUSTER])
def test_executors_with_their_own_pythons_agree_with_mllib(spark, spark_folder):
    frame = frame_of(spark, *unscaled(), partitions=3)
    given = {"regParam": 0.05, "weightCol": "w", "tol": 1e-12}
    kinds = ScopeClassifier, classification.LogisticRegression
    ours, theirs = (kind(elasticNetParam=0.5, **given).fit(frame) for kind in kinds)
    np.testing.assert_allclose(ours.coefficients, theirs.coefficients, atol=2e-5)
    assert_same_columns(ours, theirs, frame, ["probability"], 2e-5)
    masters, first, second = (Path((spark_folder / f"prefix-{k}").read_text()) for k in range(3))
    assert masters == first != second
    assert {first, second} == set(spark_folder.glob("home/work/app-*/*/environment"))


@pytest.mark.parametrize("master", [CLUSTER])
@pytest.mark.parametrize(
    ("file", "message"),
    [
        ("fail-0", "task 0 on .*: a rank can't start with .*python: rank 0 was told to fail$"),
        ("fail-2", "task 1 on .*: a rank can't start with .*python: rank 2 was told to fail$"),
        (
            "home/work/app-*/1/environment/bin/hydra_pmi_proxy",
            "proxy started no rank: no libhwloc$",
        ),
        ("home/work/app-*/1/environment/bin/mpiexec", "mpiexec can't run: no libhwloc$"),
    ],
    ids=["master", "worker", "proxy", "mpiexec"],
)
def test_a_rank_that_cannot_start_fails_the_fit(spark, spark_folder, file, message):
    frame = frame_of(spark, *unscaled())
    with ExitStack() as undo:
        if file.startswith("fail"):
            (path := spark_folder / file).touch()
            undo.callback(path.unlink)
        else:
            path = wait_for(lambda: next(spark_folder.glob(file), None), "the unpacked archive")
            undo.callback(path.rename(path.with_suffix(".whole")).replace, path)
            path.write_text("#!/bin/sh\necho no libhwloc >&2; exit 127")
            path.chmod(0o755)
        with pytest.raises(scope_mpi.InputError, match=message):
            ScopeClassifier(numWorkers=2).fit(frame)
    wait_for(lambda: not mpi_processes(), "the MPI processes to end", 30)


def test_the_example_runs_as_it_stands():
    need(shutil.which("java"), "Java 17 or later, for Spark")
    tools = Path(sys.executable).parent
    command = [tools / "spark-submit", "--master", "local[2]", ROOT / "docs/examples/spark_job.py"]
    out = finish(start(command, env=LOOPBACK | {"PATH": f"{tools}:{os.environ['PATH']}"})).stdout
    assert "converged after" in out and float(out.split("ROC AUC ")[1].split()[0]) > 0.9
