"""Every objective, written for CVXPY, whose interior-point solver is the independent reference."""

import warnings

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.special import xlogy


class Conic:
    def __init__(
        self,
        X,
        y,
        loss="logistic",
        l1=0,
        l2=0,
        fit_intercept=True,
        weight=None,
        offset=None,
        huber_delta=1.0,
        standardize=False,
        tweedie_power=1.5,
        quantile=0.5,
        theta=1.0,
        penalty_factor=1.0,
        lower=-np.inf,
        upper=np.inf,
        prior=0.0,
    ):
        shares = np.ones(len(y)) / len(y) if weight is None else weight / weight.sum()
        dense = np.asarray(X.toarray() if sp.issparse(X) else X, np.float64)
        spread = np.sqrt(shares @ (dense - shares @ dense) ** 2)
        classes = np.unique(y)
        outputs = (
            len(classes)
            if loss in ("logistic", "hinge", "squared-hinge") and len(classes) > 2
            else 1
        )
        self.coef, self.intercept = cp.Variable((outputs, X.shape[1])), cp.Variable(outputs)
        m = X.astype(np.float64) @ self.coef.T
        if fit_intercept:
            m = m + np.ones((len(y), 1)) @ cp.reshape(self.intercept, (1, outputs), order="C")
        if offset is not None:
            m = m + np.tile(offset[:, None], outputs)
        own = y[:, None] == classes[-outputs:]
        signed = cp.multiply(2.0 * own - 1, m)
        if loss == "logistic" and outputs > 1:
            losses = cp.log_sum_exp(m, axis=1) - cp.sum(cp.multiply(own, m), axis=1)
        else:
            target, a, b = y[:, None], 2 - tweedie_power, tweedie_power - 1
            losses = cp.sum(
                {
                    "logistic": lambda: cp.logistic(-signed),
                    "hinge": lambda: cp.pos(1 - signed),
                    "squared-hinge": lambda: cp.square(cp.pos(1 - signed)),
                    "squared": lambda: cp.square(m - target) / 2,
                    "huber": lambda: cp.huber(m - target, huber_delta) / 2,
                    "poisson": lambda: (
                        cp.exp(m) - cp.multiply(target, m) + xlogy(target, target) - target
                    ),
                    "gamma": lambda: m - np.log(target) + cp.multiply(target, cp.exp(-m)) - 1,
                    "negative-binomial": lambda: (
                        cp.multiply(target + theta, cp.logistic(m - np.log(theta)))
                        - cp.multiply(target, m)
                        + xlogy(target, target)
                        - (target + theta) * np.log1p(target / theta)
                    ),
                    "tweedie": lambda: (
                        cp.exp(a * m) / a
                        + cp.multiply(target, cp.exp(-b * m)) / b
                        - target**a / (a * b)
                    ),
                    "quantile": lambda: cp.maximum(
                        quantile * (target - m), (1 - quantile) * (m - target)
                    ),
                }[loss](),
                axis=1,
            )
        units = np.where((spread > 1e-12) & standardize, spread, 1)
        factors = penalty_factor * np.ones(X.shape[1])
        apart = (self.coef - prior) @ sp.diags(np.sqrt(factors) * units)
        sizes = cp.abs(self.coef @ sp.diags(factors * units))
        self.total = shares @ losses + l2 / 2 * cp.sum_squares(apart) + l1 * cp.sum(sizes)
        self._bounds = []
        for sign, bound in ((1, lower), (-1, upper)):
            bound = np.broadcast_to(bound, self.coef.shape)
            if (some := np.isfinite(bound)).any():
                self._bounds.append(sign * self.coef[some] >= sign * bound[some])

    def of(self, model):
        self.coef.value, self.intercept.value = model.coef, model.intercept
        return float(self.total.value)

    def optimum(self):
        """The objective at the reference's solution, so never below P*."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cp.Problem(cp.Minimize(self.total), self._bounds).solve(
                "CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11
            )
        return float(self.total.value)
