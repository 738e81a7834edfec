"""Rows with several labels or targets. Each output must be the model that it would be alone."""

import json
from contextlib import nullcontext

import numpy as np
import onnxruntime
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import metrics
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.multiclass import OneVsRestClassifier

import scope_mpi
from scope_mpi.sklearn import ScopeClassifier, ScopeRegressor
from tests.exact import Exact
from tests.support import generate, read_log, refused, scope, simulate, write, write_hdf5

ROWS, COLUMNS = 240, 6
TIGHT = {"l2": 1e-2, "tol": 1e-12}


def several(outputs=9, loss="logistic", density=1.0, rows=ROWS):
    X, random = generate(0, rows, COLUMNS, density)[0], np.random.default_rng(1)
    margins = X @ random.standard_normal((COLUMNS, outputs))
    if loss in ("logistic", "hinge", "squared-hinge"):
        return X, 1 * (3 * margins - 1 + random.logistic(size=margins.shape) > 0)
    if loss == "poisson":
        return X, random.poisson(np.exp(margins / 2)).astype(float)
    if loss in ("gamma", "tweedie"):
        return X, np.exp(margins / 2) * random.gamma(2, 1, margins.shape)
    return X, (margins + random.standard_t(3, margins.shape)) * 10.0 ** (np.arange(outputs) % 4)


def check(model, X, Y, rel=2e-6, **given):
    assert model.status == "converged" and model.coef.shape == (Y.shape[1], COLUMNS)
    best = 0.0
    for k, y in enumerate(Y.T):
        exact = Exact(X, y, **given)
        alone = type(
            "", (), {"coef": model.coef[k : k + 1], "intercept": model.intercept[k : k + 1]}
        )
        best += (own := exact.optimum())
        assert exact.of(alone) == pytest.approx(own, rel=rel)
    assert model.objective == pytest.approx(best, rel=rel)
    assert model.objective - model.gap <= best * (1 + 1e-11)


@pytest.mark.parametrize("density", [1.0, 0.5])
@pytest.mark.parametrize("loss", ["logistic", "squared-hinge", "squared", "poisson", "gamma"])
def test_outputs_are_solved_together(loss, density):
    (X, Y), weight = several(9, loss, density), 1.0 + np.arange(ROWS) % 3
    model, log = simulate(X, Y, [0, 0, 70, ROWS], weight, loss=loss, l2=1e-3)
    assert log.steps == {"together"}
    check(model, X, Y, loss=loss, l2=1e-3, weight=weight)


@pytest.mark.parametrize(
    "given",
    [
        {"loss": "logistic", "l2": 1e-3, "standardize": True},
        {"loss": "logistic", "l2": 1e-3, "fit_intercept": False},
        {"loss": "squared", "l2": 1e-3, "offset": np.sin(np.arange(ROWS))},
        {"loss": "huber", "l2": 1e-3, "huber_delta": 2.0},
        {"loss": "tweedie", "l2": 1e-3},
        {"loss": "logistic", "l1": 1e-2},
        {"loss": "hinge", "l2": 1e-2},
        {"loss": "squared", "l2": 1e-2, "lower": 0.0},
    ],
    ids=lambda given: "-".join([given["loss"], *list(given)[1:]]),
)
def test_every_option_holds_for_each_output(given):
    X, Y = several(8, given["loss"])
    X = X * [1, 10, 100, 1, 1, 0.1] + [0, 0, 0, 2000, 0, 0]
    check(scope_mpi.train(X, Y, **given), X, Y, **given)


def test_one_against_the_rest_is_solved_together():
    X, y = generate(rows=ROWS, columns=COLUMNS, density=0.5, classes=9)
    model, log = simulate(X, y, 2, loss="squared-hinge", l2=1e-3)
    assert log.steps == {"together"}
    check(model, X, 1 * (y[:, None] == np.arange(9)), loss="squared-hinge", l2=1e-3)


def test_a_label_that_no_row_has_is_never_predicted():
    X, Y = several()
    Y[:, 2], Y[:, 5] = 0, 1
    with pytest.warns(UserWarning):
        model = scope_mpi.train(X, Y, l2=1e-2)
    assert (model.predict(X)[:, [2, 5]] == [0, 1]).all() and np.isfinite(model.intercept).all()


NAMES = np.array(["Action", "Comedy", "Drama", "Film Noir", "Horror", "Sci-Fi", "War", "Western"])


def films():
    X, Y = several(len(NAMES))
    table = pd.DataFrame(X).add_prefix("x")
    return X, Y, table, [NAMES[row > 0].tolist() for row in Y]


def test_every_way_of_giving_labels_gives_one_model():
    X, Y, table, lists = films()
    peer = OneVsRestClassifier(LogisticRegression(C=100 / ROWS, tol=1e-10)).fit(X, Y)
    marked = table.join(pd.DataFrame(Y, columns=NAMES))
    models = [scope_mpi.train(X, y, **TIGHT) for y in (Y, Y > 0, sp.csr_matrix(Y), lists)]
    models.append(scope_mpi.train(X, list(map(set, lists)), **TIGHT))
    models.append(scope_mpi.train(X, [x[:1] + [f" {w}" for w in x] for x in lists], **TIGHT))
    models.append(scope_mpi.train(table, marked[NAMES], **TIGHT))
    models.append(scope_mpi.train(marked, label=NAMES.tolist(), **TIGHT))
    models.append(scope_mpi.train(table.assign(g=lists), multi_label="g", **TIGHT))
    table.assign(g=["|".join(x) for x in lists]).to_csv("bars.csv", index=False)
    table.assign(g=["; ".join(x[::-1]) for x in lists]).to_csv("spaced.csv", index=False)
    table.assign(g=lists).to_csv("written.csv", index=False)
    kinds = tuple, set, frozenset, lambda x: [*np.array(x), None]
    table.assign(g=[kinds[k % 4](x) for k, x in enumerate(lists)]).to_csv("kinds.csv", index=False)
    table.assign(g=lists).to_parquet("lists.parquet")
    marked.to_csv("columns.csv", index=False)
    dump_svmlight_file(X, Y, "in.svm", multilabel=True, zero_based=False)
    scope("shard", "bars.csv", "--multi-label", "g", "--out", "sets")
    scope("shard", "columns.csv", "--label", ",".join(NAMES), "--out", "matrix")
    for words in (
        *([name, "--multi-label", "g"] for name in ("bars.csv", "written.csv", "lists.parquet")),
        ["kinds.csv", "--multi-label", "g"],
        ["spaced.csv", "--multi-label", "g", "--separator", ";"],
        ["columns.csv", "--label", ",".join(NAMES)],
        *([name] for name in ("in.svm", write_hdf5("in.h5", X, Y), "sets", "matrix")),
    ):
        scope("train", *words, "--out", "m.h5", "--l2", 1e-2, "--tol", 1e-12)
        models.append(scope_mpi.load_model("m.h5"))
    for k, model in enumerate(models):
        assert model.outputs.tolist() in (NAMES.tolist(), list(range(len(NAMES)))), k
        rows = table if model.feature_names and model.feature_names[0] == "x0" else X
        np.testing.assert_allclose(model.predict_proba(rows), peer.predict_proba(X), atol=1e-5)
        assert (model.predict(rows) == peer.predict(X)).all()


@pytest.mark.parametrize("ranks", [None, 3])
def test_predictions_and_metrics_of_labels(ranks):
    X, Y, table, lists = films()
    table.assign(g=["|".join(x) for x in lists]).to_csv("in.csv", index=False)
    scope("train", "in.csv", "--multi-label", "g", "--out", "m.h5", "--l2", 1e-2, ranks=ranks)
    model = scope_mpi.load_model("m.h5")
    check(model, X, Y, l2=1e-2, loss="logistic")
    shares = 1 / (1 + np.exp(-(X @ model.coef.T + model.intercept)))
    decided, order = shares > 0.5, np.argsort(-shares, axis=1)[:, :2]
    assert (model.predict_top(table, 2)[0] == NAMES[order]).all()
    for name in ("out.csv", "out.parquet"):
        scope("predict", "m.h5", "in.csv", "--out", name, ranks=ranks)
    written, stored = pd.read_csv("out.csv", keep_default_na=False), pd.read_parquet("out.parquet")
    assert written.prediction.tolist() == ["|".join(NAMES[row]) for row in decided]
    assert list(map(list, stored.prediction)) == [NAMES[row].tolist() for row in decided]
    for each in (written, stored):
        assert each.filter(like="probability_").to_numpy() == pytest.approx(shares, rel=1e-5)
    found = json.loads(
        scope("evaluate", "m.h5", "in.csv", "--top", 2, "--json", ranks=ranks).stdout
    )
    expected = {
        "accuracy": metrics.accuracy_score(Y, decided),
        "micro_f1": metrics.f1_score(Y, decided, average="micro"),
        "macro_f1": metrics.f1_score(Y, decided, average="macro"),
        "precision_at_k": np.take_along_axis(Y, order, 1).mean(),
        "roc_auc": metrics.roc_auc_score(Y, shares),
        "average_precision": metrics.average_precision_score(Y, shares),
        "log_loss": metrics.log_loss(Y.ravel(), shares.ravel()),
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected, rel=1e-5)
    assert "Film Noir" in scope("evaluate", "m.h5", "in.csv").stdout
    assert "Film Noir" in scope("coefficients", "m.h5", "--top", 1).stdout
    assert "several labels" in scope("inspect", "in.csv", "--multi-label", "g").stdout


def test_predictions_and_metrics_of_targets():
    X, Y = several(3, "squared")
    table = pd.DataFrame(np.c_[X, Y], columns=[*"uvwxyz", *"abc"])
    table.to_csv("in.csv", index=False)
    scope("train", "in.csv", "--label", "a,b,c", "--out", "m.h5", "--loss", "squared", "--l2", 0.1)
    predicted = Ridge(0.1 * ROWS).fit(X, Y).predict(X)
    scope("predict", "m.h5", "in.csv", "--out", "out.csv")
    written = pd.read_csv("out.csv")[[f"prediction_{name}" for name in "abc"]].to_numpy()
    model = scope_mpi.load_model("m.h5")
    for each in (written, model.predict(table), model.predict(table.to_dict("records"))):
        np.testing.assert_allclose(each, predicted, rtol=1e-4, atol=1e-4)
    found = json.loads(scope("evaluate", "m.h5", "in.csv", "--json").stdout)
    assert found["r2"] == pytest.approx(metrics.r2_score(Y, predicted), rel=1e-5)
    assert found["rmse"] == pytest.approx(metrics.root_mean_squared_error(Y, predicted), rel=1e-5)
    assert found["mae_by_output"]["b"] == pytest.approx(abs(Y - predicted)[:, 1].mean(), rel=1e-5)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_onnx_gives_what_the_model_does(loss):
    X, Y = several(3, loss)
    (model := scope_mpi.train(X, Y, loss=loss, l2=1e-2)).save("m.h5")
    scope("export", "m.h5", "--to", "onnx", "--out", "m.onnx")
    session = onnxruntime.InferenceSession("m.onnx")
    kind = np.float32 if "float)" in session.get_inputs()[0].type else float
    found = session.run(None, {session.get_inputs()[0].name: X.astype(kind)})
    expected = [model.predict(X), model.decision_function(X)]
    expected += [model.predict_proba(X)] if loss == "logistic" else []
    np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_the_default_penalty_is_near_the_best_on_new_rows(loss):
    X, Y = several(9, loss, rows=4000)
    Y = Y / Y.std(axis=0) if loss == "squared" else Y

    def new_loss(**given):
        scores = scope_mpi.train(X[:150], Y[:150], loss=loss, **given).decision_function(X[150:])
        if loss == "squared":
            return ((scores - Y[150:]) ** 2).mean()
        return np.logaddexp(0, (1 - 2 * Y[150:]) * scores).mean()

    assert new_loss() < 1.02 * min(new_loss(l2=l2) for l2 in np.geomspace(1e-5, 1, 11))


@pytest.mark.filterwarnings("ignore:the (strongest|weakest|held-out)")
def test_a_path_with_folds_resumes_and_serves_as_a_start_and_a_prior():
    X, Y = several()
    given = {"l2": [1e-1, 1e-2, 1e-3], "cv": 3, "tol": 1e-10}
    whole = scope_mpi.train(X, Y, **given)
    with pytest.warns(UserWarning, match="max_rounds"):
        scope_mpi.train(X, Y, checkpoint="kept", max_rounds=1, **given)
    resumed = scope_mpi.train(X, Y, checkpoint="kept", log="log", **given)
    assert read_log("log")[0]["resumed"] and resumed.l2 == whole.l2
    assert resumed.held_out_loss == pytest.approx(whole.held_out_loss, rel=1e-4)
    for each in resumed.path:
        check(each, X, Y, l2=each.l2, loss="logistic")
    assert scope_mpi.train(X, Y, l2=whole.l2, init=whole).rounds <= 1
    np.testing.assert_allclose(
        scope_mpi.train(X, Y, l2=1e6, prior=whole).coef, whole.coef, atol=1e-5
    )


@pytest.mark.parametrize("n_workers", [1, 2])
def test_the_estimators_take_a_matrix(n_workers):
    X, Y = several(9, "squared")
    ours = ScopeRegressor(l2=0.1, tol=1e-12, n_workers=n_workers).fit(X, Y)
    peer = Ridge(0.1 * ROWS).fit(X, Y)
    np.testing.assert_allclose(ours.coef_, peer.coef_, rtol=1e-4, atol=1e-6)
    assert ours.intercept_ == pytest.approx(peer.intercept_, rel=1e-4)
    assert ours.score(X, Y) == pytest.approx(peer.score(X, Y))
    X, Y = several()
    ours = ScopeClassifier(C=1, tol=1e-12, n_workers=n_workers).fit(X, sp.csr_matrix(Y))
    peer = OneVsRestClassifier(LogisticRegression(tol=1e-10)).fit(X, Y)
    np.testing.assert_allclose(ours.predict_proba(X), peer.predict_proba(X), atol=1e-5)
    assert (ours.fit(X, 2 * Y - 1).predict(X) == 2 * peer.predict(X) - 1).all()


@pytest.mark.parametrize("ranks", [None, 3])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_files_match_their_outputs_by_name(loss, ranks):
    X, Y = several(3, loss)
    table = pd.DataFrame(X).add_prefix("x").join(pd.DataFrame(Y, columns=[*"abc"]))
    table.to_csv("in.csv", index=False)
    table.rename(columns=dict(zip("abc", "pqr", strict=True))).to_csv("renamed.csv", index=False)
    scope("shard", "in.csv", "--label", "a,b,c", "--out", "abc")
    scope("shard", "in.csv", "--label", "b,c,a", "--out", "bca")
    scope("shard", "in.csv", "--label", "c,a,b", "--like", "abc", "--out", "cab")
    scope("shard", "renamed.csv", "--label", "p,q,r", "--out", "pqr")
    scope("shard", "abc", "bca", "--out", "both")
    options = "--out", "m.h5", "--loss", loss, "--l2", 1e-2, "--tol", 1e-12
    scope("train", "both", "cab", "bca", *options, ranks=ranks)
    model = scope_mpi.load_model("m.h5")
    assert model.outputs.tolist() == [*"abc"]
    check(model, X, Y, loss=loss, l2=1e-2)
    scores = X @ model.coef.T + model.intercept
    key, right = "accuracy", metrics.accuracy_score(Y > 0, scores > 0)
    if loss == "squared":
        key, right = "mae", metrics.mean_absolute_error(Y, scores)
    for words in ("bca", "cab abc", "in.csv --label c,b,a", "renamed.csv --label p,q,r"):
        found = json.loads(scope("evaluate", "m.h5", *words.split(), "--json", ranks=ranks).stdout)
        assert found[key] == pytest.approx(right, rel=1e-5), words
    assert "'p', 'q', 'r', but the model has 'a'" in refused("evaluate", "m.h5", "pqr")
    assert "has the labels or targets 'p'" in refused("train", "abc", "pqr", *options)


@pytest.mark.parametrize("as_lists", [False, True])
def test_validation_rows_match_their_labels_by_name_or_else_by_order(as_lists):
    X, Y, _, lists = films()
    frame = pd.DataFrame(Y, columns=NAMES)

    def trained(held):
        return scope_mpi.train(X, lists if as_lists else frame, l2=[1, 0.1], validation=(X, held))

    for held in (frame[NAMES[::-1]], lists, Y, sp.csr_matrix(Y)):
        model = trained(held)
        right = metrics.log_loss(Y.ravel(), model.predict_proba(X).ravel()) * len(NAMES)
        assert model.held_out_loss == pytest.approx(right)
    for held, cause in (
        (frame.add_prefix("no "), "but the model has 'Action'"),
        (sp.csr_matrix(Y[:, :2]), "has 2 label"),
        (Y[:, 0], "none of the model's labels"),
    ):
        with pytest.raises(scope_mpi.InputError, match=cause):
            trained(held)


@pytest.mark.parametrize(
    ("labels", "are_sets"),
    [
        (["Action", "Comedy", "Action|Comedy"], True),
        (["Action", "Comedy", "Action, Comedy"], True),
        ([f"t{k}|t{3 * k + 1}|t{3 * k + 2}" for k in range(40)], True),
        (["Toys|Cars", "Toys|Other", "Books|Art", "Books|Other", "Other"], False),
        (["Paris, France", "Nice, France", "Paris, Texas", "France"], False),
    ],
)
def test_few_sets_are_told_from_a_hierarchy(labels, are_sets):
    with pytest.raises(scope_mpi.InputError, match="multi_label") if are_sets else nullcontext():
        model = scope_mpi.train(several()[0], np.resize(labels, ROWS), l2=1)
        assert model.classes.tolist() == sorted(labels)


def test_sets_of_labels_do_not_become_classes_unremarked():
    _, _, table, lists = films()
    for cells in (["|".join(x) or "War" for x in lists], [str(x) for x in lists]):
        table.assign(y=cells).to_csv("in.csv", index=False)
        assert "--multi-label" in refused("train", "in.csv", "--out", "m.h5")
        named = scope("train", "in.csv", "--out", "m.h5", "--loss", "logistic", "--l2", 0.1)
        assert "--multi-label" in named.stderr


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("x,a,b / 1,0,2 / 2,1,0", "--label a,b --loss logistic", "2"),
        ("x,a,b / 1,0,1 / 2,1,", "--label a,b", "line 3"),
        ("x,a,b / 1,0,1 / 2,1,0", "--label a,c", "'c'"),
        ("x,a,b / 1,0,1 / 2,1,0", "--label a,b --class-weight balanced", "several labels"),
        ("x,g / 1,p|q / 2,q", "--multi-label g --loss squared", "needs amounts"),
        ("x,g / 1,p|q / 2, / 3,q", "--label g", "--multi-label"),
        ("x,g / 1,p / 2,p", "--multi-label g", "two or more"),
        ("x,g / 1,War|q / 2,war", "--multi-label g", "one way"),
        ("x,g / 1,p|q / 2,q", "--multi-label g --label x", "--label"),
        ("x,g / 1,p|q / 2,q", "--multi-label g --separator ab", "--separator"),
    ],
)
def test_bad_input(text, options, cause):
    assert cause in refused("train", write("in.csv", text), "--out", "m.h5", *options.split())
