"""`predict` and `evaluate`."""

import csv
import json

import numpy as np
import pytest
from sklearn import metrics as theirs

import scope_mpi
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions
from scope_mpi._model.judging import metrics, ranking
from tests.support import generate, refused, scope, team_of, write, write_hdf5, write_libsvm


def predicted(*arguments, **keywords):
    result = scope("predict", *arguments, "--out", "out.csv", **keywords)
    with open("out.csv", newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file)), result.stderr


def scores(*arguments):
    return [float(row["score"]) for row in predicted(*arguments)[0]]


def trained(text, *options):
    scope("train", write("train.svm", text), "--out", "m.h5", *options)
    return scope_mpi.load_model("m.h5")


def test_one_row_out_for_each_row_in_in_order():
    X, y = generate(density=0.1)
    model = scope_mpi.train(X, 2 * y - 1)
    model.save("m.h5")
    offset = np.arange(300) / 300
    rows, _ = predicted("m.h5", write_hdf5("no-labels.h5", X, offset=offset), ranks=4)
    expected = X @ model.coef[0] + model.intercept + offset
    assert list(rows[0]) == ["prediction", "score", "probability"]
    assert [row["prediction"] for row in rows] == ["1" if s > 0 else "-1" for s in expected]
    np.testing.assert_allclose([float(row["score"]) for row in rows], expected, atol=1e-12)
    np.testing.assert_allclose(
        [float(row["probability"]) for row in rows], 1 / (1 + np.exp(-expected))
    )


def test_labels_stay_text_in_a_spreadsheet():
    X = np.array([[-1.0], [1.0]])
    scope_mpi.train(X, ["=cmd()", 'a,"b"\nc']).save("m.h5")
    rows, _ = predicted("m.h5", write_hdf5("in.h5", X))
    assert [row["prediction"] for row in rows] == ["'=cmd()", 'a,"b"\nc']


def test_the_models_index_base_is_used():
    model = trained("1 0:2 3:1 / 0 1:1")
    assert scores("m.h5", write("test.svm", "1 3:1")) == pytest.approx(
        model.coef[:, 3] + model.intercept
    )


def test_a_test_file_sharded_by_itself_is_never_shifted():
    model = trained("1 0:2 3:1 / 0 1:1")
    scope("shard", write("test.svm", "1 3:1"), "--out", "alone")
    assert "--like" in refused("predict", "m.h5", "alone", "--out", "out.csv")
    scope("shard", "train.svm", "--out", "shards")
    for like in ("m.h5", "shards"):
        scope("shard", "test.svm", "--out", "alike", "--like", like)
        assert scores("m.h5", "alike") == pytest.approx(model.coef[:, 3] + model.intercept)


def test_a_model_from_arrays_does_not_guess_the_base_of_text():
    model = scope_mpi.train(np.eye(3), [1.0, 2.0, 4.0], loss="squared")
    model.save("m.h5")
    expected = model.coef[0] + model.intercept
    assert "--index-base" in refused("predict", "m.h5", write("t.svm", "1 1:1"), "--out", "out.csv")
    assert scores("m.h5", "t.svm", "--index-base", 0) == pytest.approx(expected[1:2])
    assert scores("m.h5", write("last.svm", "1 3:1")) == pytest.approx(expected[2:])


def test_unseen_columns_are_ignored_and_counted():
    model = trained("1 2:1 6:1 / 0 1:1")
    rows, err = predicted("m.h5", write("test.svm", "0 2:1 / 0 9:1 2000000000:1"))
    expected = [model.coef[0, 1] + model.intercept[0], model.intercept[0]]
    assert [float(row["score"]) for row in rows] == pytest.approx(expected)
    assert "ignored 2 value(s)" in err


def test_a_hashed_model_hashes_its_input():
    trained("1 9000000000000000001:1 / 0 5:1", "--hash-bits", 10)
    assert [row["prediction"] for row in predicted("m.h5", "train.svm")[0]] == ["1", "0"]
    scope("shard", write("test.svm", "0 5:1"), "--out", "plain")
    assert "--hash-bits 10" in refused("evaluate", "m.h5", "plain")


def test_roc_auc_is_global():
    trained("0 1:-1 / 1 1:1")
    data = write("test.svm", "0 1:.1 / 1 1:.2 / 0 1:.8 / 1 1:.9")
    found = json.loads(scope("evaluate", "m.h5", data, "--json", ranks=3).stdout)
    assert (found["rows"], found["roc_auc"]) == (4, 0.75)


def evaluated(model, X, y, weight, workers):
    team = team_of(workers, X, y, weight)
    return metrics.Judge(team, loader.from_memory(team, ReadOptions()), model._fitted).measured(
        None
    )


@pytest.mark.parametrize("workers", [1, [0, 5, 5, 200, 300]])
@pytest.mark.parametrize("weighted", [False, True])
def test_metrics_match_scikit_learn(workers, weighted, monkeypatch):
    monkeypatch.setattr(ranking, "_RANGE", 16)
    weight = np.random.default_rng(0).integers(0, 4, 300) / 3 if weighted else None
    X, y = generate(columns=3)
    X = np.round(X * 2)  # many ties
    model = scope_mpi.train(X, y)
    p, w = model.predict_proba(X)[:, 1], {"sample_weight": weight}
    assert evaluated(model, X, y, weight, workers) == pytest.approx(
        {
            "rows": 300,
            "accuracy": theirs.accuracy_score(y, p > 0.5, **w),
            "log_loss": theirs.log_loss(y, p, **w),
            "roc_auc": theirs.roc_auc_score(y, p, **w),
            "gini": 2 * theirs.roc_auc_score(y, p, **w) - 1,
            "average_precision": theirs.average_precision_score(y, p, **w),
            "mean_prediction": np.average(p, weights=weight),
            "mean_label": np.average(y, weights=weight),
        }
    )
    X, y = generate(loss="squared")
    model = scope_mpi.train(X, y, loss="squared")
    p = model.predict(X)
    assert evaluated(model, X, y, weight, workers) == pytest.approx(
        {
            "rows": 300,
            "rmse": theirs.root_mean_squared_error(y, p, **w),
            "mae": theirs.mean_absolute_error(y, p, **w),
            "r2": theirs.r2_score(y, p, **w),
            "deviance": theirs.mean_tweedie_deviance(y, p, power=0, **w),
            "gini": np.nan,  # some labels are below 0
            "mean_prediction": np.average(p, weights=weight),
            "mean_label": np.average(y, weights=weight),
        },
        nan_ok=True,
    )


def test_undefined_metrics_are_null_and_unknown_labels_are_refused():
    trained("-1 1:-1 / 1 1:1")
    assert (
        json.loads(scope("evaluate", "m.h5", write("one.svm", "1 1:1"), "--json").stdout)["roc_auc"]
        is None
    )
    assert "t.svm, line 2: the label 0" in refused(
        "evaluate", "m.h5", write("t.svm", "1 1:1 / 0 1:1")
    )


def test_a_line_is_recovered_exactly_through_the_file():
    x = np.arange(10.0)
    data = write_libsvm("line.svm", x[:, None], 7 + 2 * x)
    scope("train", data, "--out", "m.h5", "--loss", "squared", "--l2", 0, ranks=3)
    model = scope_mpi.load_model("m.h5")
    assert (model.intercept[0], model.coef[0, 0]) == pytest.approx((7, 2), abs=1e-9)
    assert list(predicted("m.h5", data)[0][0]) == ["prediction", "score"]
