"""Softmax over many classes, and the best few of them."""

import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from scipy.special import log_softmax
from sklearn import metrics

import scope_mpi
from scope_mpi._base.memory import Room
from scope_mpi._comm import gauge
from tests.support import generate, long, refused, scope, simulate, write_hdf5


def classified(classes, rows=1500, columns=12, density=1.0, seed=0):
    X = generate(seed, rows, columns, density)[0]
    random = np.random.default_rng(seed + 1)
    scores = 3 * X @ random.standard_normal((columns, classes)) - np.log(np.arange(classes) + 3)
    y = (scores + random.gumbel(size=scores.shape)).argmax(axis=1)
    y[:classes] = np.arange(classes)
    return X, y


def objective(X, y, coef, intercept, l2=0.0, l1=0.0, weight=None):
    """And the gradients of its smooth part."""
    shares = (np.ones(len(y)) if weight is None else weight).astype(float)
    shares /= shares.sum()
    logs = log_softmax(X.astype(float) @ coef.T + intercept, axis=1)
    slopes = (np.exp(logs) - (y[:, None] == np.arange(len(coef)))) * shares[:, None]
    value = -shares @ logs[np.arange(len(y)), y] + l2 / 2 * (coef**2).sum() + l1 * abs(coef).sum()
    return value, slopes.T @ X + l2 * coef, slopes.sum(axis=0)


def optimum(X, y, l2=0.0, l1=0.0, weight=None):
    """By L-BFGS-B on centred columns, with each coefficient as a difference of two."""
    X = X.toarray() if sp.issparse(X) else X.astype(float)
    X, classes = X - X.mean(axis=0), y.max() + 1
    scale = 1 / np.sqrt(X.var(axis=0) + l2)

    def function(flat):
        up, down = flat[classes:].reshape(2, classes, -1) * scale
        value, slope, first = objective(X, y, up - down, flat[:classes], l2, 0, weight)
        slopes = np.array([l1 + slope, l1 - slope]) * scale
        return value + l1 * (up + down).sum(), np.append(first, slopes)

    bounds = [(None, None)] * classes + [(0, None)] * (2 * classes * X.shape[1])
    options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 5000}
    return minimize(function, np.zeros(len(bounds)), jac=True, bounds=bounds, options=options).fun


def check(model, X, y, rounds=(), **given):
    best = optimum(X, y, **given)
    assert model.status == "converged"
    reached = objective(X, y, model.coef, model.intercept, **given)[0]
    assert model.objective == pytest.approx(reached, rel=1e-9)
    assert reached == pytest.approx(best, rel=2e-6)
    assert all(each["objective"] - each["gap"] <= best * (1 + 1e-6) for each in rounds)
    assert model.objective - model.gap <= best * (1 + 1e-11)


KINDS = {
    "plain": lambda X: X,
    "float32": lambda X: X.astype(np.float32),
    "long rows": lambda X: (20 * X).astype(np.float32),
    "off centre": lambda X: (X + 1000 * np.arange(X.shape[1])).astype(np.float32),
    "mixed units": lambda X: X * 10.0 ** (np.arange(X.shape[1]) % 6 - 2),
    "sparse": lambda X: sp.csr_matrix(X * (abs(X) > 0.2)),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("penalty", [{"l2": 1e-3}, {"l1": 1e-3}], ids=["l2", "l1"])
def test_it_reaches_the_optimum(kind, penalty):
    X, y = classified(70, rows=700, columns=8)
    X, weight = KINDS[kind](X), 1.0 + np.arange(len(y)) % 3
    model, log = simulate(X, y, [0, 0, 200, len(y)], weight, **penalty)
    assert log.steps == {"sampled"}
    check(model, X, y, log.rounds, weight=weight, **penalty)


@pytest.mark.parametrize("density", [1.0, 0.4])
def test_ranks_with_threads_read_sorted_rows_from_disk(density):
    X, y = classified(70, rows=700, columns=8, density=density)
    X, y = X[order := y.argsort()], y[order]
    options = "--loss", "logistic", "--l2", 1e-3, "--threads", 2, "--memory-map", "always"
    scope("train", write_hdf5("in.h5", X, y), "--out", "m.h5", *options, ranks=3)
    check(scope_mpi.load_model("m.h5"), X, y, l2=1e-3)


def test_neither_training_nor_scoring_holds_a_score_for_each_row_and_class():
    rows, classes = 20_000, 5000
    y, random = np.arange(rows) % classes, np.random.default_rng(0)
    X = random.standard_normal((classes, 4))[y] + random.standard_normal((rows, 4))
    data = write_hdf5("in.h5", X, y)
    tracemalloc.start()
    try:
        scope("train", data, "--out", "m.h5", "--loss", "logistic", "--l2", 1e-3, "--threads", 1)
        scope("evaluate", "m.h5", data, "--top", 5, "--threads", 1)
        scope("predict", "m.h5", data, "--top", 2, "--out", "out.csv", "--threads", 1)
        (model := scope_mpi.load_model("m.h5")).predict(X, threads=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert model.status == "converged" and peak < 2 * rows * classes
    parts = [objective(X[k::10], y[k::10], model.coef, model.intercept, 1e-3) for k in range(10)]
    value, slope, _ = (np.mean(each, axis=0) for each in zip(*parts, strict=True))
    assert model.objective == pytest.approx(value) and (slope**2).sum() / 2e-3 < 1e-6 * value


def test_few_classes_keep_their_scores_and_evaluate_refuses_if_they_cannot(monkeypatch):
    data = write_hdf5("in.h5", *classified(12, rows=20_000))
    scope("train", data, "--out", "m.h5", "--l2", 1)
    room = Room("node", 5e6, 5e6, 2e10, 2e10)
    monkeypatch.setattr(gauge, "workers_rooms", lambda team: [room] * team.ranks)
    assert "memory: for 20,000 rows with 12 score(s) each" in refused("evaluate", "m.h5", data)


def test_more_classes_than_the_limit_are_refused():
    y = np.arange(200_002) // 2
    with pytest.raises(scope_mpi.InputError, match="than the limit, 100,000"):
        scope_mpi.train(np.ones((len(y), 1)), y, loss="logistic")


@pytest.mark.parametrize("given", [{}, {"l2": 0.1}, {"l1": 0.1}, {"l2": "auto"}])
@pytest.mark.parametrize("kind", ["softmax", "one against the rest", "labels"])
def test_a_model_of_a_terabyte_is_refused_before_it_is_made(kind, given):
    rows, count = np.arange(1 << 20) // 8, 60_000
    X, y = sp.csr_matrix((np.ones(len(rows)), (rows, np.arange(len(rows))))), rows[::8] % count
    y = sp.csr_matrix((np.ones(len(y)), (rows[::8], y))) if kind == "labels" else y
    with pytest.raises(scope_mpi.InputError, match="not enough memory: for 60,000 classes"):
        scope_mpi.train(X, y, loss="hinge" if "rest" in kind else "logistic", **given)


def test_over_a_thousand_classes_refuse_what_needs_every_score():
    y = np.arange(2002) // 2
    with pytest.raises(scope_mpi.InputError, match=r"1,001 classes.* no bounds"):
        scope_mpi.train(y[:, None] % 7, y, loss="logistic", l2=0.1, lower=0)


def test_the_default_penalty_is_near_the_best_on_new_rows():
    X, y = classified(70, rows=6000)

    def loss(**given):
        model = scope_mpi.train(X[:2000], y[:2000], loss="logistic", **given)
        return objective(X[2000:], y[2000:], model.coef, model.intercept)[0]

    assert loss() < 1.01 * min(loss(l2=l2) for l2 in np.geomspace(1e-5, 1e-2, 7))


@pytest.mark.parametrize(("classes", "ranks"), [(5, None), (70, None), long(70, 3)])
def test_the_best_few_classes_and_the_metrics(classes, ranks):
    X, y = classified(classes, rows=600)
    names, weight = np.array([f"c{k:02}" for k in range(classes)]), 1.0 + np.arange(600) % 2
    table = pd.DataFrame(X).add_prefix("x").assign(w=weight, y=names[y])
    table.to_csv("in.csv", index=False)
    scope("train", "in.csv", "--out", "m.h5", "--l2", 1e-3, "--weight", "w")
    model = scope_mpi.load_model("m.h5")
    shares = np.exp(log_softmax(X @ model.coef.T + model.intercept, axis=1))
    order = np.argsort(-shares, axis=1)[:, :3]
    best = np.take_along_axis(shares, order, 1)
    labels, found = model.predict_top(table, 3)
    assert (labels == names[order]).all() and found == pytest.approx(best, rel=1e-5)
    for name, read in (("out.csv", pd.read_csv), ("out.parquet", pd.read_parquet)):
        scope("predict", "m.h5", "in.csv", "--top", 3, "--out", name, ranks=ranks)
        written = read(name)
        assert (written.filter(like="label_").to_numpy() == labels).all()
        assert written.filter(like="probability_").to_numpy() == pytest.approx(best, rel=1e-5)
    out = scope("evaluate", "m.h5", "in.csv", "--top", 3, "--json", ranks=ranks).stdout
    given, marks = {"sample_weight": weight}, y[:, None] == np.arange(classes)
    expected = {
        "top_k_accuracy": metrics.top_k_accuracy_score(y, shares, k=3, **given),
        "accuracy": metrics.accuracy_score(y, order[:, 0], **given),
        "log_loss": metrics.log_loss(y, shares, **given),
        "roc_auc": metrics.roc_auc_score(marks, shares, **given),
        "average_precision": metrics.average_precision_score(marks, shares, **given),
    }
    assert {key: json.loads(out)[key] for key in expected} == pytest.approx(expected, rel=1e-5)


def test_the_largest_coefficients_of_each_class():
    X, y = classified(4)
    (model := scope_mpi.train(X, y, l2=1e-3)).save("m.h5")
    rows = json.loads(scope("coefficients", "m.h5", "--top", 2, "--json").stdout)["coefficients"]
    found = np.abs([x["coefficient"] for x in rows if "intercept" not in x["name"]]).reshape(4, 2)
    assert found == pytest.approx(np.sort(abs(model.coef))[:, :-3:-1])


@pytest.mark.parametrize(("loss", "top", "cause"), [("squared", 1, "has none"), ("hinge", 3, "2")])
def test_a_top_that_the_model_can_not_give(loss, top, cause):
    X, y = generate(loss=loss)
    scope("train", write_hdf5("in.h5", X, y), "--out", "m.h5", "--loss", loss, "--l2", 0.1)
    assert cause in refused("predict", "m.h5", "in.h5", "--top", top, "--out", "out.csv")
