"""The model that a user gets with no options."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_diabetes
from sklearn.linear_model import RidgeCV
from sklearn.metrics import log_loss

import scope_mpi
from scope_mpi import load_model, train
from scope_mpi.sklearn import ScopeClassifier
from tests.exact import Exact
from tests.support import generate, read_log, refused, scope, simulate, write_hdf5
from tests.test_checkpoint import attempt

CLASSES = [("logistic", 2), ("logistic", 3), ("hinge", 2), ("squared-hinge", 3)]
AMOUNTS = ["squared", "huber", "quantile", "poisson", "gamma", "tweedie"]
CASES = CLASSES + [(loss, 2) for loss in AMOUNTS]


def scores(model, X):
    return np.asarray(X @ model.coef.T + model.intercept)


def assert_alike(found, expected, share=0.01):
    assert np.abs(found - expected).max() <= share * expected.std()


@pytest.mark.parametrize(("loss", "classes"), CASES)
@pytest.mark.parametrize("density", [1.0, 0.3])
def test_neither_units_nor_the_weights_scale_nor_the_workers_matter(loss, classes, density):
    X, y = generate(rows=200, columns=8, density=density, loss=loss, classes=classes)
    random = np.random.default_rng(1)
    weight, other = random.uniform(0.5, 2, 200), X @ sp.diags(10 ** random.uniform(-4, 5, 8))
    plain, _ = simulate(X, y, weight=weight, loss=loss, tol=1e-9)
    changed, _ = simulate(other, y, 3, weight=1e-5 * weight, loss=loss, tol=1e-9)
    assert plain.status == changed.status == "converged"
    assert_alike(scores(changed, other), scores(plain, X))


@pytest.mark.parametrize("loss", AMOUNTS)
@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_predictions_scale_with_the_labels(loss, unit):
    X, y = generate(rows=200, columns=8, loss=loss)
    plain, scaled = (train(X, own, loss=loss, tol=1e-9) for own in (y, unit * y))
    assert_alike(scaled.predict(X) / unit, plain.predict(X))


@pytest.mark.parametrize(("loss", "classes"), CASES)
def test_the_model_is_the_optimum_of_the_penalty_that_it_names(loss, classes):
    X, y = generate(rows=150, columns=6, loss=loss, classes=classes)
    X = X * [1, 10, 100, 0.1, 1, 5]
    train(X, y, loss=loss).save("m.h5")
    model = load_model("m.h5")
    given = {"l2": model.l2, "penalty_factor": model.penalty_factor} | model._fitted.loss.parameters
    exact = Exact(X, y, loss, **given)
    assert exact.of(model) - exact.optimum() <= model.gap + 1e-9 * model.objective
    assert not model.path and len(model.curve) > 1 and model.l1 == 0


@pytest.mark.parametrize("loss", ["quantile", "huber", "squared"])
@pytest.mark.parametrize("unit", [1, 1000])
def test_a_slope_of_prices_is_not_shrunk(loss, unit):
    random = np.random.default_rng(0)
    rooms = random.integers(1, 8, (1000, 1))
    price = unit * (100_000 + 50_000 * rooms[:, 0] + 20_000 * random.standard_t(4, 1000))
    for penalty in ({}, {"l2": "auto"}, *[{"huber_delta": 1}] * (loss == "huber")):
        slope = train(rooms, price, loss=loss, **penalty).coef[0, 0]
        assert slope == pytest.approx(50_000 * unit, rel=0.03)


def test_least_squares_chooses_as_exact_leave_one_out_does():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X, y, Z = X[:60], y[:60], (X[:60] - X[:60].mean(axis=0)) / X[:60].std(axis=0)
    model = train(X, y, loss="squared")
    theirs = RidgeCV(60 * model.curve[:, 0], store_cv_results=True).fit(Z, y)
    np.testing.assert_allclose(model.curve[:, 1], theirs.cv_results_.mean(axis=0) / 2, rtol=1e-6)
    assert 60 * model.l2 == pytest.approx(theirs.alpha_)


@pytest.mark.parametrize(("rows", "columns", "density"), [(150, 40, 1.0), (2500, 3000, 0.01)])
def test_the_loss_on_new_rows_is_near_the_best_in_hindsight(rows, columns, density):
    X, y = generate(rows=rows + 5000, columns=columns, density=density)

    def on_new_rows(**penalty):
        return log_loss(y[rows:], train(X[:rows], y[:rows], **penalty).predict_proba(X[rows:]))

    assert on_new_rows() <= 1.06 * min(on_new_rows(l2=l2) for l2 in np.geomspace(1e-5, 1, 11))


@pytest.mark.parametrize(("loss", "classes"), CASES)
@pytest.mark.parametrize("rows", [3, 4, 7])
def test_tiny_data_trains(loss, classes, rows):
    X, y = generate(rows=rows, columns=5, loss=loss, classes=classes)
    y = y + np.eye(rows)[0] * (loss in ("poisson", "tweedie"))
    assert simulate(X, y, 2, loss=loss)[0].status == "converged"


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
@pytest.mark.parametrize("classes", [2, 4])
def test_a_class_of_one_row_in_sorted_rows(loss, classes):
    X, y = generate(classes=classes)
    y = np.r_[np.minimum(y[1:], classes - 2), classes - 1]
    order = np.argsort(y, kind="stable")
    model, _ = simulate(X[order], y[order], 4, loss=loss)
    assert model.status == "converged" and len(model.classes) == classes


@pytest.mark.parametrize("usual", [0, 5000])
def test_huber_on_labels_that_are_mostly_one_number(usual):
    random = np.random.default_rng(0)
    x = np.maximum(random.standard_normal((500, 1)) - 0.5, 0)
    y = usual + 1000 * x[:, 0] * random.gamma(20, 1 / 20, 500)
    assert simulate(x, y, 3, loss="huber")[0].coef[0, 0] == pytest.approx(1000, rel=0.1)


@pytest.mark.parametrize("ranks", [None, 4])
def test_the_command_says_what_it_chose_as_python_does(ranks):
    X, y = generate(classes=3)
    done = scope("train", write_hdf5("in.h5", X, y), "--out", "m.h5", "--log", "log", ranks=ranks)
    model, expected = load_model("m.h5"), ScopeClassifier().fit(X, y).model_
    assert model.l2 == pytest.approx(expected.l2) and not done.stderr
    assert f"Chose l2 = {model.l2:.3g} by 5 folds" in done.stdout.splitlines()[-1]
    path = next(record for record in read_log("log") if record["event"] == "path")
    assert path["penalties"][path["kept"]]["l2"] == model.l2
    assert (
        "l2 was chosen" in json.loads(scope("coefficients", "m.h5", "--json").stdout)["notes"][-1]
    )


@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("logistic", 3), ("huber", 2)])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.95])
def test_it_resumes_on_other_workers(loss, classes, share):
    X, y = generate(loss=loss, classes=classes)
    whole, log = attempt(X, y, 2, loss=loss, tol=1e-9)
    rounds = len(log.rounds)
    assert attempt(X, y, 2, int(share * rounds), loss=loss, tol=1e-9)[0] is None
    model, log = attempt(X, y, 3, loss=loss, tol=1e-9)
    assert model.l2 == pytest.approx(whole.l2) and log.events[0]["resumed"]
    assert_alike(scores(model, X), scores(whole, X), 1e-3)
    assert share < 0.5 or len(log.rounds) < rounds


def test_a_search_whose_solves_fall_short_has_not_converged():
    X, y = generate(columns=200, rows=150)
    words = "train", write_hdf5("in.h5", X * 10, y), "--out", "m.h5", "--cv", 3, "--max-rounds"
    path = "--l2", "1e4,1e-1,1e-2,1e-3,1e-4,1e-5"
    assert "not converged" in scope(*words, 1, *path, code=3).stderr
    assert load_model("m.h5").status != "converged" and Path("m.h5.checkpoint").exists()
    scope(*words, 500, *path)


def test_standard_errors_and_the_paper_have_their_own_defaults():
    X, y = generate()
    assert train(X, y, standard_errors="model").l2 == 0
    assert train(X, y, method="paper", tol=0, max_rounds=1).l2 == 1e-4
    with pytest.raises(scope_mpi.InputError, match="prior acts through l2"):
        train(X, y, standard_errors="model", prior=train(X, y))


@pytest.mark.parametrize("drift", [0, 1])
def test_the_pull_of_a_prior_follows_how_much_has_changed(drift):
    random = np.random.default_rng(0)
    X, truth = random.standard_normal((8200, 40)), random.standard_normal(40) / 3
    later = truth + drift * random.standard_normal(40) / 3
    y = np.r_[X[:3000] @ truth, X[3000:] @ later] + random.logistic(size=8200) > 0
    old, day = train(X[:3000], y[:3000]), (X[3000:3200], y[3000:3200])
    kept, alone, both = (
        log_loss(y[3200:], model.predict_proba(X[3200:]))
        for model in (old, train(*day), train(*day, prior=old))
    )
    assert both <= 1.02 * min(kept, alone)


@pytest.mark.parametrize(
    ("loss", "name", "value"), [("quantile", "quantile", 0.9), ("tweedie", "tweedie-power", 1.8)]
)
def test_a_prior_keeps_its_loss_and_its_parameter(loss, name, value):
    data = write_hdf5("in.h5", *generate(loss=loss, columns=3))
    scope("train", data, "--out", "old.h5", "--loss", loss, f"--{name}", value)
    expected = load_model("old.h5")._fitted.loss
    for words in ([], ["--loss", loss]):
        scope("train", data, "--out", "m.h5", "--prior", "old.h5", *words)
        assert load_model("m.h5")._fitted.loss == expected
    assert train(*generate(loss=loss, columns=3), prior="old.h5")._fitted.loss == expected
    scope("train", data, "--out", "m.h5", "--prior", "old.h5", f"--{name}", value - 0.1)
    assert load_model("m.h5")._fitted.loss.kernel_parameter == pytest.approx(value - 0.1)


@pytest.mark.parametrize("loss", ["logistic", "hinge"])
def test_a_prior_keeps_a_class_that_the_new_rows_lack(loss):
    X, y = generate(rows=600, columns=5, classes=3)
    old = train(X, y, loss=loss)
    model = train(X[y < 2][:80], y[y < 2][:80], prior=old)
    assert model.classes.tolist() == [0, 1, 2] and np.array_equal(model.coef[2], old.coef[2])
    assert (model.predict(X) == old.predict(X)).mean() > 0.8


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("width", [19, 21])
def test_a_prior_refuses_an_array_of_another_width(layout, width):
    X, y = generate(columns=21)
    train(layout(X[:, :20]), y).save("old.h5")
    with pytest.raises(scope_mpi.InputError, match=f"X has {width} columns, but .* has 20"):
        train(layout(X[:, :width]), y, prior="old.h5")
    data = write_hdf5("in.h5", layout(X[:, :width]), y)
    assert f"has {width} columns" in refused("train", data, "--out", "m.h5", "--prior", "old.h5")
