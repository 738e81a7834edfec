"""With no penalty, `converged` means the optimum in any basis, and separated rows are found."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from scipy.optimize import linprog

import scope_mpi
from tests.support import read_log, scope, simulate, write


def years(degree, rows=2000):
    random = np.random.default_rng(degree)
    year = random.integers(2000, 2026, rows).astype(float)
    powers = np.arange(1, degree + 1)
    centred = ((year - 2012.5) / 7.5)[:, None] ** powers
    return year[:, None] ** powers, centred, centred @ np.linspace(0.2, 0.5, degree), random


def two_times(rows=2000):
    random = np.random.default_rng(0)
    first, wait = np.round(1.7e9 - 3e8 * random.random(rows)), random.integers(10, size=rows)
    centred = np.c_[(first - 1.55e9) / 1e8, wait / 3 - 1.5]
    return np.c_[first, first + wait], centred, centred @ [0.3, 0.8], random


def tenth_degree(rows=82):
    """As hard as NIST's Filip: the same degree, on the same range."""
    random = np.random.default_rng(0)
    x = random.uniform(-8.8, -3.1, rows)
    centred = np.polynomial.legendre.legvander((x + 5.95) / 2.85, 10)[:, 1:]
    return x[:, None] ** np.arange(1, 11), centred, centred.sum(axis=1), random


BASES = {"year³": lambda: years(3), "year⁴": lambda: years(4), "times": two_times}


def labels_for(loss, signal, random):
    if loss == "logistic":
        return (signal - signal.mean() + random.logistic(size=len(signal)) > 0) * 1
    if loss == "poisson":
        return random.poisson(np.exp(signal / 2))
    return signal + 0.3 * random.standard_normal(len(signal))


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("basis", [*BASES.values(), tenth_degree], ids=[*BASES, "tenth degree"])
def test_least_squares_reaches_the_optimum_in_a_bad_basis(basis, layout):
    X, centred, signal, random = basis()
    y = labels_for("squared", signal, random)
    optimum = np.linalg.lstsq(np.c_[centred, np.ones(len(y))], y)[1][0] / 2 / len(y)
    model, _ = simulate(layout(X), y, 3, loss="squared", l2=0)
    assert model.status == "converged" and model.objective == pytest.approx(optimum, rel=2e-5)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("basis", BASES.values(), ids=BASES)
def test_a_likelihood_reaches_the_optimum_in_a_bad_basis(basis, loss):
    X, centred, signal, random = basis()
    y = labels_for(loss, signal, random)
    family = sm.families.Binomial() if loss == "logistic" else sm.families.Poisson()
    optimum = sm.GLM(y, sm.add_constant(centred), family).fit().deviance / 2 / len(y)
    model, _ = simulate(X, y, 2, loss=loss, l2=0)
    assert model.status == "converged" and model.objective == pytest.approx(optimum, rel=2e-5)


@pytest.mark.parametrize(
    "settings",
    [{"loss": "huber"}, {"loss": "quantile"}, {"loss": "squared", "lower": -1e30}],
    ids=["huber", "quantile", "bounds"],
)
@pytest.mark.parametrize("basis", BASES.values(), ids=BASES)
def test_the_other_methods_say_converged_only_at_the_optimum(basis, settings):
    X, centred, signal, random = basis()
    y = labels_for("squared", signal, random)
    easy, hard = (simulate(own, y, l2=0, max_rounds=60, **settings)[0] for own in (centred, X))
    assert easy.status == "converged"
    assert hard.status != "converged" or hard.objective == pytest.approx(easy.objective, rel=1e-4)


def test_a_nearly_exact_fit_is_followed_to_its_end():
    _, centred, signal, random = years(3)
    y = 1e3 * signal + 1e-4 * random.standard_normal(len(signal))
    optimum = np.linalg.lstsq(np.c_[centred, np.ones(len(y))], y)[1][0] / 2 / len(y)
    model = scope_mpi.train(centred, y, loss="squared", l2=0)
    assert model.objective == pytest.approx(optimum, rel=1e-5)


def test_wide_fixed_effects_give_the_slope_of_the_demeaned_rows():
    random, rows = np.random.default_rng(0), 20_000
    group = random.integers(3000, size=rows)
    x = 100 * random.standard_normal(3000)[group] + random.standard_normal(rows)
    y = 1.05 * x + 300 * random.standard_normal(3000)[group] + random.standard_normal(rows)
    table = pd.DataFrame({"x": x, "y": y, "group": group})
    within = table[["x", "y"]] - table.groupby("group")[["x", "y"]].transform("mean")
    model = scope_mpi.train(table, loss="squared", categorical=["group"], l2=0)
    assert model.coef[0, 0] == pytest.approx(within.x @ within.y / (within.x @ within.x), rel=1e-5)
    assert np.abs(model.coef).max() < 1e4  # nothing has run off along the levels' dependence


@pytest.mark.parametrize(
    ("text", "words", "named"),
    [
        ("x,z,y / 1,5,0 / 2,3,0 / 3,4,0 / 3,4,1 / 4,3,1 / 5,5,1", ["--features", "x"], "'x'"),
        ("x,y / 1,0 / 2,0 / 3,1 / 4,1", [], "'x'"),
        (
            "g,y / a,0 / a,0 / a,0 / b,1 / b,3 / c,2 / c,0",
            ["--loss", "poisson", "--base-levels"],
            "'g=c'",
        ),
    ],
)
def test_separated_rows_end_the_run_with_their_columns_named(text, words, named):
    words = [*words, "--l2", 0, "--out", "m.h5", "--log", "log"]
    result = scope("train", write("t.csv", text), *words, code=3)
    assert "separate the rows" in result.stderr and named in result.stderr
    assert "separated after" in result.stdout and read_log("log")[-1]["reason"] == "separated"
    assert named in scope("train", "t.csv", *words, code=3).stderr  # from the checkpoint


def has_no_optimum(X, y, loss):
    """By a linear programme: can some rows advance, while none goes back?"""
    X = np.c_[X, np.ones(len(y))]
    if loss == "poisson":
        advances, still = -X[y == 0], X[y > 0]
    else:
        eye = np.eye(y.max() + 1)
        pairs = [(x, own, k) for x, own in zip(X, y, strict=True) for k in range(len(eye))]
        advances = np.array([np.kron(eye[own] - eye[k], x) for x, own, k in pairs if k != own])
        still = np.zeros((1, advances.shape[1]))
    limits = np.r_[np.zeros(len(advances)), np.ones(len(advances))]
    given = np.r_[-advances, advances], limits, still, np.zeros(len(still))
    return linprog(-advances.sum(axis=0), *given, bounds=(None, None)).fun < -0.5


@pytest.mark.parametrize("seed", range(60))
def test_separation_is_found_where_a_linear_programme_finds_it(seed):
    random, loss = np.random.default_rng(seed), ["logistic", "poisson", "logistic"][seed % 3]
    rows, classes = int(random.integers(12, 50)), 2 + (seed % 3 == 2)
    X = random.integers(1, 4, (rows, 3)).astype(float)
    if loss == "poisson":
        y = random.poisson(np.exp(2.5 - 2.5 * X[:, 0] + 0.5 * X[:, 1]))
        y[X[:, 0].argmin()] += 1
    else:
        scores = 2 * (X - 2) @ random.standard_normal((3, classes))
        y = (scores + random.gumbel(size=scores.shape)).argmax(axis=1)
        y = np.unique(np.r_[y[:-2], 0, 1], return_inverse=True)[1]
    _, log = simulate(X * [1, 1e3, 1e-2], y, 1 + seed % 2, loss=loss, l2=0)
    expected = "separated" if has_no_optimum(X, y, loss) else "converged"
    assert log.events[-1]["reason"] == expected


@pytest.mark.parametrize("outlier", [1e3, 1e6, 999_999_999])
def test_an_outlier_on_the_right_side_is_no_separation(outlier):
    random = np.random.default_rng(0)
    x = np.r_[random.standard_normal(200), outlier]
    y = np.r_[x[:-1] + random.logistic(size=200) > 0, True]
    assert scope_mpi.train(x[:, None], y, l2=0).status == "converged"
