"""The other solvers. Run as a program, this serves one of them: an effort in, a result out.

Each gets two cores, and the rows in its best layout before the clock starts.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from benchmarks import cases, problems
from benchmarks.cases import Case

Fit = Callable[[float], Any]  # from an effort to the coefficients

ITERATIONS = tuple(sorted({round(1.1**k) for k in range(90)}))
TOLERANCES = tuple(10 ** (-k / 3) for k in range(-3, 40))


@dataclass(frozen=True)
class Peer:
    prepare: Callable[[Case, Any, np.ndarray], Fit]
    efforts: tuple[float, ...]
    kinds: tuple[str, ...] = ("logistic",)
    data: tuple[str, ...] = ()
    """If given, the only data sets that it can take."""


def cyanure(case: Case, X: Any, y: np.ndarray) -> Fit:
    from cyanure import estimators

    loss = {"softmax": "multiclass-logistic", "squared-hinge": "sqhinge"}.get(case.kind, "logistic")
    kind = (
        estimators.Regression
        if case.loss == "squared"
        else partial(estimators.Classifier, loss=loss)
    )
    y = y if case.kind == "softmax" else (y if case.loss == "squared" else 2 * y - 1).astype("f4")
    # Its squared hinge has a factor ½.
    strength = case.l1 or case.l2 / (2 if loss == "sqhinge" else 1)

    def fit(iterations: float) -> Any:
        model = kind(
            penalty="l1" if case.l1 else "l2",
            lambda_1=strength,
            solver="auto",
            safe=False,
            fit_intercept=False,
            max_iter=int(iterations),
            duality_gap_interval=int(iterations) + 1,
            tol=1e-16,
            n_threads=2,
            verbose=False,
        )
        return model.fit(X, y).coef_.T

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

    def fit(tolerance: float) -> Any:
        model = liblinearutil.train(problem, f"{solvers[case.kind]} -c {cost} -e {tolerance} -q")
        return np.ctypeslib.as_array(model.w, (X.shape[1],)) * model.get_labels()[0]

    return fit


def sklearn(solver: str, case: Case, X: Any, y: np.ndarray) -> Fit:
    from sklearn.linear_model import LogisticRegression

    X = X.astype(np.float64)  # in float32, L-BFGS stalls near 1e-8
    model = partial(
        LogisticRegression, C=1 / (len(y) * case.l2), solver=solver, tol=0, random_state=0
    )
    return lambda iterations: model(max_iter=int(iterations), fit_intercept=False).fit(X, y).coef_


def skglm(case: Case, X: Any, y: np.ndarray) -> Fit:
    from skglm import Lasso, SparseLogisticRegression

    X = sp.csc_matrix(X, dtype=np.float64)
    model = partial(Lasso if case.loss == "squared" else SparseLogisticRegression, alpha=case.l1)

    def fit(tolerance: float) -> Any:
        return model(tol=tolerance, fit_intercept=False, max_iter=1000).fit(X, 1.0 * y).coef_

    fit(1e-4)  # compiles it
    return fit


def _liblinear_peer(solvers: dict[str, str]) -> Peer:
    return Peer(partial(liblinear, solvers), TOLERANCES, tuple(solvers))


_BOTH = ("logistic", "softmax")
PEERS = {
    "Cyanure": Peer(cyanure, ITERATIONS, (*_BOTH, "squared-hinge", "l1-logistic", "l1-squared")),
    "LIBLINEAR primal": _liblinear_peer(
        {"logistic": "-s 0 -m 2", "squared-hinge": "-s 2 -m 2", "l1-logistic": "-s 6 -m 2"}
    ),
    "LIBLINEAR dual": _liblinear_peer(
        {"logistic": "-s 7", "squared-hinge": "-s 1", "hinge": "-s 3"}
    ),
    "LIBLINEAR multicore dual": _liblinear_peer(
        {"squared-hinge": "-s 1 -m 2", "hinge": "-s 3 -m 2"}
    ),
    "Snap ML": Peer(snapml, ITERATIONS),
    "skglm": Peer(skglm, TOLERANCES[12:], ("l1-logistic", "l1-squared")),
    "scikit-learn newton-cg": Peer(partial(sklearn, "newton-cg"), ITERATIONS, _BOTH),
    "scikit-learn lbfgs": Peer(partial(sklearn, "lbfgs"), ITERATIONS, _BOTH),
    "scikit-learn newton-cholesky": Peer(
        partial(sklearn, "newton-cholesky"), ITERATIONS, data=("fashion", "dense")
    ),
    "scikit-learn saga": Peer(partial(sklearn, "saga"), ITERATIONS, _BOTH),
}


_FAVOURITES = {"flights": "LIBLINEAR primal", "clicks": "Snap ML"}


def entrants(case: Case) -> list[str]:
    """The likely winner goes first, since its time caps the trials of the others."""
    names = [
        name
        for name, peer in PEERS.items()
        if case.kind in peer.kinds and (not peer.data or case.data in peer.data)
    ]
    return sorted(names, key=lambda name: name != _FAVOURITES.get(case.data))


def serve(peer: str, case: Case) -> None:
    answers = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # the peers' own chatter
    warnings.simplefilter("ignore")
    X, y = problems.load(case.data)
    fit = PEERS[peer].prepare(case, X, y)
    print("null", file=answers)
    for line in sys.stdin:
        began = time.perf_counter()
        coef = fit(float(line))
        print(time.perf_counter() - began, file=answers)
        print(json.dumps(case.objective(X, y, coef)), file=answers)


if __name__ == "__main__":
    serve(sys.argv[1], cases.BY_NAME[sys.argv[2]])
