"""P*, from solves or checks that share no code with the product."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import newton, ours, peers, problems, results
from benchmarks.cases import CLASSES, Case, PathCase, with_intercept


def _remembered(key: str, compute: Callable[[], Any]) -> Any:
    if key not in results.load("optima"):
        results.update("optima", {key: compute()})
    return results.load("optima")[key]


def optimum(name: str, l2: float, intercept: bool = False) -> float:
    key = f"{name} {l2} {int(intercept)}"
    return _remembered(key, lambda: newton.optimum("logistic", *problems.load(name), l2, intercept))


_TIGHT = {
    "softmax": ("scikit-learn newton-cg", 12),
    "squared-hinge": ("LIBLINEAR dual", 1e-9),
    "hinge": ("LIBLINEAR dual", 1e-9),
    "l1-logistic": ("LIBLINEAR primal", 1e-6),
    "l1-squared": ("skglm", 1e-9),
}
_TIGHT_RAW = {"l1-squared": ("scikit-learn Lasso", 1e-11)}
_TIGHT_PATH = {
    "diamonds": ("scikit-learn lasso_path, Gram", 1e-9),
    "pixels": ("scikit-learn LARS, Gram", 1),
    "genotypes": ("adelie, 2 threads", 1e-14),
    "counts": ("adelie, 1 thread", 1e-11),
}
_SLOW_FOR_THE_DUAL = ("covtype-scaled",)


def _checked(case: Case, X: Any, y: np.ndarray) -> float:
    """Newton's method takes too long on so many unknowns. It checks a tight model of ours."""
    run = ours.train(problems.path(case.data), [*case.options, "--tol", "1e-11"])
    model = with_intercept(run.coef, run.intercept)
    objective = case.objective(X, y, model)
    kind = "softmax" if case.kind == "softmax" else case.loss
    if not (gap := newton.gradient_gap(kind, X, y, case.l2, model)) < 1e-8 * objective:
        raise RuntimeError(f"{case.name}: the reference may be {gap:.1e} above the optimum")
    return objective


def _tight_peer(case: Case) -> tuple[str, float] | None:
    if isinstance(case, PathCase):
        return _TIGHT_PATH[case.data]
    if case.data in _SLOW_FOR_THE_DUAL:
        return None
    return (_TIGHT_RAW if case.intercept else _TIGHT).get(case.kind)


def of_case(case: Case) -> Any:
    """A peer's objective at a very tight tolerance where one is named above, or else Newton's."""
    if case.kind == "logistic" and not case.intercept:
        return optimum(case.data, case.l2)

    def compute() -> Any:
        X, y = case.load()
        if case in CLASSES:
            return _checked(case, X, y)
        if tight := _tight_peer(case):
            peer, effort = tight
            fit = peers.PEERS[peer].prepare(case, X.astype(np.float64), y)
            return case.objective(X, y, fit(effort))
        if case.kind == "hinge":
            return newton.hinge_optimum(X, y, case.l2)
        offset = problems.offset(case.data)
        return newton.optimum(case.kind, X, y, case.l2, case.intercept, offset)

    return _remembered(case.name, compute)
