"""`--method paper` against a plain transcription of Algorithms 1 and 2."""

import numpy as np
import pytest

import scope_mpi
from scope_mpi._solver.passes.paper import row_order
from tests.reference import Objective, derivatives
from tests.support import generate, read_log, scope, simulate, write


def transcription(objective, edges, rounds, step, proximal, inner_steps, local_result):
    n = len(objective.y)
    X = np.c_[objective.X, np.full(n, float(objective.fit_intercept))]
    penalty = np.append(np.full(X.shape[1] - 1, objective.l2), 0)

    def gradient(i, w):
        slope = derivatives(objective.loss, objective.y[i], X[i] @ w)[1]
        return n * objective.shares[i] * slope * X[i] + penalty * w

    w = np.zeros(X.shape[1])
    for t in range(rounds):
        z = sum(gradient(i, w) for i in range(n)) / n
        results = []
        for k, rows in enumerate(np.diff(edges)):
            if rows == 0:
                continue
            u, iterates = w, []
            for i in edges[k] + np.concatenate(list(row_order(0, t, k, rows, inner_steps or rows))):
                u = u - step * (gradient(i, u) - gradient(i, w) + z + proximal * (u - w))
                iterates.append(u)
            results.append(u if local_result == "last" else np.mean(iterates, axis=0))
        w = np.mean(results, axis=0)
    return w


@pytest.mark.parametrize("local_result", ["last", "average"])
@pytest.mark.parametrize("density", [1.0, 0.2])
@pytest.mark.parametrize(
    ("loss", "dtype", "fit_intercept", "weighted", "step", "proximal", "inner_steps"),
    [
        ("logistic", "float64", True, False, 0.3, 0.01, None),
        ("logistic", "float32", False, True, 0.2, 0.0, 7),
        ("squared", "float32", True, False, 0.1, 5.0, 500),  # κ underflows, and is folded
        ("squared", "float64", False, False, 0.25, 3.875, 20),  # κ is exactly 0
    ],
)
def test_matches_the_transcription(
    variant,
    local_result,
    density,
    loss,
    dtype,
    fit_intercept,
    weighted,
    step,
    proximal,
    inner_steps,
):
    X, y = generate(rows=150, columns=37, density=density, loss=loss)
    X, edges = X.astype(dtype), [0, 100, 100, 130, 150]
    weight = np.random.default_rng(0).random(150) * 5 if weighted else None
    problem = {"loss": loss, "l2": 0.125, "fit_intercept": fit_intercept, "weight": weight}
    method = {
        "step": step,
        "proximal": proximal,
        "inner_steps": inner_steps,
        "local_result": local_result,
    }
    for rounds in (1, 3):
        model, _ = simulate(
            X, y, edges, method="paper", tol=0, max_rounds=rounds, **problem, **method
        )
        expected = transcription(Objective(X, y, **problem), edges, rounds, **method)
        np.testing.assert_allclose(np.append(model.coef, model.intercept), expected, atol=1e-11)


def test_the_defaults_are_the_documented_ones():
    X, y = generate(rows=60)
    step = 1 / (2 * (((X**2).sum(axis=1).max() + 1) / 4 + 0.01))
    model, _ = simulate(X, y, 2, method="paper", l2=0.01, tol=0, max_rounds=2)
    expected = transcription(Objective(X, y, l2=0.01), [0, 30, 60], 2, step, 1e-4, None, "last")
    np.testing.assert_allclose(np.append(model.coef, model.intercept), expected, atol=1e-12)


def test_rows_are_drawn_uniformly_with_replacement_and_anew_each_round():
    draws = [
        np.concatenate(list(row_order(0, t, k, 10, 50_000))) for t, k in [(0, 0), (1, 0), (0, 1)]
    ]
    np.testing.assert_allclose(np.bincount(draws[0]), 5000, rtol=0.06)
    for other in (np.roll(draws[0], 1), draws[1], draws[2]):
        assert np.mean(draws[0] == other) == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("density", [1.0, 0.2])
def test_converges_with_an_honest_gap(density):
    X, y = generate(rows=1000, density=density)
    model, log = simulate(X, y, 4, method="paper", l2=1e-2, tol=1e-9)
    optimum = Objective(X, y, l2=1e-2).optimum()
    assert model.status == "converged"
    assert all(r["objective"] - optimum <= r["gap"] for r in log.rounds)


TABLE_1 = f"{2**0.5} 1:{2**0.5} / {10 * 200**0.5} 1:{200**0.5}"
TABLE_1_OPTIONS = [
    "--loss",
    "squared",
    "--l2",
    "0",
    "--no-intercept",
    "--dtype",
    "float64",
    "--method",
    "paper",
]


@pytest.mark.parametrize(
    ("c", "factor"), [(0, -1.193747), (1, -1.154696), (5, -1.008174), (10, -0.844784)]
)
def test_table_1_of_the_paper(c, factor):
    options = f"--step 1e-5 --inner-steps 4000 --proximal {c} --tol 0 --max-rounds 5".split()
    scope("train", write("two.svm", TABLE_1), "--out", "m.h5", *TABLE_1_OPTIONS, *options, ranks=3)
    optimum = 1001 / 101
    shrunk = (scope_mpi.load_model("m.h5").coef[0, 0] - optimum) / -optimum
    assert np.sign(shrunk) * abs(shrunk) ** (1 / 5) == pytest.approx(factor, abs=1e-6)


def test_divergence_keeps_the_last_finite_model():
    arguments = [
        "train",
        write("two.svm", TABLE_1),
        "--out",
        "m.h5",
        "--log",
        "log",
        "--step",
        "100",
    ]
    assert "diverged" in scope(*arguments, *TABLE_1_OPTIONS, ranks=3, code=3).stderr
    model, log = scope_mpi.load_model("m.h5"), read_log("log")
    assert model.status == log[-1]["status"] == "diverged"
    assert np.isfinite(model.coef).all() and model.objective == log[-2]["objective"]
