"""Each export, loaded by the real tool. Spark's is in test_spark.py."""

import csv
import shutil
import subprocess

import numpy as np
import onnx
import onnxruntime
import pytest

import scope_mpi
from tests.support import (
    EXPORTED,
    LOG_LINKS,
    exportable,
    generate,
    need,
    refused,
    scope,
    write,
    write_libsvm,
)


@pytest.mark.parametrize(("loss", "labels"), [x for x in EXPORTED if x[0] not in LOG_LINKS])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_liblinear(loss, labels, fit_intercept):
    tool = need(shutil.which("liblinear-predict"), "LIBLINEAR: apt-get install liblinear-tools")
    X, y, model = exportable(loss, labels, fit_intercept=fit_intercept)
    err = scope("export", "m.h5", "--to", "liblinear", "--out", "model").stderr
    has_probabilities = loss == "logistic" and len(labels) == 2
    assert ("not softmax" in err) == (loss == "logistic" and not has_probabilities)
    options = ["-b", "1"] * has_probabilities
    subprocess.run([tool, "-q", *options, write_libsvm("in.svm", X, y), "model", "out"], check=True)
    found = np.loadtxt("out", skiprows=int(has_probabilities), ndmin=2)
    np.testing.assert_allclose(found[:, 0], model.predict(X), rtol=1e-9)
    if has_probabilities:
        np.testing.assert_allclose(found[:, 1], model.predict_proba(X)[:, 1], rtol=1e-5)


@pytest.mark.parametrize(("loss", "labels"), [*EXPORTED, ("logistic", ["no", "yes"])])
def test_onnx(loss, labels):
    X, _, model = exportable(loss, labels, normalize_rows=loss != "logistic")
    X = np.vstack([X, np.zeros(X.shape[1])]).astype(np.float32)
    assert scope("export", "m.h5", "--to", "onnx", "--out", "m.onnx").stderr == ""
    onnx.checker.check_model("m.onnx", full_check=True)
    prediction, score, *shares = onnxruntime.InferenceSession("m.onnx").run(None, {"X": X})
    expected = model.predict(X).tolist()
    assert prediction.tolist() == (expected if labels else pytest.approx(expected))
    np.testing.assert_allclose(score.squeeze(), model.decision_function(X), atol=1e-12)
    assert len(shares) == (loss == "logistic")
    if shares:
        np.testing.assert_allclose(shares[0], model.predict_proba(X), atol=1e-12)


def test_csv_has_the_inputs_indices_and_keeps_labels_as_text():
    scope("train", write("in.svm", "=a 1:1 / b 3:1 / c 2:1"), "--out", "m.h5")
    scope("export", "m.h5", "--to", "csv", "--out", "m.csv")
    with open("m.csv") as file:
        header, *rows = csv.reader(file)
    assert header == ["feature", "coefficient_=a", "coefficient_b", "coefficient_c"]
    assert [row[0] for row in rows] == ["(intercept)", "1", "2", "3"]
    model = scope_mpi.load_model("m.h5")
    assert np.array_equal(
        np.array(rows)[:, 1:].astype(float), np.vstack([model.intercept, model.coef.T])
    )


@pytest.mark.parametrize(
    ("to", "loss", "labels", "settings", "cause"),
    [
        ("liblinear", "poisson", [], {}, "no poisson"),
        ("liblinear", "logistic", ["no", "yes"], {}, "32-bit integers"),
        ("liblinear", "logistic", [0, 2**40], {}, "32-bit integers"),
        ("liblinear", "hinge", [0, 1], {"normalize_rows": True}, "normalise"),
        ("spark", "hinge", [0, 1], {"normalize_rows": True}, "normalise"),
    ],
)
def test_what_a_format_cannot_express_is_refused(to, loss, labels, settings, cause, tmp_path):
    exportable(loss, labels, **settings)
    assert cause in refused("export", "m.h5", "--to", to, "--out", "out")
    assert [path.name for path in tmp_path.iterdir()] == ["m.h5"]


def test_what_an_export_leaves_out_is_warned_of():
    X, y = generate()
    scope_mpi.train(X, y, offset=X[:, 0], l2=[1, 0.1]).save("m.h5")
    err = scope("export", "m.h5", "--to", "csv", "--out", "out").stderr
    assert "offsets" in err and "path" in err
    for options, note in ((["--hash-bits", 4], "hashing"), ([], "add 1")):
        scope("train", write("in.svm", "1 0:1 / 0 2:1"), "--out", "m.h5", *options)
        assert note in scope("export", "m.h5", "--to", "liblinear", "--out", "out").stderr


def test_an_export_replaces_nothing_but_an_earlier_one(tmp_path):
    exportable("logistic", [0, 1])
    for _ in range(2):
        scope("export", "m.h5", "--to", "spark", "--out", "folder")
    (tmp_path / "mine" / "data").mkdir(parents=True)
    assert "no earlier export" in refused("export", "m.h5", "--to", "spark", "--out", "mine")
    assert "holds the input" in refused("export", "m.h5", "--to", "spark", "--out", tmp_path)
    assert "also an input" in refused("export", "m.h5", "--to", "csv", "--out", "m.h5")
