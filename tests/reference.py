"""The objective and its optimum in plain NumPy and SciPy, sharing nothing with the product."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.special import expit


def derivatives(loss, y, m):
    """The loss, its slope and its curvature. y is ±1 where there are classes."""
    if loss == "logistic":
        return np.logaddexp(0, -y * m), -y * expit(-y * m), expit(m) * expit(-m)
    assert loss == "squared"
    return (m - y) ** 2 / 2, m - y, np.ones_like(m)


@dataclass
class Objective:
    X: np.ndarray
    y: np.ndarray
    loss: str = "logistic"
    l2: float = 1e-4
    fit_intercept: bool = True
    weight: np.ndarray | None = None
    offset: np.ndarray | None = None

    def __post_init__(self):
        self.X = np.asarray(self.X.toarray() if sp.issparse(self.X) else self.X, np.float64)
        if self.loss == "logistic":
            self.y = np.where(self.y == np.unique(self.y)[1], 1.0, -1.0)
        weight = np.ones(len(self.y)) if self.weight is None else self.weight
        self.shares = weight / weight.sum()
        self.offset = 0 if self.offset is None else self.offset

    def value(self, coef, intercept):
        w = np.ravel(coef)
        losses = derivatives(self.loss, self.y, self.X @ w + intercept + self.offset)[0]
        return self.shares @ losses + self.l2 / 2 * w @ w

    def of(self, model):
        return self.value(model.coef, model.intercept)

    def solve(self):
        """(coef, intercept), by Newton's method on centred and scaled columns."""
        centre = self.X.mean(axis=0) * self.fit_intercept
        A = np.c_[self.X - centre, np.full(len(self.y), float(self.fit_intercept))]
        penalty = np.append(np.full(self.X.shape[1], self.l2), 0)

        def parts(v):
            return v[:-1], v[-1] - centre @ v[:-1]

        v = np.zeros(A.shape[1])
        for _ in range(200):
            _, slopes, bends = derivatives(self.loss, self.y, A @ v + self.offset)
            gradient = A.T @ (self.shares * slopes) + penalty * v
            hessian = (A.T * (self.shares * bends)) @ A + np.diag(penalty)
            unit = 1 / np.sqrt(np.maximum(np.diag(hessian), 1e-300))
            step = (
                -unit
                * np.linalg.lstsq(hessian * unit * unit[:, None], unit * gradient, rcond=None)[0]
            )
            if -gradient @ step < 1e-14 * self.value(*parts(v)) + 1e-30:
                return parts(v + step)
            while self.value(*parts(v + step)) > self.value(*parts(v)):
                step /= 2
            v += step
        raise AssertionError("the reference did not converge")

    def optimum(self):
        return self.value(*self.solve())


def excess_under_l1(X, y, loss, l1, model):
    """P − P*, for a model that is near the optimum. Two classes are 0 and 1.

    Newton's steps go on from it, on its non-zeros, until the conditions for an optimum hold.
    """
    y, centre = 2.0 * y - 1 if loss == "logistic" else y, X.mean(axis=0)
    A, thresholds = np.c_[X - centre, np.ones(len(y))], np.append(np.full(X.shape[1], l1), 0)
    v, values = np.append(model.coef[0], model.intercept + centre @ model.coef[0]), []
    for _ in range(100):
        losses, slopes, bends = derivatives(loss, y, A @ v)
        values.append(losses.mean() + thresholds @ abs(v))
        gradient = A.T @ slopes / len(y)
        signs = np.sign(np.where(v != 0, v, -gradient))
        left = np.where(v != 0, abs(gradient + signs * thresholds), abs(gradient) - thresholds)
        if left.max() < 1e-9 * l1:
            return values[0] - values[-1]
        on = np.union1d(np.flatnonzero(v), left.argmax())
        hessian = (A[:, on].T * bends) @ A[:, on] / len(y)
        step = -np.linalg.solve(hessian, (gradient + signs * thresholds)[on])
        room = np.where(step * v[on] * thresholds[on] < 0, -v[on] / step, np.inf)
        v[on] = np.where(room <= min(room.min(), 1), 0, v[on] + min(room.min(), 1) * step)
    raise AssertionError("the reference did not converge")
