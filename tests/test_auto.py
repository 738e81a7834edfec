"""The default method against an independent Newton solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression

import scope_mpi
from tests.reference import Objective
from tests.support import generate, simulate


def assert_certified(model, log, objective, optimum=None):
    """Every round's gap covers the true one, the objective never rises, and the last is right."""
    optimum = objective.optimum() if optimum is None else optimum
    values = np.array([r["objective"] for r in log.rounds])
    gaps = np.array([r["gap"] for r in log.rounds])
    assert (values - optimum <= gaps + 1e-13 * optimum).all()
    assert (np.diff(values) <= 1e-12 * values[:-1]).all()
    assert model.objective == pytest.approx(objective.of(model), rel=1e-11)


@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.parametrize("density", [1.0, 0.1])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_reaches_the_optimum(variant, steps, loss, density, dtype, fit_intercept):
    X, y = generate(rows=1003, columns=157, density=density, loss=loss)
    X, settings = X.astype(dtype), {"loss": loss, "l2": 1e-3, "fit_intercept": fit_intercept}
    model, log = simulate(X, y, 3, tol=1e-11, steps=steps, **settings)
    assert model.status == "converged" and model.rounds <= 30
    assert model.gap <= 1e-11 * model.objective
    assert_certified(model, log, Objective(X, y, **settings))
    assert fit_intercept or model.intercept[0] == 0


@pytest.mark.parametrize("seed", range(60))
def test_the_gap_is_never_below_the_true_one(steps, seed):
    random = np.random.default_rng(seed)
    loss, columns = str(random.choice(["logistic", "squared"])), int(random.choice([1, 3, 30, 200]))
    X, y = generate(seed, int(random.choice([5, 60, 700])), columns, loss=loss)
    X = X + random.choice([0, 0, 1, 30]) * random.standard_normal(columns)
    X = X * 10 ** (random.choice([0, 1, 3]) * random.uniform(-1, 1, columns))
    X = X * (random.random(X.shape) < random.choice([0.1, 0.9, 1]))
    order = np.argsort(y) if random.random() < 0.5 else np.arange(len(y))
    X, y = (sp.csr_matrix(X) if random.random() < 0.5 else X)[order], y[order]
    settings = {
        "loss": loss,
        "l2": 10 ** random.uniform(-6, 1),
        "fit_intercept": bool(random.random() < 0.7),
        "weight": np.exp(2 * random.standard_normal(len(y))) if random.random() < 0.3 else None,
        "offset": random.standard_normal(len(y)) if random.random() < 0.3 else None,
    }
    workers = int(random.choice([1, 2, 7]))
    model, log = simulate(X, y, workers, tol=1e-9, max_rounds=60, steps=steps, **settings)
    assert_certified(model, log, Objective(X, y, **settings))


def test_agrees_with_scikit_learn():
    X, digits = load_digits(return_X_y=True)
    y, l2 = digits % 2, 1e-2
    theirs = LogisticRegression(C=1 / (l2 * len(y)), solver="newton-cholesky", tol=1e-12).fit(X, y)
    ours = scope_mpi.train(X, y, l2=l2, tol=1e-13)
    np.testing.assert_allclose(ours.coef, theirs.coef_, atol=1e-6)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)
    np.testing.assert_array_equal(ours.predict(X), theirs.predict(X))


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_unscaled_real_data_needs_no_tuning(steps, layout, fit_intercept):
    X, y = load_breast_cancer(return_X_y=True)
    model, log = simulate(
        layout(X), y, 4, l2=1e-4, fit_intercept=fit_intercept, tol=1e-9, steps=steps
    )
    assert model.status == "converged" and model.rounds <= 20
    assert_certified(model, log, Objective(X, y, fit_intercept=fit_intercept))


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_many_columns_with_a_large_mean(variant, steps, layout, fit_intercept):
    X, y = generate(rows=3000, columns=300)
    X = (X + 100).astype(np.float32)
    model, log = simulate(
        layout(X), y, 2, l2=1e-3, fit_intercept=fit_intercept, tol=1e-8, steps=steps
    )
    assert model.status == "converged" and model.rounds <= 25
    assert_certified(model, log, Objective(X, y, l2=1e-3, fit_intercept=fit_intercept))


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_columns_near_a_thousandth_and_a_billion(fit_intercept):
    X, y = generate(rows=500, columns=4)
    X = (X + 1) * [1e-3, 1e-3, 1e9, 1e9]
    model, log = simulate(X, y, 2, l2=1e-4, fit_intercept=fit_intercept)
    objective = Objective(X, y, fit_intercept=fit_intercept)
    assert_certified(model, log, objective)
    assert model.objective == pytest.approx(objective.optimum(), rel=1e-6)


def test_wide_sparse_data_with_empty_columns(variant):
    narrow, y = generate(rows=500, columns=150, density=0.05)
    places = np.sort(np.random.default_rng(0).choice(100_000, 150, replace=False))
    wide = sp.csr_matrix((narrow.data, places[narrow.indices], narrow.indptr), (500, 100_000))
    before = wide.indices.copy()
    model, _ = simulate(wide, y, 2, l2=1e-3, tol=1e-13)
    np.testing.assert_allclose(
        model.coef[0, places], Objective(narrow, y, l2=1e-3).solve()[0], atol=1e-5
    )
    assert np.count_nonzero(model.coef) == 150
    np.testing.assert_array_equal(wide.indices, before)


def test_one_row_of_weight_500_is_500_copies():
    X, y = generate(rows=200, columns=150)
    weight, copies = np.r_[500.0, np.ones(199)], np.r_[np.zeros(499, int), np.arange(200)]
    weighted = scope_mpi.train(X, y, weight=weight, l2=1e-3, tol=1e-13)
    repeated = scope_mpi.train(X[copies], y[copies], l2=1e-3, tol=1e-13)
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-5)
    np.testing.assert_allclose(weighted.intercept, repeated.intercept, atol=1e-5)


def test_a_rare_class_and_a_huge_penalty_give_the_log_odds():
    X, _ = generate(rows=1000)
    model = scope_mpi.train(X, np.arange(1000) % 100 == 0, l2=1e9)
    assert model.intercept[0] == pytest.approx(np.log(1 / 99), abs=1e-6)


def test_no_penalty_stops_on_the_gradient():
    X, y = generate(rows=2000, columns=150)
    model = scope_mpi.train(X * 1e4, y, l2=0)
    assert model.status == "converged" and model.gap is None
    assert model.objective == pytest.approx(Objective(X, y, l2=0).optimum(), rel=1e-8)


def test_a_tolerance_below_rounding_ends_early():
    X, y = generate()
    with pytest.warns(scope_mpi.ConvergenceWarning, match="rounding"):
        model = scope_mpi.train(X, y, l2=1e-4, tol=1e-30)
    assert model.status == "max-rounds" and model.rounds < 60
    assert model.objective == pytest.approx(Objective(X, y).optimum(), rel=1e-14)


def test_zero_tolerance_runs_every_round_and_stays_at_the_optimum(steps):
    X, y = generate(columns=150)
    model, log = simulate(X, y, 2, l2=1e-2, tol=0, max_rounds=80, steps=steps)
    assert (model.status, model.rounds) == ("max-rounds", 80)
    assert_certified(model, log, Objective(X, y, l2=1e-2))


@pytest.mark.parametrize("loss", ["logistic", "squared", "huber", "poisson", "squared-hinge"])
@pytest.mark.parametrize("step", ["local", "newton"])
def test_at_the_optimum_the_search_does_not_chase_rounding(step, loss):
    """Each probe is a request to every Worker, and a search that goes astray makes 40."""
    X, y = generate(columns=5, loss=loss)
    model, log = simulate(X, y, 2, loss=loss, l2=1e-4, steps=step, tol=0, max_rounds=60)
    assert model.gap < 1e-13 * model.objective and log.steps == {step}
    requests = [each["requests"] for each in log.rounds[31:]]
    assert len(requests) == 30 and 1 <= min(requests) <= np.mean(requests) <= 8
