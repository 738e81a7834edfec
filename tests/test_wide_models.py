"""A model of far more columns than are in use. Nothing that it does costs by the declared width."""

import json
import pickle
import resource
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.preprocessing import normalize

import scope_mpi
from scope_mpi.sklearn import ScopeClassifier
from tests.support import Scattered, generate, read_log, refused, scope, write_hdf5

WIDTH = 2**31 - 2


def small_memory():
    resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))


@pytest.mark.parametrize("given", [{}, {"normalize_rows": True}, {"l1": 3e-3}], ids=str)
@pytest.mark.parametrize(("classes", "loss"), [(2, "logistic"), (3, "logistic"), (3, "hinge")])
def test_it_scores_as_its_coefficients_do(classes, loss, given):
    X, y = generate(columns=60, density=0.1, classes=classes)
    wide = Scattered(X, WIDTH)
    known = wide.X.copy()
    known.data[X.indices % 5 == 0] = 0
    known.eliminate_zeros()  # so that the new rows have columns that the model has never seen
    scope_mpi.train(known, y, loss=loss, l2=1e-2, **given).save("m.h5")
    assert Path("m.h5").stat().st_size < 30_000
    model = pickle.loads(pickle.dumps(scope_mpi.load_model("m.h5")))
    own = wide.narrow(model)
    expected = (normalize(X) if "normalize_rows" in given else X) @ own.coef.T + own.intercept
    assert own.coef.any() and not own.coef[:, ::5].any()
    np.testing.assert_allclose(model.decision_function(wide.X), expected.squeeze(), atol=1e-12)


def test_the_file_has_the_columns_in_use_and_their_coefficients():
    X, y = generate(density=0.3)
    wide = Scattered(X, 1 << 21)
    model = scope_mpi.train(wide.X, y, l2=[1e-1, 1e-2], tol=1e-12)
    model.save("m.h5")
    with h5py.File("m.h5") as file:
        assert file.attrs["whole_width"] == 1 << 21 and np.array_equal(file["columns"], wide.places)
        assert np.array_equal(file["coef"], model.coef[:, wide.places])
    for member in scope_mpi.load_model("m.h5").path:
        expected = scope_mpi.train(X, y, l2=member.l2, tol=1e-12).coef
        assert member.coef.shape == (1, 1 << 21) and np.count_nonzero(member.coef) == X.shape[1]
        np.testing.assert_allclose(member.coef[:, wide.places], expected, atol=1e-5)
    dense = wide.X[:2].toarray()
    np.testing.assert_allclose(model.predict_proba(dense), model.predict_proba(wide.X[:2]))


@pytest.mark.parametrize("damage", [lambda x: x[::-1], lambda x: x + (1 << 21), lambda x: x[1:]])
def test_columns_that_do_not_fit_are_refused(damage):
    X, y = generate(density=0.3)
    scope_mpi.train(Scattered(X, 1 << 21).X, y, l2=1e-2).save("m.h5")
    with h5py.File("m.h5", "r+") as file:
        columns = file.pop("columns")[()]
        file["columns"] = damage(columns)
    assert "damaged" in refused("coefficients", "m.h5")


def test_every_command_fits_a_small_memory():
    X, y = generate(density=0.3)
    wide, run = Scattered(X, WIDTH), lambda *words: scope(*words, preexec_fn=small_memory).stdout
    data = write_hdf5("in.h5", wide.X, y)
    run("train", data, "--out", "first.h5", "--l2", 1e-2, "--tol", 1e-12, "--threads", 2)
    again = (
        "--init",
        "first.h5",
        "--validation",
        write_hdf5("new.h5", wide.X[:50], y[:50]),
        "--log",
        "log",
    )
    run("train", data, "--out", "m.h5", "--l2", 1e-2, *again)
    plain, end = scope_mpi.train(X, y, l2=1e-2, tol=1e-12), read_log("log")[-1]
    largest = str(wide.places[np.abs(plain.coef).argmax()])
    assert end["rounds"] == 0 and end["coefficients"][0]["name"] == largest
    table = json.loads(run("coefficients", "m.h5", "--json"))["coefficients"]
    assert [row["name"] for row in table[1:]] == list(map(str, wide.places))
    run("predict", "m.h5", data, "--out", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv").score, plain.decision_function(X), atol=1e-5)
    run("export", "m.h5", "--to", "csv", "--non-zeros", "--out", "coef.csv")
    np.testing.assert_allclose(pd.read_csv("coef.csv").coefficient[1:], plain.coef[0], atol=1e-5)


def test_a_table_that_is_hashed_to_a_billion_columns():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"x": random.normal(size=400), "shop": random.choice(list("abcde"), 400)})
    table["y"] = (table.x + (table.shop == "a") + random.logistic(size=400) > 0) * 1
    table.to_csv("in.csv", index=False)
    words = "train", "in.csv", "--label", "y", "--hash-bits", 30, "--log", "log", "--out"
    scope(*words, "first.h5", preexec_fn=small_memory)
    scope(*words, "m.h5", "--init", "first.h5", preexec_fn=small_memory)
    model, plain = scope_mpi.load_model("m.h5"), scope_mpi.train(table, "y")
    np.testing.assert_allclose(model.predict_proba(table), plain.predict_proba(table), atol=2e-3)
    record = table.iloc[0].to_dict()
    np.testing.assert_allclose(model.predict_proba(record), model.predict_proba(table[:1]))
    assert sum(row["name"].startswith("hash ") for row in model.summary().rows) == 5


def test_an_estimator_makes_its_coefficients_only_when_asked():
    X, y = generate(density=0.3)
    wide = Scattered(X, 1 << 21)
    fitted = ScopeClassifier(l2=1e-2).fit(wide.X, y)
    assert np.array_equal(fitted.predict(wide.X), (wide.X @ fitted.coef_[0] > -fitted.intercept_))
    assert len(pickle.dumps(fitted)) < 20_000


def test_rows_with_no_known_column_are_refused():
    X, y = generate(density=0.3)
    model = scope_mpi.train(Scattered(X, WIDTH).X, y, l2=1e-2)
    with pytest.raises(scope_mpi.InputError, match="none of these rows has a column"):
        model.predict(sp.csr_matrix((X.data, X.indices, X.indptr), (len(y), WIDTH)))
