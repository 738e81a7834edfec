"""Every loss and penalty against an independent solver."""

import csv
import json

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model, metrics, preprocessing, svm
from sklearn.datasets import load_diabetes, load_wine

import scope_mpi
from scope_mpi._kernels import kernels
from tests.conic import Conic
from tests.support import (
    ELASTIC_NET,
    generate,
    long,
    refused,
    scope,
    simulate,
    write,
    write_hdf5,
    write_libsvm,
)

MODELS = [
    *((loss, 2) for loss in ("logistic", "hinge", "squared-hinge", "squared", "huber", "poisson")),
    *((loss, 3) for loss in ("logistic", "hinge", "squared-hinge")),
]
LATER_MODELS = [("gamma", 2), ("tweedie", 2), ("quantile", 2)]  # apart, so that seeds keep theirs
PENALTIES = [{"l2": 3e-3}, {"l1": 4e-3}, {"l1": 2e-3, "l2": 2e-3}]


def assert_certified(model, log, conic):
    """The objective is the true one, no gap is below the true one, and no round goes up."""
    assert model.objective == pytest.approx(conic.of(model), rel=1e-10)
    optimum = conic.optimum()
    assert -1e-6 * optimum <= model.objective - optimum <= model.gap + 1e-13
    if log.rounds[0]["class"] is None:
        values, gaps = (np.array([r[key] for r in log.rounds]) for key in ("objective", "gap"))
        assert (values - optimum <= gaps + 1e-12 * optimum).all()
        assert (np.diff(values) <= 1e-12 * values[:-1]).all()


@pytest.mark.parametrize(("loss", "classes"), MODELS + LATER_MODELS)
@pytest.mark.parametrize("penalty", PENALTIES, ids=["l2", "l1", "both"])
@pytest.mark.parametrize(("columns", "density"), [(10, 1.0), long(135, 1.0), (200, 0.05)])
def test_on_workers_sorted_by_label(loss, classes, penalty, columns, density):
    X, y = generate(rows=240, columns=columns, density=density, loss=loss, classes=classes)
    order = np.argsort(y)
    # The hinge with L1 alone is a linear programme, where these rounds close the gap slowly.
    tol = 3e-2 if loss == "hinge" and "l2" not in penalty else 1e-4 if loss == "hinge" else 1e-7
    model, log = simulate(X[order], y[order], 3, loss=loss, tol=tol, **penalty)
    assert model.status == "converged"
    assert_certified(model, log, Conic(X, y, loss, **penalty))


@pytest.mark.parametrize("seed", range(54))
def test_the_gap_is_never_below_the_true_one(seed):
    random, (loss, classes) = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
    columns = int(random.choice([2, 25, 140]))
    X, y = generate(seed, int(random.choice([20, 120])), columns, loss=loss, classes=classes)
    X = (X + random.choice([0, 1]) * random.random(columns)) * 10 ** random.uniform(-1, 1, columns)
    X = sp.csr_matrix(X * (random.random(X.shape) < 0.2)) if random.random() < 0.5 else X
    settings = {
        "loss": loss,
        **{key: 10 ** random.uniform(-3, -1) for key in PENALTIES[seed // len(MODELS) % 3]},
        "fit_intercept": bool(random.random() < 0.7),
        "standardize": bool(random.random() < 0.3),
        "weight": np.exp(random.standard_normal(len(y))) if random.random() < 0.4 else None,
        "offset": random.standard_normal(len(y)) if random.random() < 0.3 else None,
        **({"huber_delta": 0.3} if loss == "huber" else {}),
    }
    model, log = simulate(X, y, int(random.choice([1, 4])), max_rounds=40, **settings)
    assert_certified(model, log, Conic(X, y, **settings))


@pytest.mark.parametrize("density", [1.0, 0.05])
@pytest.mark.parametrize("classes", [2, 4])
def test_l1_and_softmax_on_each_instruction_set(variant, density, classes):
    X, y = generate(rows=700, columns=150, density=density, classes=classes)
    model, _ = simulate(X.astype(np.float32), y, 2, l1=1e-3, l2=1e-3, tol=1e-10)
    assert model.status == "converged" and model.rounds < 30


def test_the_kernels_exp_and_log(variant):
    m = np.r_[np.linspace(-690, 690, 2001), np.linspace(-3, 3, 2001)]
    found = kernels.loss_values("logistic", 1, np.ones(len(m)), m[None])
    np.testing.assert_allclose(found, np.logaddexp(0, -m), rtol=1e-15)
    np.testing.assert_allclose(
        kernels.loss_values("poisson", 1, 0 * m, m[None]), np.exp(m), rtol=1e-15
    )
    y = np.exp(m / 3)
    found = kernels.loss_values("poisson", 1, y, m[None] / 3 + 2)
    np.testing.assert_allclose(found, y * (np.e**2 - 3), rtol=2e-13)


@pytest.mark.parametrize("columns", [30, 400])
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
def test_the_lassos_zeros_are_exact(columns, layout):
    X, y = generate(rows=600, columns=columns, loss="squared")
    theirs = linear_model.Lasso(alpha=0.1 / columns**0.5, tol=1e-14).fit(X, y).coef_
    model, _ = simulate(layout(X), y, 4, loss="squared", l1=0.1 / columns**0.5, tol=1e-10)
    assert 0 < np.count_nonzero(theirs) < columns
    np.testing.assert_array_equal(model.coef[0] != 0, theirs != 0)
    np.testing.assert_allclose(model.coef[0], theirs, atol=1e-6)


def scikit_learn_cases():
    """The table in docs/models.md."""
    n, tight = 300, {"tol": 1e-12, "max_iter": 100_000}
    yield linear_model.LogisticRegression(C=2, solver="newton-cg", **tight), {"C": 2}
    yield (
        linear_model.LogisticRegression(C=2, l1_ratio=0.3, solver="saga", **ELASTIC_NET, **tight),
        {"l1": 0.3 / (2 * n), "l2": 0.7 / (2 * n)},
    )
    for theirs in ("hinge", "squared_hinge"):
        ours = {"loss": theirs.replace("_", "-"), "C": 0.5, "fit_intercept": False}
        yield (
            svm.LinearSVC(
                C=0.5, loss=theirs, fit_intercept=False, tol=1e-8, max_iter=10**7, random_state=0
            ),
            ours,
        )
    yield linear_model.Ridge(alpha=3), {"loss": "squared", "l2": 3 / n}
    yield (
        linear_model.ElasticNet(alpha=0.02, l1_ratio=0.25, **tight),
        {"loss": "squared", "l1": 0.005, "l2": 0.015},
    )
    yield linear_model.PoissonRegressor(alpha=0.01, **tight), {"loss": "poisson", "l2": 0.01}
    for weights in ("balanced", {0: 3.0}):
        theirs = linear_model.LogisticRegression(class_weight=weights, solver="newton-cg", **tight)
        yield theirs, {"C": 1, "class_weight": weights}


@pytest.mark.parametrize(("theirs", "ours"), list(scikit_learn_cases()))
@pytest.mark.parametrize("classes", [2, 3])
def test_scikit_learns_parameters_map_as_documented(theirs, ours, classes):
    X, y = generate(loss=ours.get("loss", "logistic"), classes=classes)
    model = scope_mpi.train(X, y, tol=1e-11, **ours)
    np.testing.assert_allclose(model.coef, np.atleast_2d(theirs.fit(X, y).coef_), atol=2e-4)
    np.testing.assert_allclose(model.predict(X), theirs.predict(X), atol=1e-3)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("classes", [2, 3])
def test_scaling_is_that_of_scaled_input_and_is_applied_in_prediction(layout, method, classes):
    X, y = generate(columns=140, classes=classes)
    X = X * 10 ** np.linspace(-2, 2, 140) * (np.random.default_rng(1).random(X.shape) < 0.5)
    X[7] = 0
    scaled = preprocessing.StandardScaler(with_mean=False).fit_transform(preprocessing.normalize(X))
    shared = {"l2": 0.1, "method": method} | (
        {"tol": 0, "max_rounds": 3} if method == "paper" else {"tol": 1e-13}
    )
    scope_mpi.train(layout(X), y, normalize_rows=True, standardize=True, **shared).save("m.h5")
    expected = scope_mpi.train(scaled, y, **shared).decision_function(scaled)
    np.testing.assert_allclose(
        scope_mpi.load_model("m.h5").decision_function(layout(X)), expected, atol=1e-5
    )


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_standardising_a_constant_column_and_one_that_is_nearly_so(fit_intercept):
    X, y = generate(columns=3)
    constant = np.c_[X, np.full(300, 0.1)].astype(np.float32)
    model, log = simulate(constant, y, 3, l2=1e-4, standardize=True, fit_intercept=fit_intercept)
    assert_certified(
        model, log, Conic(constant, y, l2=1e-4, standardize=True, fit_intercept=fit_intercept)
    )
    late, _ = simulate(X + np.array([1e6, 0, 0]), y, 3, standardize=True, l2=1.0)
    np.testing.assert_allclose(
        late.coef, simulate(X, y, standardize=True, l2=1.0)[0].coef, atol=2e-3
    )


@pytest.mark.parametrize(("loss", "classes"), MODELS)
def test_one_row_of_weight_500_is_500_copies(loss, classes):
    X, y = generate(rows=100, columns=8, loss=loss, classes=classes)
    weight, copies = np.r_[500.0, np.ones(99)], np.r_[np.zeros(499, int), np.arange(100)]
    shared = {"loss": loss, "C": 0.1, "standardize": True, "tol": 1e-10}
    weighted, repeated = (
        scope_mpi.train(X, y, weight=weight, **shared),
        scope_mpi.train(X[copies], y[copies], **shared),
    )
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-3)


def test_a_huge_penalty_leaves_the_log_shares_of_the_classes():
    X, _ = generate(rows=1000)
    model = scope_mpi.train(X, np.repeat([5, 7, 9], [10, 190, 800]), l2=1e9)
    np.testing.assert_allclose(model.predict_proba(X[:1])[0], [0.01, 0.19, 0.8], atol=1e-8)


@pytest.mark.parametrize("loss", ["logistic", "hinge", "squared-hinge"])
@pytest.mark.parametrize("text", ["1 1:3 / 0 1:-3", "a 1:3 / b 1:-3 / c 2:1"])
def test_separable_classes_with_no_penalty(loss, text):
    """A hinge has an optimum even so."""
    words, has_optimum = ["--out", "m.h5", "--l2", 0, "--loss", loss], loss != "logistic"
    result = scope("train", write("in.svm", text), *words, code=0 if has_optimum else 3)
    assert ("separate the rows" not in result.stderr) == has_optimum
    assert "not certified" in result.stdout and scope_mpi.load_model("m.h5").objective < 1e-5


@pytest.mark.parametrize("loss", ["logistic", long("squared-hinge")])
def test_many_classes_through_the_commands(loss):
    X, numbers = load_wine(return_X_y=True)
    names, weight = np.array(["red", "rosé", "white"]), np.arange(len(numbers)) % 3 + 0.5
    y, data = names[numbers], write_libsvm("in.svm", X[:, :2], names[numbers])
    scope("train", data, "--out", "m.h5", "--loss", loss, "--class-weight", "red=2", ranks=3)
    model = scope_mpi.load_model("m.h5")
    scope("predict", "m.h5", data, "--out", "out.csv", "--dtype", "float64", ranks=3)
    with open("out.csv", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    kinds = ["score", "probability"] if loss == "logistic" else ["score"]
    assert header == ["prediction", *(f"{kind}_{name}" for kind in kinds for name in names)]
    assert [row[0] for row in rows] == model.predict(X[:, :2]).tolist()
    ranked = (model.predict_proba if loss == "logistic" else model.decision_function)(X[:, :2])
    np.testing.assert_allclose(np.array([row[-3:] for row in rows], float), ranked, atol=1e-12)

    data = write_hdf5("in.h5", X[:, :2], np.char.encode(y), weight=weight)
    own, w = y[:, None] == names, {"sample_weight": weight}
    found = json.loads(scope("evaluate", "m.h5", data, "--json", ranks=4).stdout)
    predicted = ranked if loss == "logistic" else model.predict(X[:, :2])[:, None] == names
    for key, columns in (("mean_prediction", predicted), ("mean_label", own)):
        means = np.average(columns, axis=0, weights=weight)
        assert found.pop(key) == pytest.approx(dict(zip(names, means, strict=True)))
    assert found == pytest.approx(
        {
            "rows": len(y),
            "accuracy": metrics.accuracy_score(y, model.predict(X[:, :2]), **w),
            "log_loss": metrics.log_loss(y, ranked, **w) if loss == "logistic" else None,
            "roc_auc": metrics.roc_auc_score(own, ranked, **w),
            "gini": 2 * metrics.roc_auc_score(own, ranked, **w) - 1,
            "average_precision": metrics.average_precision_score(own, ranked, **w),
        }
    )


def test_poisson_with_an_exposure_through_the_commands():
    X, y = load_diabetes(return_X_y=True)
    offset = np.log(np.arange(len(y)) % 4 + 1.0)
    data = write_hdf5("in.h5", X, y, offset=offset)
    scope("train", data, "--out", "m.h5", "--loss", "poisson", "--tol", 1e-12, ranks=3)
    means = scope_mpi.load_model("m.h5").predict(X, offset=offset)
    assert means.sum() == pytest.approx(y.sum())  # the intercept's optimality
    found = json.loads(scope("evaluate", "m.h5", data, "--json", ranks=3).stdout)
    assert found["deviance"] == pytest.approx(metrics.mean_poisson_deviance(y, means))
    assert found["rmse"] == pytest.approx(metrics.root_mean_squared_error(y, means))


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("1 1:1 / -1 1:2", "--loss poisson", "in.svm, line 2: the label is -1"),
        ("0 1:1 / 0 1:2", "--loss poisson", "every count is 0"),
        ("0.5 1:1 / 1 1:2 / 2 1:3", "", "--loss squared"),
        ("1 1:1 / 0 1:2", "-C 1 --l2 1", "-C"),
        ("1 1:1 / 0 1:2", "--l2 0,001", "decimal comma"),
        ("1 1:1 / 0 1:2", "--l1 1 --method paper", "no L1"),
        ("1 1:1 / 0 1:2", "--loss hinge --method paper", "--step"),
        ("1 1:1 / 0 1:2", "--huber-delta 2", "--loss huber"),
        ("1 1:1 / -1 1:2", "--class-weight -1=0", "class -1 has weight 0"),
        ("1 1:1 / 0 1:2", "--class-weight 2=5", "the classes are 0, 1"),
        ("1 1:1 / 0 1:2", "--class-weight balanced --loss huber", "needs classes"),
        ("1 1:1 / 0 1:2 / 0 1:3 / 0 1:4", "--cv 2", "too rare"),
        ("1 1:1 / 0 1:2", "--cv 2 --validation in.svm", "not both"),
    ],
    ids=lambda value: value[:30],
)
def test_bad_input(text, options, cause):
    assert cause in refused("train", write("in.svm", text), "--out", "m.h5", *options.split())
