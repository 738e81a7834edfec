"""The other solvers. Run as a program, this serves one of them: an effort in, a result out.

Each gets two cores, and the rows in its best layout before the clock starts.
"""

import ctypes
import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp

from benchmarks import cases, path_peers, problems, tables
from benchmarks.cases import Case, RawCase, with_intercept

Fit = Callable[[float], Any]  # from an effort to the coefficients, and then any intercept

ITERATIONS = tuple(sorted({round(1.1**k) for k in range(90)}))
TOLERANCES = tuple(10 ** (-k / 3) for k in range(-3, 40))
_MOTOR = ("motor", "motor-severity", "motor-premium")
_LEADING_NUMBERS = {"covtype": 10} | dict.fromkeys(_MOTOR, 2)  # the others are one-hot fields


@dataclass(frozen=True)
class Peer:
    prepare: Callable[[Case, Any, np.ndarray], Fit]
    efforts: tuple[float, ...]
    kinds: tuple[str, ...] = ("logistic",)
    data: tuple[str, ...] = ()
    """If given, the only data sets that it can take."""
    intercepts: tuple[bool, ...] = (False, True)
    """Whether it enters problems without an intercept, or with an unpenalised one, or both."""
    is_watched: bool = False
    """Whether `watched` can find its least effort in one run, where the loss is logistic."""


def _fitted(case: Case, model: Any) -> Any:
    return with_intercept(model.coef_, model.intercept_) if case.intercept else model.coef_


def cyanure(case: Case, X: Any, y: np.ndarray) -> Fit:
    """In version 1.2.2, softmax with an intercept does not converge on sparse rows."""
    from cyanure import estimators

    loss = {"softmax": "multiclass-logistic", "squared-hinge": "sqhinge"}.get(case.kind, "logistic")
    kind = (
        estimators.Regression
        if case.loss == "squared"
        else partial(estimators.Classifier, loss=loss)
    )
    y = y if case.kind == "softmax" else (y if case.loss == "squared" else 2 * y - 1).astype("f4")
    X = X.astype(np.float32, copy=False)
    # Its squared hinge has a factor ½.
    strength = case.l1 or case.l2 / (2 if loss == "sqhinge" else 1)

    def fit(iterations: float) -> Any:
        model = kind(
            penalty="l1" if case.l1 else "l2",
            lambda_1=strength,
            solver="auto",
            safe=False,
            fit_intercept=case.intercept,
            max_iter=int(iterations),
            duality_gap_interval=int(iterations) + 1,
            tol=1e-16,
            n_threads=2,
            verbose=False,
        )
        coef = model.fit(X, y).coef_.T
        return with_intercept(coef, model.intercept_) if case.intercept else coef

    return fit


def snapml(case: Case, X: Any, y: np.ndarray) -> Fit:
    from snapml import LogisticRegression

    model = partial(
        LogisticRegression, regularizer=len(y) * case.l2, dual=True, n_jobs=2, tol=1e-16
    )
    y = y.astype(np.float32)
    return lambda iterations: model(max_iter=int(iterations), fit_intercept=False).fit(X, y).coef_


def liblinear(solvers: dict[str, str], case: Case, X: Any, y: np.ndarray) -> Fit:
    from liblinear import liblinearutil

    problem = liblinearutil.problem(2.0 * y - 1, sp.csr_matrix(X, dtype=np.float64))
    cost = 1 / (len(y) * (case.l1 or case.l2))
    options = f"{solvers[case.kind]} -c {cost} -q" + " -B 1 -R" * case.intercept
    problem.set_bias(1 if case.intercept else -1)

    def fit(tolerance: float) -> Any:
        model = liblinearutil.train(problem, f"{options} -e {tolerance}")
        weights = np.ctypeslib.as_array(model.w, (X.shape[1] + case.intercept,))
        return weights * model.get_labels()[0]

    return fit


def one_vs_rest(solver: str, case: Case, X: Any, Y: np.ndarray) -> Fit:
    """Two labels at a time, on the same prepared rows. LIBLINEAR's train lets go of the GIL."""
    from liblinear import liblinearutil

    rows = liblinearutil.problem(np.zeros(len(Y)), sp.csr_matrix(X, dtype=np.float64))
    rows.set_bias(1)
    signs = np.ascontiguousarray(2.0 * Y.T - 1)
    options = f"{solver} -c {1 / (len(Y) * case.l2)} -q -B 1 -R"

    def fit_one(tolerance: float, own: np.ndarray) -> np.ndarray:
        problem = type(rows).__new__(type(rows))
        ctypes.pointer(problem)[0] = rows
        problem.y = own.ctypes.data_as(ctypes.POINTER(ctypes.c_double))
        model = liblinearutil.train(problem, f"{options} -e {tolerance}")
        return np.ctypeslib.as_array(model.w, (X.shape[1] + 1,)) * model.get_labels()[0]

    def fit(tolerance: float) -> Any:
        with ThreadPoolExecutor(2) as pool:
            return np.array(list(pool.map(partial(fit_one, tolerance), signs)))

    return fit


def rehline(case: Case, X: Any, y: np.ndarray) -> Fit:
    """The hinge is its ReLU, and the squared hinge is twice its ReHU with no linear part."""
    from rehline import ReHLine_solver

    X, cost = X.astype(np.float64), 1 / (len(y) * case.l2)
    signs, ones = 2.0 * y[None] - 1, np.ones((1, len(y)))
    if case.loss == "hinge":
        terms = {"U": -cost * signs, "V": cost * ones}
    else:
        root = np.sqrt(2 * cost)
        terms = {"U": None, "V": None, "S": -root * signs, "T": root * ones, "Tau": np.inf * ones}
    solve = partial(ReHLine_solver, X, **terms, tol=case.gap / 100, verbose=0)
    return lambda iterations: solve(max_iter=int(iterations)).beta.copy()


def sklearn(solver: str, case: Case, X: Any, y: np.ndarray, dtype: str = "float64") -> Fit:
    """In float32, L-BFGS stalls near 1e-8."""
    from sklearn.linear_model import LogisticRegression, PoissonRegressor

    X, weights = X.astype(dtype), None
    if case.loss == "poisson":
        # It has no offsets, but rates weighted by the exposure have the same optimum.
        weights = np.exp(problems.offset(case.data))
        y, kind = y / weights, partial(PoissonRegressor, alpha=case.l2 / weights.mean())
    else:
        kind = partial(LogisticRegression, C=1 / (len(y) * case.l2), random_state=0)
    model = partial(kind, solver=solver, tol=1e-300, fit_intercept=case.intercept)
    return lambda iterations: _fitted(case, model(max_iter=int(iterations)).fit(X, y, weights))


def ridge(dtype: str, case: Case, X: Any, y: np.ndarray) -> Fit:
    from sklearn.linear_model import Ridge

    X, y = X.astype(dtype), y.astype(dtype)
    model = partial(Ridge, len(y) * case.l2, solver="cholesky", fit_intercept=case.intercept)
    return lambda _: _fitted(case, model().fit(X, y))


def lasso(case: Case, X: Any, y: np.ndarray) -> Fit:
    from sklearn.linear_model import Lasso

    X = np.asfortranarray(X, np.float64)
    model = partial(Lasso, case.l1, precompute=True, max_iter=10**7, fit_intercept=case.intercept)
    return lambda tolerance: _fitted(case, model(tol=tolerance).fit(X, y))


def glum(as_table: bool, case: RawCase, X: Any, y: np.ndarray) -> Fit:
    import tabmat
    from glum import GeneralizedLinearRegressor

    # A category can't be standardised, so its penalty is scaled instead.
    moments = case.moments() if as_table and case.standardize else None
    present = np.arange(width := X.shape[1])
    if as_table:
        rows = problems.load(case.data)[0]
        table = tables.with_categories(rows, _LEADING_NUMBERS[case.data])
        present = np.flatnonzero((rows != 0).sum(axis=0))  # a level with no row has no column
        X = tabmat.from_df(table)
    elif sp.issparse(X):
        X = tabmat.SparseMatrix(sp.csc_matrix(X, dtype=np.float64))
    else:
        X = X.astype(np.float64)
    y, offset = y.astype(np.float64), problems.offset(case.data)
    model = partial(
        GeneralizedLinearRegressor,
        family={"logistic": "binomial", "squared": "normal"}.get(case.loss, case.loss),
        alpha=case.l1 or case.l2,
        l1_ratio=1 if case.l1 else 0,
        P2="identity" if moments is None else moments[1] ** 2,
        gradient_tol=1e-12,
    )

    def fit(iterations: float) -> Any:
        fitted = model(max_iter=int(iterations)).fit(X, y, offset=offset)
        return with_intercept(np.bincount(present, fitted.coef_, width), fitted.intercept_, moments)

    return fit


def skglm(case: Case, X: Any, y: np.ndarray) -> Fit:
    from skglm import Lasso, SparseLogisticRegression

    X = sp.csc_matrix(X, dtype=np.float64) if sp.issparse(X) else np.asfortranarray(X, np.float64)
    model = partial(Lasso if case.loss == "squared" else SparseLogisticRegression, alpha=case.l1)

    def fit(tolerance: float) -> Any:
        unfitted = model(tol=tolerance, fit_intercept=case.intercept, max_iter=1000)
        return _fitted(case, unfitted.fit(X, 1.0 * y))

    model(fit_intercept=case.intercept, max_iter=3, max_epochs=20).fit(X, 1.0 * y)  # compiles it
    return fit


def _liblinear_peer(solvers: dict[str, str], intercepts: tuple[bool, ...] = (False,)) -> Peer:
    """Only its primal solvers can leave an intercept unpenalised."""
    return Peer(partial(liblinear, solvers), TOLERANCES, tuple(solvers), intercepts=intercepts)


def _path_peer(
    solver: Callable[..., Any], efforts: tuple[float, ...], data: tuple[str, ...] = ()
) -> Peer:
    return Peer(partial(path_peers.prepare, solver), efforts, _PATHS, data)


def _gram_peer(solver: path_peers.GramSolver, efforts: tuple[float, ...]) -> Peer:
    prepare = partial(path_peers.prepare, partial(path_peers.on_gram, solver))
    return Peer(prepare, efforts, ("squared-path",), _NARROW)


_PATHS = ("squared-path", "logistic-path")
_CHANGES = tuple(10 ** (-k / 3) for k in range(21, 54))  # adelie's limit on a step's square
_BOTH = ("logistic", "softmax")
_SMOOTH = (*_BOTH, "poisson")
_NARROW = ("fashion", "dense", "covtype", "covtype-7", "diamonds", *_MOTOR, "pixels", "pixels-raw")
_RIDGE = ("squared", "squared-outputs")
_GLUM = ("logistic", "poisson", "gamma", "tweedie", "squared", "l1-squared")
_raw_peer = partial(Peer, intercepts=(True,))
PEERS = {
    "Cyanure": Peer(
        cyanure, ITERATIONS, (*_BOTH, "squared", "squared-hinge", "l1-logistic", "l1-squared")
    ),
    "LIBLINEAR primal": _liblinear_peer(
        {"logistic": "-s 0 -m 2", "squared-hinge": "-s 2 -m 2", "l1-logistic": "-s 6 -m 2"},
        intercepts=(False, True),
    ),
    "LIBLINEAR dual": _liblinear_peer(
        {"logistic": "-s 7", "squared-hinge": "-s 1", "hinge": "-s 3"}
    ),
    "LIBLINEAR multicore dual": _liblinear_peer(
        {"squared-hinge": "-s 1 -m 2", "hinge": "-s 3 -m 2"}
    ),
    "LIBLINEAR, one against the rest": Peer(
        partial(one_vs_rest, "-s 0"), TOLERANCES[9:], ("logistic-outputs",)
    ),
    "ReHLine": Peer(rehline, ITERATIONS, ("hinge", "squared-hinge"), intercepts=(False,)),
    "Snap ML": Peer(snapml, ITERATIONS, intercepts=(False,)),
    "skglm": Peer(skglm, TOLERANCES[12:], ("l1-logistic", "l1-squared")),
    "scikit-learn newton-cg": Peer(
        partial(sklearn, "newton-cg"), ITERATIONS, _BOTH, is_watched=True
    ),
    "scikit-learn lbfgs": Peer(partial(sklearn, "lbfgs"), ITERATIONS, _SMOOTH),
    "scikit-learn newton-cholesky": Peer(
        partial(sklearn, "newton-cholesky"), ITERATIONS, _SMOOTH, _NARROW, is_watched=True
    ),
    "scikit-learn newton-cholesky, float32": _raw_peer(
        partial(sklearn, "newton-cholesky", dtype="float32"), ITERATIONS, _BOTH, _NARROW
    ),
    "scikit-learn newton-cg, float32": _raw_peer(
        partial(sklearn, "newton-cg", dtype="float32"), ITERATIONS, _BOTH, is_watched=True
    ),
    "scikit-learn saga": Peer(partial(sklearn, "saga"), ITERATIONS, _BOTH, intercepts=(False,)),
    "scikit-learn Ridge": _raw_peer(partial(ridge, "float64"), (1,), _RIDGE),
    "scikit-learn Ridge, float32": _raw_peer(partial(ridge, "float32"), (1,), _RIDGE),
    "scikit-learn Lasso": _raw_peer(lasso, TOLERANCES[9:], ("l1-squared",)),
    "glum": _raw_peer(partial(glum, False), ITERATIONS, _GLUM, _NARROW),
    "glum, categories": _raw_peer(partial(glum, True), ITERATIONS, _GLUM, tuple(_LEADING_NUMBERS)),
    "scikit-learn LARS, Gram": _gram_peer(path_peers.lars_gram, (1,)),
    "adelie, Gram": _gram_peer(path_peers.adelie_gram, _CHANGES),
    "scikit-learn lasso_path, Gram": _gram_peer(path_peers.sklearn_gram, TOLERANCES[9:]),
    "adelie, 1 thread": _path_peer(partial(path_peers.adelie, 1), _CHANGES),
    "adelie, 2 threads": _path_peer(partial(path_peers.adelie, 2), _CHANGES),
    "celer": _path_peer(path_peers.celer, TOLERANCES[9:]),
    "scikit-learn": _path_peer(path_peers.sklearn, TOLERANCES[9:], ("counts",)),
}


_FAVOURITES = {
    "flights": "LIBLINEAR primal",
    "clicks": "Snap ML",
    "covtype": "glum, categories",
    "diamonds-ridge": "scikit-learn Ridge",
    "diamonds-lasso": "scikit-learn Lasso",
    **dict.fromkeys(_MOTOR, "glum, categories"),
    "pixels-raw": "scikit-learn newton-cholesky",
    "counts": "LIBLINEAR primal",
    "counts-path": "adelie, 1 thread",
    "counts-logistic-path": "adelie, 1 thread",
    "covtype-scaled-squared-hinge-1e-6": "LIBLINEAR primal",
    "diamonds-path": "scikit-learn lasso_path, Gram",
    "diamonds-cv-path": "scikit-learn lasso_path, Gram",
    "pixels-path": "scikit-learn lasso_path, Gram",
}


def entrants(case: Case) -> list[str]:
    """The likely winner goes first, since its time caps the trials of the others."""
    names = case.peers or [
        name
        for name, peer in PEERS.items()
        if case.kind in peer.kinds
        and case.intercept in peer.intercepts
        and (not peer.data or case.data in peer.data)
    ]
    favourite = _FAVOURITES.get(case.name, _FAVOURITES.get(case.data))
    return sorted(names, key=lambda name: name != favourite)


def watched(fit: Fit, reaches: Callable[[np.ndarray], bool], goal: float) -> int | None:
    """The iterations after which one of scikit-learn's Newton solvers first `reaches` the goal."""
    from sklearn.linear_model._linear_loss import LinearModelLoss

    iterations = count()

    def looking(begin_iteration: Any) -> Any:
        def look(loss: Any, coef: np.ndarray, *given: Any, **named: Any) -> Any:
            done = next(iterations)
            outputs = loss.base_loss.n_classes if loss.base_loss.is_multiclass else 1
            own = {name: x for name, x in named.items() if not name.endswith("_out")}
            is_near = loss.loss(coef, *given, **own) < goal * (1 + 1e-4)
            if is_near and reaches(coef.reshape(outputs, -1, order="F")):
                raise StopIteration(done)
            return begin_iteration(loss, coef, *given, **named)

        return look

    names = "gradient_hessian_product", "gradient_hessian"
    try:
        with mock.patch.multiple(
            LinearModelLoss, **{name: looking(getattr(LinearModelLoss, name)) for name in names}
        ):
            return ITERATIONS[-1] if reaches(fit(ITERATIONS[-1])) else None
    except StopIteration as stop:
        return int(stop.value)


def serve(peer: str, case: Case) -> None:
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # the peers' own chatter
    warnings.simplefilter("ignore")
    X, y = case.load()
    fit = PEERS[peer].prepare(case, X, y)
    print("null", file=answers)
    for line in sys.stdin:
        (effort, goal), began = json.loads(line), time.perf_counter()
        if goal is None:
            found = fit(effort)
        else:
            found = watched(fit, lambda coef, goal=goal: case.objective(X, y, coef) < goal, goal)
        print(time.perf_counter() - began, file=answers)
        print(json.dumps(case.objective(X, y, found) if goal is None else found), file=answers)


if __name__ == "__main__":
    serve(sys.argv[1], cases.BY_NAME[sys.argv[2]])
