"""Threads: the same answers as one, how many run by default, and errors that end them all."""

import gzip
import io
import json
import os
import threading
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import scope_mpi
from scope_mpi._base import cgroups, cores, process
from scope_mpi._base.pool import Pool
from scope_mpi._data.memory import budget
from scope_mpi._solver.solver import Solver
from scope_mpi.sklearn import ScopeClassifier
from tests.conic import Conic
from tests.reference import Objective
from tests.support import generate, long, read_log, refused, scope, write, write_hdf5, write_libsvm


@pytest.mark.parametrize("density", [1.0, 0.1])
@pytest.mark.parametrize("threads", [2, 5])
def test_the_optimum_does_not_depend_on_the_threads(density, threads, steps):
    X, y = generate(rows=1000, columns=60, density=density)
    order = np.argsort(y)
    given = {"weight": np.arange(1000) % 4 * 1.0, "offset": np.sin(np.arange(1000)), "l2": 1e-3}
    model = scope_mpi.train(X[order], y[order], tol=1e-10, threads=threads, steps=steps, **given)
    objective = Objective(X[order], y[order], **given)
    assert objective.of(model) == pytest.approx(objective.optimum(), rel=1e-10)


@pytest.mark.parametrize(("loss", "classes"), [("logistic", 3), ("hinge", 2), ("poisson", 2)])
def test_other_losses_with_l1(loss, classes):
    X, y = generate(rows=200, density=0.3, loss=loss, classes=classes)
    given = {"loss": loss, "l1": 1e-3, "l2": 1e-3}
    model, conic = scope_mpi.train(X, y, threads=3, **given), Conic(X, y, **given)
    assert conic.of(model) == pytest.approx(conic.optimum(), rel=1e-6)


def test_more_threads_than_rows():
    X, y = generate(rows=3)
    objective, model = Objective(X, y, l2=1), scope_mpi.train(X, y, l2=1, tol=1e-10, threads=8)
    assert objective.of(model) == pytest.approx(objective.optimum(), rel=1e-10)


def test_folds_do_not_depend_on_the_threads():
    X, y = generate(density=0.3)
    one, many = (scope_mpi.train(X, y, cv=3, tol=1e-12, threads=n) for n in (1, 4))
    assert many.held_out_loss == pytest.approx(one.held_out_loss, rel=1e-5)


@pytest.mark.parametrize("ranks", [None, long(3)])
def test_the_same_seed_ranks_and_threads_give_the_same_bits(ranks):
    X, y = generate(rows=600, columns=50_000, density=0.002)  # each thread sums a slice
    data, found = write_hdf5("in.h5", X, y), []
    for seed in (5, 5, 6):
        options = f"--threads 4 --seed {seed} --tol 0 --max-rounds 4 --out m.h5".split()
        scope("train", data, *options, ranks=ranks)
        found.append(scope_mpi.load_model("m.h5").coef.tobytes())
    assert found[0] == found[1] != found[2]


def test_a_rank_sends_one_vector_for_all_its_threads():
    X, y = generate(rows=400, columns=3000, density=0.02)
    sent, objective = [], Objective(X, y, l2=1e-2)
    for threads in (1, 4):
        options = ["--threads", threads, "--l2", 1e-2, "--log", "log", "--out", "m.h5"]
        scope("train", write_hdf5("in.h5", X, y), *options, ranks=3)
        first, _, second_round, *_ = read_log("log")
        assert (first["workers"], first["threads"]) == (2, threads)
        sent.append(second_round["bytes"])
        model = scope_mpi.load_model("m.h5")
        assert objective.of(model) == pytest.approx(model.objective, rel=1e-12)
    assert sent[1] == pytest.approx(sent[0], rel=0.1)


@pytest.mark.parametrize("name", ["in.svm", "in.svm.gz", "in.csv", "in.h5"])
def test_every_command_gives_the_same_on_threads(name):
    X, y = generate(rows=500, columns=8, classes=3)
    write_hdf5("in.h5", X, y)
    Path("in.svm.gz").write_bytes(gzip.compress(Path(write_libsvm("in.svm", X, y)).read_bytes()))
    np.savetxt("in.csv", np.c_[y, X], delimiter=",", header="y,a,b,c,d,e,f,g,h", comments="")
    label, found = ["--label", "y"] * (name == "in.csv"), []
    scope("train", name, *label, "--out", "m.h5")
    for threads in (["--threads", 1], ["--threads", 3]):
        scope("predict", "m.h5", name, "--out", "p.csv", *threads)
        scope("shard", name, *label, "--out", f"shards{threads[1]}", "--shards", 2, *threads)
        measured = json.loads(
            scope("evaluate", "m.h5", f"shards{threads[1]}", "--json", *threads).stdout
        )
        described = json.loads(scope("inspect", name, *label, "--json", *threads).stdout)
        numbers = [measured["log_loss"], measured["accuracy"], described["rows"]]
        found.append((np.loadtxt("p.csv", delimiter=",", skiprows=1), numbers))
    np.testing.assert_allclose(found[1][0], found[0][0], rtol=1e-12)
    assert found[1][1] == pytest.approx(found[0][1], rel=1e-12)


@pytest.mark.parametrize("density", [1.0, 0.2])
def test_a_model_predicts_on_threads(density):
    X, y = generate(rows=103, density=density, classes=3)
    model, offset = scope_mpi.train(X, y), np.arange(103.0)
    scores = model.decision_function(X, offset=offset, threads=4)
    np.testing.assert_allclose(scores, X @ model.coef.T + model.intercept + offset[:, None])
    assert model.predict(X[:0], threads=4).shape == (0,)


@pytest.mark.parametrize("ranks", [None, 3])
def test_the_first_bad_line_is_named(ranks):
    lines = ["1 1:1 2:2", "0 2:1"] * 3000
    lines[1400] = lines[5900] = "1 2:oops"
    data = write("in.svm", " / ".join(lines))
    assert "line 1401" in refused("train", data, "--out", "m.h5", "--threads", 4, ranks=ranks)


def test_the_first_bad_row_is_named_and_no_thread_is_left():
    (X, y), before = generate(), set(threading.enumerate())
    X[[170, 290], 3] = np.nan
    with pytest.raises(scope_mpi.InputError, match="row 170"):
        scope_mpi.train(X, y, threads=4)
    for thread in set(threading.enumerate()) - before:
        thread.join(30)
        assert not thread.is_alive()


@pytest.mark.parametrize("failing", [0, 2])
def test_a_failure_stops_the_other_threads_long_jobs(failing):
    def job(part):
        while part != failing:
            time.sleep(0.01)
            pool.tick(part)
        raise KeyError(part)

    pool = Pool(3)
    with pytest.raises(KeyError, match=str(failing)):
        pool.run(job)
    assert pool.run(lambda part: part) == [0, 1, 2]
    pool.close()


def test_a_thread_that_has_stalled_is_not_taken_for_work():
    ticks, pool = [], Pool(2, lambda: ticks.append(1))
    pool.run(lambda part: time.sleep(0.2 * part))
    assert not ticks
    pool.run(lambda part: part and (pool.tick(part), time.sleep(0.2)))
    assert ticks
    pool.close()


def test_the_callers_blas_is_held_to_one_thread_and_gets_its_threads_back():
    during = set()

    class Watcher(io.StringIO):
        def write(self, text):
            if "round" in text:
                during.update(
                    x["num_threads"] for x in threadpool_info() if x["user_api"] == "blas"
                )
            return super().write(text)

    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        with redirect_stderr(Watcher()), redirect_stdout(Watcher()):
            scope_mpi.train(*generate(), l2=0.1, threads=2, quiet=False)
        assert during == {1} and all(library in threadpool_info() for library in before)


@pytest.mark.parametrize("value", [0, -2, 1025, 1.5, "many"])
def test_a_bad_count_is_refused(value):
    assert "--threads" in refused("train", "in.svm", "--out", "m.h5", "--threads", value)
    with pytest.raises(scope_mpi.InputError, match="threads must be a whole number from 1"):
        scope_mpi.train(*generate(), threads=value)


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """It has 8 cores, and 100 values are worth a thread. Gives the threads of each solve."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)))
    monkeypatch.setattr(os, "cpu_count", lambda: 8)
    monkeypatch.setattr(process, "users_omp_threads", lambda: os.environ.get("OMP_NUM_THREADS"))
    monkeypatch.setattr(cores, "_WORK_A_THREAD", 100)
    monkeypatch.setattr(cgroups, "_ROOT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", write(tmp_path / "own", "0::/job/step"))
    (tmp_path / "job/step").mkdir(parents=True)
    for name in ("OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK"):
        monkeypatch.delenv(name, raising=False)
    counts, solve = [], Solver.solve
    monkeypatch.setattr(
        Solver, "solve", lambda own, *given: counts.append(own._team.threads) or solve(own, *given)
    )
    return counts


@pytest.mark.parametrize(
    ("env", "quota", "expected"),
    [
        ({}, "max 100000", 8),
        ({}, "250000 100000", 3),
        ({"OMP_NUM_THREADS": "2,1"}, "max 100000", 2),
        ({"OMP_NUM_THREADS": "64"}, "max 100000", 8),
        ({"OMP_NUM_THREADS": ""}, "max 100000", 8),
        ({"SLURM_CPUS_PER_TASK": "5"}, "max 100000", 5),
    ],
)
def test_the_default_is_the_usable_cores(env, quota, expected, machine, monkeypatch):
    write("job/cpu.max", quota)
    for name, value in env.items():
        monkeypatch.setenv(name, value)
    scope_mpi.train(*generate(), l2=1e-4)
    assert machine == [expected]


def test_a_quota_of_the_first_version(machine):
    write("own", "3:cpu,cpuacct:/job / 2:memory:/job")
    Path("cpu,cpuacct/job").mkdir(parents=True)
    write("cpu,cpuacct/job/cpu.cfs_period_us", "100000")
    for quota, expected in (("-1", 8), ("200000", 2)):
        write("cpu,cpuacct/job/cpu.cfs_quota_us", quota)
        assert cores.usable() == expected


def test_few_rows_and_the_papers_method_keep_to_one_thread(machine):
    scope_mpi.train(*generate(rows=10), l2=1e-4)
    scope_mpi.train(*generate(), method="paper", tol=0, max_rounds=1)
    scope_mpi.train(*generate(), method="paper", tol=0, max_rounds=1, threads=3)
    assert machine == [1, 1, 3]


def test_a_default_shrinks_to_the_memory_and_keeps_every_row(machine, monkeypatch):
    monkeypatch.setattr(budget, "most_threads", lambda *given: 3)
    X, y = generate(density=0.5)
    model, objective = scope_mpi.train(X, y, l2=1e-4, tol=1e-10, validation=(X, y)), Objective(X, y)
    assert machine == [3]
    assert objective.of(model) == pytest.approx(objective.optimum(), rel=1e-10)
    assert model.held_out_loss == pytest.approx(Objective(X, y, l2=0).of(model))


def test_n_jobs_counts_as_joblib_does(machine):
    for n_jobs in (None, 3, -1, -2):
        ScopeClassifier(l2=1e-4, n_jobs=n_jobs).fit(*generate())
    assert machine == [8, 3, 8, 7]


@pytest.mark.parametrize(("env", "expected"), [({}, 1), ({"SLURM_CPUS_PER_TASK": "3"}, 3)])
def test_under_a_launcher_the_default_is_slurms(env, expected):
    data = write_hdf5("in.h5", *generate())
    scope("train", data, "--out", "m.h5", "--log", "log", ranks=2, env=env)
    assert read_log("log")[0]["threads"] == expected
