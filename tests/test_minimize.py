"""`scope_mpi.minimize`."""

import sys

import numpy as np
import pytest

import scope_mpi
from tests.reference import Objective
from tests.support import ROOT, finish, generate, start


def gradient(w, example):
    x, y = example
    return (x @ w - y) * x


def least_squares():
    X, y = generate(rows=60, columns=4, loss="squared")
    return X, y, list(zip(X, y, strict=True))


@pytest.mark.parametrize("local_result", ["last", "average"])
def test_takes_the_same_steps_as_the_papers_method_on_a_linear_model(local_result):
    X, y, examples = least_squares()
    shared = {
        "step": 0.1,
        "l2": 0.1,
        "proximal": 0.3,
        "tol": 0,
        "max_rounds": 3,
        "local_result": local_result,
    }
    model = scope_mpi.train(X, y, loss="squared", method="paper", fit_intercept=False, **shared)
    found = scope_mpi.minimize(gradient, np.zeros(4), examples, **shared)
    np.testing.assert_allclose(found.x, model.coef[0], atol=1e-12)
    assert (found.status, found.rounds, found.objective) == ("max-rounds", 3, None)


def test_reaches_the_optimum():
    X, y, examples = least_squares()
    found = scope_mpi.minimize(
        gradient,
        np.zeros(4),
        examples,
        value=lambda w, e: (e[0] @ w - e[1]) ** 2 / 2,
        step=0.1,
        l2=0.01,
    )
    assert found.status == "converged"
    assert found.objective == pytest.approx(
        Objective(X, y, "squared", 0.01, False).optimum(), rel=1e-10
    )


def test_divergence_and_bad_input():
    examples = least_squares()[2]
    with pytest.warns(scope_mpi.ConvergenceWarning, match="diverged"):
        assert np.isfinite(scope_mpi.minimize(gradient, np.zeros(4), examples, step=1e3).x).all()
    with pytest.raises(scope_mpi.InputError, match="shape"):
        scope_mpi.minimize(lambda w, example: 0.0, np.zeros(4), examples, step=1)
    with pytest.raises(scope_mpi.InputError, match="no examples"):
        scope_mpi.minimize(gradient, np.zeros(4), [], step=1)


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.long
def test_the_factorisation_example_recovers_unseen_entries(ranks):
    out = finish(
        start([sys.executable, ROOT / "docs/examples/factorisation.py"], ranks=ranks)
    ).stdout
    assert out.startswith("converged") and float(out.split()[-1]) < 0.05
