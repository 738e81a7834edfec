import os
import pickle

import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import scope_mpi
from scope_mpi._launch import starter
from scope_mpi._solver.master import Stepper
from scope_mpi.sklearn import ScopeClassifier, ScopeRegressor, expected_failed_checks
from tests.processes import Family
from tests.support import OPEN_MPI_PERMISSIONS, calls_of, generate, mpiexec


@pytest.mark.parametrize("kind", [ScopeClassifier, ScopeRegressor])
def test_check_estimator_with_a_named_penalty(kind):
    check_estimator(kind(l2=1e-4))


@pytest.mark.parametrize("kind", [ScopeClassifier, ScopeRegressor])
def test_check_estimator_with_a_chosen_penalty(kind):
    check_estimator(kind(), expected_failed_checks=expected_failed_checks(kind()))
    assert not expected_failed_checks(kind(l2=1e-4))


def test_max_rounds_is_the_most_that_a_fit_runs(monkeypatch):
    rounds = calls_of(monkeypatch, Stepper, "advance")
    fitted = ScopeClassifier(l2=1e-4, max_rounds=5).fit(*generate(rows=100, columns=3))
    assert 0 < len(rounds) == fitted.n_iter_ <= 5


def test_one_weight_stands_for_every_row():
    X, y = generate()
    one, each = (ScopeClassifier(C=1).fit(X, y, weight) for weight in (2, np.full(300, 2)))
    assert np.array_equal(one.coef_, each.coef_) and one.model_.l2 == 1 / 600


def test_a_grid_search_over_a_pipeline_agrees_with_scikit_learns_own():
    X, y = load_breast_cancer(return_X_y=True)
    searches = [
        GridSearchCV(
            make_pipeline(StandardScaler(), last),
            {f"{name}__C": [0.01, 1, 100]},
            scoring="neg_log_loss",
        ).fit(X, y)
        for name, last in (
            ("scopeclassifier", ScopeClassifier(tol=1e-10)),
            ("logisticregression", LogisticRegression(solver="newton-cholesky", tol=1e-10)),
        )
    ]
    np.testing.assert_allclose(*(s.cv_results_["mean_test_score"] for s in searches), rtol=1e-3)
    again = pickle.loads(pickle.dumps(searches[0]))  # joblib does this
    assert np.array_equal(again.predict(X), searches[1].predict(X))


@pytest.fixture
def family(monkeypatch):
    mpiexec()
    family = Family()
    for name, value in (family.env | OPEN_MPI_PERMISSIONS).items():
        monkeypatch.setenv(name, value)
    yield family
    family.assert_gone()
    assert os.listdir() == []


@pytest.mark.parametrize("density", [1.0, 0.2])
def test_local_ranks_give_the_same_model(density, family, monkeypatch):
    started, running = [], starter.running
    monkeypatch.setattr(
        starter, "running", lambda c, *a, **k: started.append(c) or running(c, *a, **k)
    )
    X, y = generate(density=density, classes=3)
    labels, weights = np.array(["a", "b", "c"], object)[y], np.arange(300) % 3 + 1
    settings = {"l2": 1e-2, "tol": 1e-12, "class_weight": {"b": 2.0}}
    one = ScopeClassifier(**settings).fit(X, labels, weights)
    three = ScopeClassifier(**settings, n_workers=3).fit(X, labels, weights)
    assert [command[1:3] for command in started] == [["-n", "4"]]
    np.testing.assert_allclose(three.predict_proba(X), one.predict_proba(X), atol=1e-5)
    assert three.predict(X).tolist() == one.predict(X).tolist()


def test_errors_and_warnings_of_the_ranks_reach_the_caller(family):
    X, y = generate(loss="squared", columns=200)
    with pytest.raises(scope_mpi.InputError, match="poisson needs"):
        ScopeRegressor("poisson", n_workers=2).fit(X, y - 5)
    with pytest.warns(ConvergenceWarning, match=" max_rounds=1 "):
        ScopeRegressor("huber", max_rounds=1, n_workers=2).fit(X, y)
    with pytest.raises(ValueError, match="loss must be one of squared"):
        ScopeRegressor("hinge").fit(X, y)
