"""A float64 Newton solve for each loss, which shares no code with the product.

Steps come from conjugate gradients on the exact Hessian. The preconditioners change only how
fast they come.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit, softmax

from benchmarks.cases import mean_loss, runs_of

Operator = Callable[[np.ndarray], np.ndarray]

_NARROW = 1000  # up to this many columns, a Cholesky factor is the preconditioner
_DONE = 1e-14  # Newton's decrement, which is about twice the gap before the last step
_HINGE_GAP = 1e-8


def _derivatives(kind: str, scores: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, ...]:
    """The loss's slopes and bends. For softmax the bends are the probabilities."""
    labels = labels.reshape(len(labels), -1)
    if kind == "softmax":
        chances = softmax(scores, axis=1)
        return chances - (labels == np.arange(scores.shape[1])), chances
    if kind == "logistic":
        return expit(scores) - labels, expit(scores) * expit(-scores)
    if kind == "squared-hinge":
        signs = 2.0 * labels - 1
        shortfalls = np.maximum(1 - signs * scores, 0)
        return -2 * signs * shortfalls, 2.0 * (shortfalls > 0)
    if kind == "poisson":
        return np.exp(scores) - labels, np.exp(scores)
    if kind in ("gamma", "tweedie"):
        power = 2 if kind == "gamma" else 1.5
        rising, falling = (
            np.exp((2 - power) * scores),
            np.exp((1 - power) * scores) * labels,
        )
        return rising - falling, (2 - power) * rising + (power - 1) * falling
    return scores - labels, np.ones_like(scores)


def gradient_gap(kind: str, X: Any, labels: np.ndarray, l2: float, w: np.ndarray) -> float:
    """‖∇P‖²/2λ, which is at least P − P* if P curves by λ along the intercepts too."""
    gradient = l2 * np.c_[w[:, :-1], np.zeros(len(w))]
    for rows in runs_of(len(labels)):
        own = X[rows].astype(np.float64)
        slopes = _derivatives(kind, own @ w[:, :-1].T + w[:, -1], labels[rows])[0] / len(labels)
        gradient += np.c_[slopes.T @ own, slopes.sum(axis=0)]
    return float((gradient**2).sum() / (2 * l2))


def _curved(X: Any, bends: np.ndarray, penalty: np.ndarray, direction: np.ndarray) -> np.ndarray:
    return (bends * (X @ direction)) @ X + penalty * direction


def _gram(X: Any, weights: np.ndarray) -> np.ndarray:
    scaled = sp.diags(np.sqrt(weights)) @ X
    return (scaled.T @ scaled).toarray() if sp.issparse(X) else scaled.T @ scaled


def _preconditioner(X: Any, bends: np.ndarray, l2: float) -> Operator:
    if X.shape[1] > _NARROW:
        diagonal = bends @ (X.multiply(X) if sp.issparse(X) else X * X) + l2
        return lambda flat: flat / diagonal
    matrix = _gram(X, bends)
    matrix[np.diag_indices_from(matrix)] += l2
    factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
    return lambda flat: cho_solve(factor, flat, check_finite=False)


def optimum(
    kind: str,
    X: Any,
    labels: np.ndarray,
    l2: float,
    intercept: bool,
    offset: np.ndarray | None = None,
) -> float:
    """P*, where `kind` is any loss but the hinge and softmax."""
    X, rows = X.astype(np.float64), len(labels)
    penalty = np.append(np.full(X.shape[1], l2), [0.0] * intercept)
    if intercept:
        ones = np.ones((rows, 1))
        X = sp.hstack([X, ones], format="csr") if sp.issparse(X) else np.c_[X, ones]

    def scores(w: np.ndarray) -> np.ndarray:
        return X @ w.T + (0 if offset is None else offset[:, None])

    def objective(w: np.ndarray) -> float:
        return mean_loss(kind, scores(w), labels) + float((penalty * w * w).sum()) / 2

    w = np.zeros((1, len(penalty)))
    for _ in range(100):
        slopes, bends = _derivatives(kind, scores(w), labels)
        gradient = (slopes.T @ X / rows + penalty * w).ravel()
        shares = bends[:, 0] / rows
        hessian, inverse = (
            LinearOperator((w.size,) * 2, operator, dtype=float)
            for operator in (partial(_curved, X, shares, penalty), _preconditioner(X, shares, l2))
        )
        step = cg(hessian, -gradient, rtol=0.03, M=inverse, maxiter=2000)[0].reshape(w.shape)
        if -gradient @ step.ravel() < _DONE:
            return objective(w + step)
        before = objective(w)
        while not objective(w + step) <= before + 1e-15:
            step /= 2
        w += step
    raise RuntimeError("the reference solve did not converge")


def _softened_hinge(signed: np.ndarray, l2: float, width: float, w: np.ndarray) -> np.ndarray:
    """The minimum, from `w`, when the hinge's corner is a softplus of this width."""

    def objective(w: np.ndarray) -> float:
        return width * np.logaddexp(0, (1 - signed @ w) / width).mean() + l2 / 2 * (w @ w)

    for _ in range(100):
        duals = expit((1 - signed @ w) / width)
        gradient, bends = l2 * w - duals @ signed / len(duals), duals * (1 - duals) / width
        near = bends > 1e-9
        hessian = _gram(signed[near], bends[near] / len(duals)) + l2 * np.eye(len(w))
        step = -np.linalg.solve(hessian, gradient)
        if -gradient @ step < _DONE:
            return w + step
        before = objective(w)
        while not objective(w + step) <= before + 1e-15:
            step /= 2
        w = w + step
    raise RuntimeError("the reference solve did not converge")


def hinge_optimum(X: np.ndarray, labels: np.ndarray, l2: float) -> float:
    """P* for narrow dense rows and no intercept. The corner sharpens until the dual agrees."""
    signed, w = (2.0 * labels[:, None] - 1) * X, np.zeros(X.shape[1])
    for width in 4.0 ** -np.arange(12):
        w = _softened_hinge(signed, l2, width, w)
        shortfalls = 1 - signed @ w
        duals = expit(shortfalls / width)
        primal = np.maximum(shortfalls, 0).mean() + l2 / 2 * (w @ w)
        dual = duals.mean() - np.sum((duals @ signed / len(duals)) ** 2) / (2 * l2)
        if primal - dual < _HINGE_GAP:
            return float(primal)
    raise RuntimeError("the reference solve did not converge")
