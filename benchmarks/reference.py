"""P*, from a float64 Newton solve that shares no code with the product."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

from benchmarks import peers, problems, results
from benchmarks.cases import Case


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


def _remembered(key: str, compute: Callable[[], float]) -> float:
    if key not in results.load("optima"):
        results.update("optima", {key: compute()})
    return results.load("optima")[key]


def optimum(name: str, l2: float, intercept: bool = False) -> float:
    key = f"{name} {l2} {int(intercept)}"
    return _remembered(key, lambda: logistic_optimum(*problems.load(name), l2, intercept))


_TIGHT = {
    "softmax": ("scikit-learn newton-cg", 12),
    "squared-hinge": ("LIBLINEAR dual", 1e-9),
    "hinge": ("LIBLINEAR dual", 1e-9),
    "l1-logistic": ("LIBLINEAR primal", 1e-6),
    "l1-squared": ("skglm", 1e-9),
}


def of_case(case: Case) -> float:
    """For the other models, P* is a peer's objective at a very tight tolerance."""
    if case.kind == "logistic":
        return optimum(case.data, case.l2)

    def compute() -> float:
        (X, y), (peer, effort) = problems.load(case.data), _TIGHT[case.kind]
        return case.objective(X, y, peers.PEERS[peer].prepare(case, X, y)(effort))

    return _remembered(case.name, compute)
