"""The curvature block: its sums and solves against NumPy's, and the rounds that follow it."""

import itertools
import json

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit, softmax
from sklearn.linear_model import Ridge
from sklearn.preprocessing import normalize

import scope_mpi
from scope_mpi._data.load import loader
from scope_mpi._data.memory import budget
from scope_mpi._data.options import ReadOptions
from scope_mpi._objective.kinks import Kinks
from scope_mpi._objective.vector import Vector
from scope_mpi._options.settings import Settings
from scope_mpi._solver.passes.gram import BlockColumns, GramWorker
from scope_mpi._solver.solver import Solver
from scope_mpi._solver.subproblem.active_set import ActiveSet
from scope_mpi._solver.subproblem.block import Block, SoftmaxSolver
from scope_mpi._solver.subproblem.cholesky import Factor
from tests.exact import Exact
from tests.hard_survey import Verdict
from tests.support import generate, scope, simulate, team_of, write_hdf5

LOSSES = ["logistic", "softmax", "hinge", "squared-hinge", "squared", "huber", "poisson"]


def block_and_hessian(X, y, weight, columns, by_products, dtype):
    """At a random model: the Workers' block, and the Hessian by its definition."""
    team = team_of(3, X, y, weight)
    solver = Solver(team, loader.from_memory(team, ReadOptions()), Settings())
    problem, penalty = solver.problem(solver.tasks(None)[0]), solver.penalties[0]
    outputs, random = problem.task.outputs, np.random.default_rng(0)
    coef, intercept = random.normal(0, 0.2, (outputs, X.shape[1])), random.normal(0, 1, outputs)
    intercept -= coef @ np.ravel(X.mean(axis=0))  # tiles leave out the pairs of unlikely classes
    problem.evaluate(Vector(solver.columns.from_input(coef), intercept), penalty, afresh=True)
    own = problem.centring.block_on(columns)
    block = Block(own, outputs, dtype)
    workers = team.create(GramWorker, problem.workers, problem.total_weight)
    team.post(workers, GramWorker.take_curvatures)
    block.collect(team, workers, by_products)

    X = sp.csr_matrix(X).toarray().astype(float)
    rows = (X[:, solver.columns.numbers(columns)] - own.centres) * own.scales
    rows, scores = np.c_[np.ones(len(X)), rows], X @ coef.T + intercept
    p = softmax(scores, axis=1) if outputs > 1 else expit(scores)
    bends = p[:, :, None] * (np.eye(outputs) - p[:, None, :])
    hessian = np.einsum(
        "i,ikl,ia,ib->kalb", weight / weight.sum(), bends, rows, rows, optimize=True
    )
    return block, hessian.reshape(outputs * own.size, -1)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize(("width", "every"), [(3, 1), (37, 1), (37, 3), (37, -1), (170, 1)])
@pytest.mark.parametrize("classes", [2, 3])
def test_the_block_is_the_hessian(variant, layout, width, every, classes):
    X, y = generate(rows=700, columns=width, density=0.3, classes=classes)
    X, columns = X.toarray(), np.arange(width)[::every].copy()
    X[:, 2:45:4] += 3  # off centre, so every row lists them
    weight = np.random.default_rng(0).integers(4, size=len(y)).astype(float)
    for by_products, dtype in itertools.product([False, True], ["float32", "float64"]):
        given = layout(X.astype(dtype)), y, weight, columns, by_products, dtype
        block, hessian = block_and_hessian(*given)
        everywhere = np.ones((block.outputs, block.on.size), bool)
        found = block.lower(everywhere, np.zeros(everywhere.shape), "float64")
        error = 1e-5 if dtype == "float32" else 1e-12
        np.testing.assert_allclose(found, np.tril(hessian), atol=error)


def test_conjugate_gradients_solve_a_softmax_block(variant):
    X, y = generate(rows=500, columns=12, classes=5)
    block, hessian = block_and_hessian(X, y, np.ones(500), np.arange(12), False, "float32")
    vector = np.random.default_rng(0).standard_normal((5, 13))
    vector -= vector.mean(axis=0)
    hessian += 1e-4 * np.eye(65)
    found = SoftmaxSolver(block, np.full((5, 13), 1e-4), 1e-6).solve(vector).ravel()
    exact = np.linalg.solve(hessian, vector.ravel())
    assert (found - exact) @ hessian @ (found - exact) <= 1e-3 * exact @ hessian @ exact


@pytest.mark.parametrize("between", [1e-5, 0])
def test_they_move_groups_of_classes_that_few_rows_hold_apart(between):
    """Classes 0 to 2 are confused with each other, and so are 3 to 5."""
    random, size = np.random.default_rng(0), 100
    block = Block(BlockColumns(np.arange(size), *np.ones((2, size)), False), 6, "float32")
    for gram, (one, other) in zip(block.grams, itertools.combinations(range(6), 2), strict=True):
        rows = random.standard_normal((2 * size, size)) * np.geomspace(1, 0.01, size)
        rows = rows @ np.linalg.qr(random.standard_normal((size, size)))[0]
        gram[:] = (rows.T @ rows)[np.tri(size, dtype=bool)] * (one // 3 == other // 3 or between)
    ridge, vector = np.full((6, size), 1e-7), random.standard_normal((6, size))
    vector -= vector.mean(axis=0)
    lower = block.lower(np.ones((6, size), bool), ridge, "float64")
    hessian = lower + np.tril(lower, -1).T
    exact = np.linalg.solve(hessian, vector.ravel())
    error = SoftmaxSolver(block, ridge, 1e-6).solve(vector).ravel() - exact
    assert error @ hessian @ error <= 1e-3 * exact @ hessian @ exact


def test_softmaxs_large_block_turns_to_float64_on_nearly_equal_columns(monkeypatch):
    """Each level of a category is there by itself, and times a large number that varies little."""
    monkeypatch.setattr(budget, "BLOCK_COLUMNS", 32)
    random = np.random.default_rng(0)
    levels, height = np.eye(8)[random.integers(8, size=2000)], random.normal(3000, 1, (2000, 1))
    scores = (levels * (height - 3000)) @ random.standard_normal((8, 4))
    X, y = np.c_[levels, levels * height], (scores + random.gumbel(size=(2000, 4))).argmax(axis=1)
    model = scope_mpi.train(X, y, l2=1e-10, steps="newton", max_rounds=40)
    exact = Exact(X, y, l2=1e-10)
    assert model.status == "converged"
    assert exact.of(model) == pytest.approx(exact.optimum(), rel=1e-6)


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
@pytest.mark.parametrize("given", [{}, {"fit_intercept": False, "normalize_rows": True}], ids=str)
def test_few_long_rows_take_newtons_step_in_a_few_products(layout, given):
    """Least squares needs one step. A diagonal would take hundreds of products on these."""
    X, y = generate(rows=60, columns=2100, density=0.1, loss="squared")
    X = X.toarray() + np.outer(np.arange(60) % 7, np.arange(2100) < 300)
    weight, given = 1.0 + np.arange(60) % 3, given | {"loss": "squared", "l2": 1e-5}
    model, log = simulate(layout(X), y, 3, weight, steps="newton_cg", **given)
    rows = normalize(X) if "normalize_rows" in given else X
    ridge = Ridge(1e-5 * weight.sum(), fit_intercept="fit_intercept" not in given, solver="svd")
    np.testing.assert_allclose(model.coef[0], ridge.fit(rows, y, weight).coef_, atol=1e-6)
    assert model.rounds <= 2 and log.rounds[1]["requests"] <= 12


def correlated_square(random, size):
    rows = random.standard_normal((2 * size, size)) + 3 * random.standard_normal((2 * size, 1))
    return rows.T @ rows / size


@pytest.mark.parametrize("size", [2, 96, 577, 700])
def test_a_factor_solves_as_it_gains_and_loses_variables(variant, size):
    random = np.random.default_rng(size)
    square, vector = correlated_square(random, size), random.standard_normal(size - 1)
    factor = Factor(np.tril(square), size - 1)
    factor.append(square[-1, :-1].copy(), square[-1, -1])
    factor.drop(place := int(random.integers(size)))
    rest = np.delete(np.delete(square, place, 0), place, 1)
    np.testing.assert_allclose(factor.solve(vector), np.linalg.solve(rest, vector), atol=1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_the_lasso_step_agrees_with_a_conic_solver(seed):
    random = np.random.default_rng(seed)
    size = int(random.choice([2, 15, 60]))
    hessian, gradient = correlated_square(random, size), 2 * random.standard_normal(size)
    start, thresholds = random.random((2, size)) * (random.random((2, size)) < [[0.5], [0.9]])
    step = cp.Variable(size)
    value = gradient @ step + cp.quad_form(step, hessian) / 2 + thresholds @ cp.abs(start + step)
    lower, upper = start + [[-1], [1]] * random.choice([0, 0.3, 1e3][seed % 2 * 2 :], (2, size))
    within = [start + step >= lower, start + step <= upper]
    least = cp.Problem(cp.Minimize(value), within).solve(solver="CLARABEL")
    kinks = Kinks(thresholds, lower, upper).for_steps(start, np.ones(size))
    step.value = ActiveSet(hessian).minimise(gradient, kinks)
    assert all(bound.value() for bound in within)
    assert value.value == pytest.approx(least, abs=1e-6)


def raw(loss, rows=900, columns=30, density=1.0):
    """Correlated columns on mixed scales, sorted by label, and the keywords for the loss."""
    X, y = generate(0, rows, columns, density, loss, classes=3 if loss == "softmax" else 2)
    mixing = sp.diags([1.0, 0.9], [0, 1], (columns, columns)) @ sp.diags(
        10 ** np.random.default_rng(0).uniform(-1, 3, columns)
    )
    order = np.argsort(y, kind="stable")
    return (X @ mixing)[order], y[order], {"loss": "logistic" if loss == "softmax" else loss}


def assert_optimal(model, X, y, **keywords):
    exact = Exact(X, y, **keywords)
    verdict = Verdict.of(model, exact, exact.optimum())
    assert not verdict.faults(), str(verdict)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_rounds_do_not_grow_with_the_workers(loss):
    X, y, keywords = raw(loss)
    models = [simulate(X, y, workers, l2=1e-4, **keywords)[0] for workers in (1, 64)]
    assert models[1].rounds <= models[0].rounds + 2 <= 25
    assert_optimal(models[1], X, y, **keywords)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("penalty", [{"l2": 1e-3}, {"l1": 1e-3}], ids=["l2", "l1"])
@pytest.mark.parametrize("density", [1.0, 0.2])
def test_rows_on_disk_reach_the_optimum_as_soon(loss, penalty, density):
    X, y, keywords = raw(loss, rows=400, density=density)
    keywords |= penalty
    options = [word for name, value in keywords.items() for word in (f"--{name}", value)]
    scope("train", write_hdf5("d.h5", X, y), "--memory-map", "always", "--out", "m.h5", *options)
    model = scope_mpi.load_model("m.h5")
    assert model.rounds <= scope_mpi.train(X, y, **keywords).rounds + 3
    assert_optimal(model, X, y, **keywords)


@pytest.fixture
def small_blocks(monkeypatch):
    """Here 180 columns are wide, so that the reference can solve them."""
    monkeypatch.setattr(budget, "BLOCK_COLUMNS", 150)


@pytest.mark.parametrize("loss", ["logistic", "softmax", "squared", "poisson"])
@pytest.mark.parametrize("penalty", [{"l2": 1e-3}, {"l1": 0.1}], ids=["l2", "l1"])
@pytest.mark.parametrize("density", [1.0, 0.2])
def test_a_block_that_lacks_some_columns(loss, penalty, density, small_blocks):
    X, y, keywords = raw(loss, rows=1500, columns=180, density=density)
    model, _ = simulate(X, y, 16, steps="newton", **keywords, **penalty)
    assert_optimal(model, X, y, **keywords, **penalty)


def test_more_non_zeros_than_the_block_holds_still_reach_the_optimum(small_blocks):
    X, y, keywords = raw("squared", rows=1500, columns=180, density=0.2)
    model, _ = simulate(X, y, 4, **keywords, l1=1e-4)
    assert np.count_nonzero(model.coef) > budget.BLOCK_COLUMNS
    exact = Exact(X, y, **keywords, l1=1e-4)
    assert model.status == "converged"
    assert set(Verdict.of(model, exact, exact.optimum()).faults()) <= {"slow"}


def test_inspect_counts_the_block():
    def needs(columns):
        data = write_hdf5("d.h5", *generate(rows=20, columns=columns))
        return json.loads(scope("inspect", data, "--json").stdout)["memory"]

    narrow, wide = needs(10), needs(2048)
    for rank in ("master_bytes", "worker_bytes"):
        assert 8 * 2048**2 < wide[rank] - narrow[rank] < 101e6
