"""The other solvers of L1 paths, each with an unpenalised intercept.

One takes rows, labels and penalties, and puts the rows in its best layout. It returns the function
that is timed: from an effort to a row of coefficients and an intercept for each penalty.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks.cases import Models, PathCase

PathFit = Callable[[float], Models]
GramSolver = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray, float], Any]

_NO_LIMIT = 10**8  # on iterations: the tolerance is the effort
# The weight of a constant column this large is an intercept whose penalty moves P by under 1e-8.
_CONSTANT = 1000.0


def prepare(
    solver: Callable[[PathCase, Any, np.ndarray], PathFit], case: PathCase, X: Any, y: np.ndarray
) -> Callable[[float], list[Models]]:
    """The path on each fold and on all rows. Folds run two at a time, as in `LassoCV(n_jobs=2)`.

    The tools' own cross-validation does not give the folds' models, so they could not be checked.
    """
    from threadpoolctl import ThreadpoolController

    fits = [solver(case, X[rows], 1.0 * y[rows]) for rows in case.training_rows(len(y))]
    libraries = ThreadpoolController()

    def fit_all(effort: float) -> list[Models]:
        if len(fits) == 1:
            return [fits[0](effort)]
        with libraries.limit(limits=1, user_api="blas"), ThreadPoolExecutor(2) as pool:
            return list(pool.map(lambda fit: fit(effort), fits))

    return fit_all


def _by_columns(X: Any) -> Any:
    return sp.csc_matrix(X, dtype=np.float64) if sp.issparse(X) else np.asfortranarray(X, "f8")


def _with_constant(X: Any) -> Any:
    return _by_columns(sp.hstack([X, np.full((X.shape[0], 1), _CONSTANT)]))


def _without_constant(coef: np.ndarray) -> Models:
    return coef[:, :-1], coef[:, -1] * _CONSTANT


def adelie(threads: int, case: PathCase, X: Any, y: np.ndarray) -> PathFit:
    from adelie import glm, grpnet, matrix

    rows = (matrix.sparse if sp.issparse(X) else matrix.dense)(_by_columns(X), n_threads=threads)
    family = glm.gaussian(y) if case.loss == "squared" else glm.binomial(y)
    solve = partial(grpnet, rows, family, n_threads=threads, **_adelie_options(case.penalties))

    def fit(tolerance: float) -> Models:
        state = solve(tol=tolerance, irls_tol=tolerance)
        return state.betas, state.intercepts

    return fit


def _adelie_options(penalties: np.ndarray) -> dict[str, Any]:
    return {
        "lmda_path": penalties,
        "max_iters": _NO_LIMIT,
        "early_exit": False,
        "progress_bar": False,
    }


def _uncentred(path: Callable[..., Any], X: Any, y: np.ndarray) -> PathFit:
    """The lasso by a `path` that has no intercept. Centring sparse rows would slow every step."""
    if sp.issparse(X):
        X, mean = _with_constant(X), y.mean()

        def fit(tolerance: float) -> Models:
            coef, intercepts = _without_constant(path(X, y - mean, tol=tolerance)[1].T)
            return coef, intercepts + mean

        return fit

    means = X.mean(axis=0, dtype=np.float64)
    X = _by_columns(X - means)

    def fit_centred(tolerance: float) -> Models:
        coef = path(X, y - y.mean(), tol=tolerance)[1].T
        return coef, y.mean() - coef @ means

    return fit_centred


def celer(case: PathCase, X: Any, y: np.ndarray) -> PathFit:
    from celer import celer_path

    path = partial(celer_path, max_iter=1000, prune=True)
    if case.loss == "squared":
        return _uncentred(partial(path, pb="lasso", alphas=case.penalties), X, y)
    alphas = len(y) * case.penalties
    solve = partial(path, _with_constant(X), 2 * y - 1, "logreg", alphas=alphas, use_PN=True)
    return lambda tolerance: _without_constant(solve(tol=tolerance)[1].T)


def sklearn(case: PathCase, X: Any, y: np.ndarray) -> PathFit:
    """For the logistic loss it has no warm start, so two penalties are solved at a time."""
    from sklearn.linear_model import LogisticRegression, lasso_path

    if case.loss == "squared":
        return _uncentred(partial(lasso_path, alphas=case.penalties, max_iter=_NO_LIMIT), X, y)
    X = X.astype(np.float64)
    model = partial(
        LogisticRegression,
        l1_ratio=1,
        solver="liblinear",
        intercept_scaling=_CONSTANT,
        max_iter=1000,
        random_state=0,
    )

    def fit(tolerance: float) -> Models:
        unfitted = [model(C=1 / (len(y) * l1), tol=tolerance) for l1 in case.penalties]
        with ThreadPoolExecutor(2) as pool:
            fitted = list(pool.map(lambda each: each.fit(X, y), unfitted))
        return np.vstack([f.coef_ for f in fitted]), np.hstack([f.intercept_ for f in fitted])

    return fit


def on_gram(solver: GramSolver, case: PathCase, X: np.ndarray, y: np.ndarray) -> PathFit:
    """The lasso from XᵀX and Xᵀy of the centred rows. The time of those products counts.

    They are taken in the rows' own precision, and the solver works in float64.
    """
    means, centred = X.mean(axis=0, dtype=np.float64), y - y.mean()
    X = X - means.astype(X.dtype)
    solver(np.eye(2), np.ones(2), np.ones(2), case.penalties, 1e-3)  # imports it

    def fit(effort: float) -> Models:
        gram, products = (X.T @ X).astype("f8"), (centred.astype(X.dtype) @ X).astype("f8")
        coef = solver(gram, products, centred, case.penalties, effort)
        return coef, y.mean() - coef @ means

    return fit


def adelie_gram(
    gram: np.ndarray, products: np.ndarray, y: np.ndarray, penalties: np.ndarray, tolerance: float
) -> Any:
    from adelie import gaussian_cov

    options = _adelie_options(penalties)
    return gaussian_cov(gram.T / len(y), products / len(y), tol=tolerance, **options).betas


def sklearn_gram(
    gram: np.ndarray, products: np.ndarray, y: np.ndarray, penalties: np.ndarray, tolerance: float
) -> Any:
    from sklearn.linear_model import lasso_path

    shape_only = np.broadcast_to(0.0, (len(y), len(gram)))
    options = {"precompute": gram, "Xy": products, "max_iter": _NO_LIMIT, "check_input": False}
    return lasso_path(shape_only, y, alphas=penalties, tol=tolerance, **options)[1].T


def lars_gram(
    gram: np.ndarray, products: np.ndarray, y: np.ndarray, penalties: np.ndarray, _: float
) -> Any:
    """LARS finds the path's knots, between which it is linear. It has no tolerance."""
    from sklearn.linear_model import lars_path_gram

    knots, _, coef = lars_path_gram(
        products, gram, n_samples=len(y), alpha_min=penalties[-1], method="lasso", max_iter=10**4
    )
    return np.array([np.interp(-penalties, -knots, column) for column in coef]).T
