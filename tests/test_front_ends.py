"""What Python, scikit-learn and the exports do with input that could be taken two ways."""

import collections
import os
import signal
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
import sklearn
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.svm import LinearSVC

from scope_mpi import InputError, Paused, train
from scope_mpi._base import cgroups, cores, memory
from scope_mpi.sklearn import ScopeClassifier, ScopeRegressor
from tests.processes import listening_addresses
from tests.support import ELASTIC_NET, generate, refused, scope, write, write_hdf5

EXACT = {"loss": "squared", "l2": 1e-12, "tol": 1e-6}


def exported(model, *options):
    model.save("m.h5")
    scope("export", "m.h5", "--to", "onnx", "--out", "m.onnx", *options)
    onnx.checker.check_model("m.onnx", full_check=True)
    session = onnxruntime.InferenceSession("m.onnx")
    return lambda **inputs: session.run(["score"], inputs)[0].ravel()


def test_series_and_named_tuples_are_read_by_name():
    model = train(pd.DataFrame({"a": [0, 1, 0], "b": [0, 0, 1], "y": [0, 10, 1]}), **EXACT)
    row = collections.namedtuple("Row", "b a")(0, 1)
    for given in (pd.Series({"b": 0, "a": 1}), row):
        for X in (given, [given], (given, given)):
            assert model.predict(X) == pytest.approx(10, abs=1e-4)
    unnamed = train([[0, 0], [1, 0], [0, 1]], [0, 10, 1], **EXACT)
    assert (
        unnamed.predict([row]) == model.predict([pd.Series([0, 1])]) == pytest.approx(1, abs=1e-4)
    )


@pytest.mark.parametrize("to", ["liblinear", "spark"])
@pytest.mark.parametrize(
    ("given", "waiver"),
    [({"offset": "o"}, ["--offset", 0]), ({"missing": "mean"}, ["--missing", "error"])],
)
def test_an_export_that_would_predict_otherwise_is_refused_until_that_is_accepted(
    to, given, waiver
):
    train(pd.DataFrame({"x": [1, 2, 3], "o": [1, 0, 2], "y": [2, 1, 5]}), **EXACT, **given).save(
        "m.h5"
    )
    words = "export", "m.h5", "--to", to, "--out", "out"
    assert f"say {waiver[0]} {waiver[1]}" in refused(*words) and not os.path.exists("out")
    scope(*words, *waiver)


def test_plain_onnx_has_the_means():
    table = pd.DataFrame({"a": [1, np.nan, 3, 4], "b": [2, 2, np.nan, 5], "y": [1, 2, 4, 3]})
    with pytest.warns(UserWarning, match="mean"):
        model = train(table, missing="mean", **EXACT)
        expected = model.predict(table)
    np.testing.assert_allclose(exported(model)(X=table[["a", "b"]].to_numpy("f4")), expected)


def test_plain_onnx_takes_float64_just_where_float32_would_do_harm():
    random = np.random.default_rng(0)
    begins = random.uniform(1.6e9, 1.7e9, 200)
    X = np.c_[begins, begins + random.uniform(0, 60, 200)]
    model = train(X, X[:, 1] - X[:, 0], loss="squared", l2=0)
    np.testing.assert_allclose(exported(model)(X=X), model.predict(X), atol=1e-4)
    model = train(X, X[:, 0], loss="squared", l2=1e15)
    np.testing.assert_allclose(exported(model)(X=X.astype("f4")), model.predict(X), rtol=1e-6)


@pytest.mark.filterwarnings("ignore:ignored")
def test_named_onnx_inputs_are_read_as_python_reads_them():
    table = pd.DataFrame({"c": ["Oslo", "New York", None, "Köln"], "f": [1e-5, 2, 1e20, 2]})
    model = train(table.assign(y=[1, 5, 9, 2]), categorical=["f"], cross=[("c", "f")], **EXACT)
    scores = exported(model, "--named-inputs")
    for words in (
        ["Oslo ", "  New York   ", " ", "Ko\u0308ln\t"],
        ["", "NA", "New  York", "Oslo"],
        [" "] * 4,
    ):
        expected = model.predict(table.assign(c=words))
        np.testing.assert_allclose(
            scores(c=np.array(words), f=table.f.astype(str).to_numpy()), expected
        )


def table_of_three():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"c": random.choice([1, 2], 200), "noise": random.normal(size=200)})
    return table.assign(x=random.normal(size=200)), 5.0 * table.c


@pytest.mark.parametrize(
    "given",
    [{"categorical": ["c"]}, {"categorical": ["c"], "base_levels": True}, {"features": ["x", "c"]}],
)
def test_a_selector_picks_the_tables_own_column_and_an_array_is_refused(given):
    table, y = table_of_three()
    selector = SelectFromModel(ScopeRegressor(l2=1e-3, **given), max_features=1).fit(table, y)
    assert selector.get_feature_names_out().tolist() == ["c"]
    fitted = selector.estimator_
    assert len(fitted.coef_) == len(fitted.model_.feature_names)
    with pytest.raises(InputError, match="needs a table or records"):
        fitted.predict(table.to_numpy())
    if "base_levels" in given:
        with pytest.raises(InputError, match="Give the table itself"):
            fitted.model_.predict(table.to_numpy())


def test_groups_go_to_the_splitter_under_metadata_routing():
    X, y = generate()
    groups, estimator = np.arange(len(y)) % 10, ScopeClassifier(l2=0.01)
    expected = cross_val_score(estimator, X, y, groups=groups, cv=GroupKFold(3))
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_val_score(estimator, X, y, params={"groups": groups}, cv=GroupKFold(3))
    assert np.array_equal(found, expected)


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
@pytest.mark.parametrize(
    "given",
    [{"C": 1, "class_weight": {0: 1, 1: 3, 2: 5}}, {"C": np.inf}, {"C": 0.5, "l1_ratio": 0.3}],
)
def test_parameters_mean_what_they_do_in_scikit_learn(given):
    X, y = generate(columns=5)
    more = ELASTIC_NET if "l1_ratio" in given else {}
    theirs = LogisticRegression(solver="saga", tol=1e-10, max_iter=10**4, **given, **more).fit(X, y)
    np.testing.assert_allclose(
        ScopeClassifier(tol=1e-12, **given).fit(X, y).coef_, theirs.coef_, atol=1e-4
    )


def test_a_class_weight_that_may_be_a_slip_is_still_refused():
    with pytest.raises(InputError, match="names 2, but the classes are 0, 1"):
        ScopeClassifier(class_weight={1: 3, 2: 5}).fit(*generate())


def test_class_weights_beyond_two_classes_are_linear_svcs_weights_of_rows():
    """As docs/models.md says, which explains how `LinearSVC`'s own class weights differ."""
    X, y = generate(classes=3)
    weights = {0: 1, 1: 4, 2: 0.5}
    ours = ScopeClassifier(
        "squared-hinge", C=1, class_weight=weights, fit_intercept=False, tol=1e-12
    )
    theirs = LinearSVC(fit_intercept=False, dual=False, tol=1e-10)
    expected = [theirs.fit(X, y == k, list(map(weights.get, y))).coef_[0] for k in range(3)]
    np.testing.assert_allclose(ours.fit(X, y).coef_, expected, atol=1e-4)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGUSR1])
def test_ctrl_c_pauses_and_is_a_keyboard_interrupt(number):
    def send():
        while not (os.path.exists("log") and '"round"' in Path("log").read_text()):
            time.sleep(0.01)
        os.kill(os.getpid(), number)

    threading.Thread(target=send, daemon=True).start()
    with pytest.raises(Paused) as caught:
        train(*generate(), l2=1e-3, tol=0, max_rounds=10**9, checkpoint="kept", log="log")
    assert isinstance(caught.value, KeyboardInterrupt) == (number == signal.SIGINT)
    assert os.path.exists("kept")


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_ranks_on_one_host_listen_on_loopback_alone():
    with listening_addresses() as found:
        ScopeClassifier(n_workers=2, l2=1e-3).fit(*generate())
    assert found and all(address.is_loopback for address in found)


@pytest.mark.parametrize("listed", ["7 5:00", "8 0:00 / 7 5:00", ""])
def test_a_stale_end_of_a_slurm_job_is_not_believed(listed, monkeypatch):
    Path(write("squeue", f"#!/bin/sh / cat {os.path.abspath(write('listed', listed))}")).chmod(
        0o755
    )
    stale = {"SLURM_JOB_ID": "7", "SLURM_JOB_END_TIME": "1000", "SLURM_ARRAY_JOB_ID": "8"}
    for name, value in (stale | {"PATH": f"{os.getcwd()}:{os.environ['PATH']}"}).items():
        monkeypatch.setenv(name, value)
    words = "train", write_hdf5("in.h5", *generate()), "--out", "m.h5"
    scope(*words)
    write("listed", "7 0:00")
    assert "Slurm job's end" in scope(*words, code=75).stderr


@pytest.mark.parametrize(
    ("line", "files"),
    [
        ("0::/job", {"job/memory.max": "1000", "job/memory.stat": "anon 100 / shmem 200"}),
        (
            "0::/job",
            {"job/memory.max": "max", "job/memory.high": "800", "job/memory.stat": "anon 100"},
        ),
        (
            "4:memory:/job",
            {
                "memory/job/memory.limit_in_bytes": "1000",
                "memory/job/memory.stat": "total_rss 1 / total_shmem 299",
            },
        ),
    ],
)
def test_a_control_groups_shared_memory_and_soft_limit_count(line, files, monkeypatch):
    in_groups(line, files, monkeypatch)
    assert memory.available().on_host == 700


@pytest.mark.parametrize("folder", ["cpu,cpuacct", "cpuacct,cpu", "cpu"])
def test_a_quota_is_found_under_any_name_of_its_controllers(folder, monkeypatch):
    files = {f"{folder}/job/cpu.cfs_quota_us": "250", f"{folder}/job/cpu.cfs_period_us": "100"}
    in_groups("3:cpuacct,cpu:/job", files, monkeypatch)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)), raising=False)
    assert cores.usable() == 3


def in_groups(line, files, monkeypatch):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        write(name, text)
    monkeypatch.setattr(cgroups, "_ROOT", Path.cwd())
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", write(Path("own"), line))


@pytest.mark.parametrize(("columns", "density"), [(150, 1), (2500, 0.01)])
def test_the_hinge_has_the_same_bits_from_six_threads_at_once(columns, density):
    X, y = generate(rows=1500, columns=columns, density=density)
    with ThreadPoolExecutor(6) as pool:
        models = list(pool.map(lambda _: train(X, y, loss="hinge", l2=1e-3), range(6)))
    alone = train(X, y, loss="hinge", l2=1e-3)
    assert all(np.array_equal(model.coef, alone.coef) for model in models)
