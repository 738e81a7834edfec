"""Long paths: what is kept from one penalty and fold to the next leaves each one optimal."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.linear_model import Lasso, lasso_path

import scope_mpi
from scope_mpi._data.memory import budget
from scope_mpi._solver.problem import Problem
from scope_mpi._solver.subproblem.block import Block
from tests.conic import Conic
from tests.support import calls_of, generate, read_log, scope, simulate, write_hdf5
from tests.test_selection import folds_of

PENALTIES = np.geomspace(0.1, 1e-4, 12).tolist()


def correlated(loss="squared", rows=400, columns=40, density=1.0):
    X, y = generate(1, rows, columns, density, loss)
    return X @ sp.diags([1.0, 0.9], [0, 1], (columns, columns)), y


def assert_certified(member, conic):
    found, optimum = conic.of(member), conic.optimum()
    assert member.status == "converged" and member.objective == pytest.approx(found, rel=1e-10)
    assert found - optimum <= member.gap + 1e-12 <= 1.01e-6 * found


@pytest.mark.parametrize("density", [1.0, 0.2])
def test_a_lasso_path_sums_one_block_and_agrees_with_scikit_learn(density, monkeypatch):
    (X, y), blocks = correlated(density=density), calls_of(monkeypatch, Block, "collect")
    model, _ = simulate(X, y, 3, loss="squared", l1=PENALTIES, tol=1e-12)
    X = sp.csr_matrix(X).toarray()
    expected = lasso_path(X - X.mean(0), y - y.mean(), alphas=PENALTIES, tol=1e-13, max_iter=10**5)
    np.testing.assert_allclose([m.coef[0] for m in model.path], expected[1].T, atol=1e-5)
    assert len(blocks) == 1


@pytest.mark.parametrize("is_rare", [False, True])
def test_folds_share_a_block(is_rare, monkeypatch):
    """A rare column has all but a trace of its weight in one fold."""
    (X, y), blocks = correlated(), calls_of(monkeypatch, Block, "collect")
    X, weight, folds = X + 50, np.arange(400) % 3 + 1.0, folds_of(400, 4)
    if is_rare:
        X[:, 0] = np.where(np.arange(400) == 7, 1e6, X[:, 0] - 50)
    model, _ = simulate(X, y, 2, weight, loss="squared", l1=PENALTIES[::3], cv=4, tol=1e-12)
    for member in model.path:
        total = 0
        for held in (folds == k for k in range(4)):
            peer = Lasso(member.l1, tol=1e-13, max_iter=10**5).fit(
                X[~held], y[~held], weight[~held]
            )
            total += weight[held] @ (peer.predict(X[held]) - y[held]) ** 2 / 2
        assert member.held_out_loss == pytest.approx(total / weight.sum(), rel=1e-4)
    assert len(blocks) == 5 + is_rare


@pytest.mark.parametrize(
    "given",
    [
        {"l1": PENALTIES},
        {"l2": PENALTIES, "fit_intercept": False},
        {"l1": PENALTIES[::3], "l2": [0.1, 0], "standardize": True},
    ],
    ids=["lasso", "ridge", "both"],
)
def test_least_squares_reads_dense_rows_once_for_many_penalties(given):
    X, y = correlated(rows=1200, columns=12)
    X = (X + np.arange(12)).astype(np.float32)
    rows = {"loss": "squared", "weight": np.arange(1200) % 3 * 1.0, "offset": np.sin(y)}
    model, log = simulate(X, y, **rows, **given)
    later = [each for each in log.rounds if each["round"]][2:]
    assert log.steps == {"batch"} and len(later) >= 5
    assert not any(each["requests"] for each in later)
    for member in model.path:
        own = given | {"l1": member.l1, "l2": member.l2}
        assert_certified(member, Conic(X, y, **rows, **own))


def test_held_out_losses_come_from_that_read():
    (X, y), weight, folds = correlated(), np.arange(400) % 3 + 1.0, folds_of(400, 3)
    penalties = np.geomspace(0.1, 1e-3, 70).tolist()  # more than one batch
    given = {"loss": "squared", "l1": penalties, "cv": 3, "tol": 1e-9, "normalize_rows": True}
    model, _ = simulate(X, y, 3, weight, **given)
    X = X / np.linalg.norm(X, axis=1, keepdims=True)
    for member in model.path[::6]:
        peer, total = Lasso(member.l1, tol=1e-13, max_iter=10**5), 0
        for held in (folds == k for k in range(3)):
            peer.fit(X[~held], y[~held], weight[~held])
            total += weight[held] @ (peer.predict(X[held]) - y[held]) ** 2 / 2
        assert member.held_out_loss == pytest.approx(total / weight.sum(), rel=1e-5)


@pytest.mark.parametrize("error", [1e-3, 10])
def test_a_wrong_forecast_of_a_solution_is_mended(error, monkeypatch):
    (X, y), evaluate_many = correlated(rows=150, columns=10), Problem.evaluate_many

    def spoilt(problem, points, penalties):
        points[:] = [point.map(np.add, error) for point in points]
        return evaluate_many(problem, points, penalties)

    monkeypatch.setattr(Problem, "evaluate_many", spoilt)
    model, log = simulate(X, y, loss="squared", l1=PENALTIES)
    for member in model.path:
        assert_certified(member, Conic(X, y, loss="squared", l1=member.l1, l2=0))
    assert [each["step"] for each in log.rounds if each["round"]].count("batch") == 1


def test_a_dense_path_on_real_ranks_from_disk():
    X, y = correlated(rows=150, columns=10)
    options = ["--loss", "squared", "--l1", ",".join(map(str, PENALTIES)), "--memory-map", "always"]
    scope("train", write_hdf5("in.h5", X, y), *options, "--out", "m.h5", ranks=3)
    for member in scope_mpi.load_model("m.h5").path:
        assert_certified(member, Conic(X, y, loss="squared", l1=member.l1, l2=0))


@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber"])
def test_both_penalties_change_along_a_path(loss):
    (X, y), given = correlated(loss, rows=150, columns=15), {"loss": loss, "standardize": True}
    for member in scope_mpi.train(X, y, l1=PENALTIES[::3], l2=[0.1, 0], **given).path:
        assert_certified(member, Conic(X, y, l1=member.l1, l2=member.l2, **given))


@pytest.mark.parametrize("loss", ["squared", "logistic", "poisson"])
@pytest.mark.parametrize(
    "given",
    [{}, {"l2": 1e-3, "standardize": True}, {"fit_intercept": False}],
    ids=["plain", "elastic", "no intercept"],
)
def test_a_path_on_working_sets(loss, given):
    X, y = correlated(loss, rows=300, columns=150, density=0.04)
    given = given | {
        "loss": loss,
        "weight": np.arange(300) % 3 * 1.0,
        "offset": np.arange(300) / 600,
    }
    model, _ = simulate(X, y, [0, 0, 100, 300], l1=PENALTIES, steps="working_set", **given)
    assert np.count_nonzero(model.coef) > 30
    for member in model.path[3::4]:
        assert_certified(member, Conic(X, y, l1=member.l1, **given))


@pytest.mark.long
def test_a_working_set_on_real_ranks():
    X, y = generate(rows=6000, columns=4000, density=0.003, loss="squared")
    penalties = np.geomspace(1e-3, 2e-5, 8).tolist()
    options = ["--loss", "squared", "--l1", ",".join(map(str, penalties)), "--threads", 2]
    scope("train", write_hdf5("in.h5", X, y), "--out", "m.h5", *options, ranks=3)
    model, peer = scope_mpi.load_model("m.h5"), Lasso(penalties[-1], tol=1e-10).fit(X, y)
    optimum = np.mean((peer.predict(X) - y) ** 2) / 2 + peer.alpha * np.abs(peer.coef_).sum()
    assert np.count_nonzero(model.coef) > budget.BLOCK_COLUMNS
    assert model.objective == pytest.approx(optimum, rel=1e-6)


def test_a_path_prints_a_line_for_each_penalty_and_logs_every_round():
    options = ["--l1", ",".join(map(str, PENALTIES)), "--cv", 3, "--log", "log", "--out", "m.h5"]
    out = scope("train", write_hdf5("in.h5", *correlated("logistic")), *options).stdout
    lines = [line.split() for line in out.splitlines()]
    first = [words[0] for words in lines].index("l1") + 1
    shown = [float(words[0]) for words in lines[first : first + len(PENALTIES)]]
    assert shown == pytest.approx(PENALTIES, rel=1e-3) and len(lines) <= len(PENALTIES) + 11
    logged = {(r["fold"], r["l1"]) for r in read_log("log") if r["event"] == "round"}
    assert len(logged) == 4 * len(PENALTIES)
