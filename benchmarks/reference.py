"""P*, from a float64 Newton solve that shares no code with the product."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

from benchmarks import problems


def logistic_optimum(X: Any, labels: np.ndarray, l2: float, intercept: bool) -> float:
    X, y, n = X.astype(np.float64), 2.0 * labels - 1, len(labels)
    penalty = np.append(np.full(X.shape[1], l2), [0.0] * intercept)
    if intercept:
        X = (
            sp.hstack([X, np.ones((n, 1))], format="csr")
            if sp.issparse(X)
            else np.c_[X, np.ones(n)]
        )
    squares = X.multiply(X).tocsr() if sp.issparse(X) else X * X

    def objective(w: np.ndarray) -> float:
        return float(np.logaddexp(0, -y * (X @ w)).mean() + w @ (penalty * w) / 2)

    w = np.zeros(len(penalty))
    for _ in range(100):
        wrong = expit(-y * (X @ w))
        gradient, bend = X.T @ (-y * wrong) / n + penalty * w, wrong * (1 - wrong) / n
        hessian = LinearOperator(
            (len(w),) * 2, lambda v, bend=bend: X.T @ (bend * (X @ v)) + penalty * v, dtype=float
        )
        jacobi = sp.diags(1 / (squares.T @ bend + penalty))
        step = cg(hessian, -gradient, rtol=1e-3, M=jacobi, maxiter=2000)[0]
        if -gradient @ step < 1e-15:
            return objective(w + step)
        before = objective(w)
        while objective(w + step) > before + 1e-15:
            step /= 2
        w += step
    raise RuntimeError("the reference solve did not converge")


def remembered(key: str, compute: Callable[[], float]) -> float:
    """Reference solves are slow, so they are kept beside the data."""
    path = problems.FOLDER / "optima.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    if key not in known:
        known[key] = compute()
        path.with_suffix(".partial").write_text(json.dumps(known, indent=1))
        path.with_suffix(".partial").replace(path)
    return known[key]


def optimum(name: str, l2: float, intercept: bool = False) -> float:
    return remembered(
        f"{name} {l2} {int(intercept)}",
        lambda: logistic_optimum(*problems.load(name), l2, intercept),
    )
