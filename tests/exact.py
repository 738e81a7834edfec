"""Every objective in extended precision, and its optimum on raw columns.

It follows docs/models.md and shares nothing with the product. The optimum comes from a barrier
method: Newton's method on an objective whose kinks are rounded off, less at each stage. Unlike
`tests.conic`, it copes with Unix times, and takes seconds on 5,000 × 400.
"""

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp
from scipy.optimize import brentq
from scipy.special import expit, softmax

WIDE = np.longdouble
DEFAULT_L2 = 1e-4
CONSTANT = 1e-12  # a deviation, as a share of the column's size, that is only rounding
NEGLIGIBLE = 1e-14  # of the best constant's objective: an exact fit, or separated classes
AIM, ENOUGH = 1e-10, 1e-6  # the barrier's bound on its distance from the optimum, relative
MOST_STEPS = 80  # in one stage


class ReferenceFailed(Exception):
    """`value` is still an objective that some model has, but it may be far above the optimum."""

    def __init__(self, value, reached):
        super().__init__(f"the reference stopped at {value:.12g}, known only to {reached:.0e}")
        self.value = value


def _losses(loss, y, m, delta):
    """Of each row. y and m have a column for each output, and y is ±1 where there are classes."""
    if loss == "softmax":
        behind = m - m[y > 0][:, None]
        return np.logaddexp.reduce(behind, axis=1)
    if loss == "logistic":
        each = np.logaddexp(0, -y * m)
    elif loss in ("hinge", "squared-hinge"):
        each = np.maximum(1 - y * m, 0) ** (1 if loss == "hinge" else 2)
    elif loss == "squared":
        each = (m - y) ** 2 / 2
    elif loss == "huber":
        r = np.abs(m - y)
        each = np.where(r <= delta, r**2 / 2, delta * (r - delta / 2))
    else:
        assert loss == "poisson"
        excess = m - np.log(np.where(y > 0, y, 1))
        each = np.where(y > 0, y * (np.expm1(excess) - excess), np.exp(m))
    return each.sum(axis=1)


def _soft_sign(r, a, delta=0.0):
    """The slope and curvature of |r| under a barrier of width a; or of Huber's loss, over delta."""
    above, below = np.hypot(r + delta, a), np.hypot(r - delta, a)
    total = above + below + 2 * a
    rest = (delta * (r + delta) + a * a) / above + (a * a - delta * (r - delta)) / below
    return 2 * r / total, 2 * (np.maximum(rest, 0) + 2 * a) / total**2


def _derivatives(loss, y, m, delta, barrier):
    """Slopes and curvatures. For softmax the latter are the probabilities."""
    if loss == "softmax":
        chances = softmax(m, axis=1)
        others = chances * (y < 0)
        return others - (y > 0) * others.sum(axis=1, keepdims=True), chances
    if loss == "logistic":
        return -y * expit(-y * m), expit(m) * expit(-m)
    if loss == "hinge":
        sign, bend = _soft_sign(1 - y * m, 2 * barrier)
        return -y * (1 + sign) / 2, bend / 2
    if loss == "squared-hinge":
        short = 1 - y * m
        root = np.sqrt(short**2 + 4 * barrier)
        pull = np.where(short > 0, short + root, 4 * barrier / (root + np.abs(short)))
        return -y * pull, pull / root
    if loss == "squared":
        return m - y, np.ones_like(m)
    if loss == "huber":
        sign, bend = _soft_sign(m - y, barrier / delta, delta)
        return delta * sign, delta * bend
    means = np.exp(np.minimum(m, 200))
    return means - y, means


class Exact:
    """Takes the keywords of `simulate` that define the objective."""

    def __init__(
        self,
        X,
        y,
        loss="logistic",
        l1=None,
        l2=None,
        fit_intercept=True,
        weight=None,
        offset=None,
        huber_delta=1.0,
        standardize=False,
        normalize_rows=False,
    ):
        self.l1, self.l2 = l1 or 0.0, DEFAULT_L2 if l1 is None and l2 is None else l2 or 0.0
        self.loss, self.delta, self.fit_intercept = loss, huber_delta, fit_intercept
        self.X = np.array(X.toarray() if sp.issparse(X) else X, WIDE)
        if normalize_rows:
            lengths = np.sqrt((self.X**2).sum(axis=1, keepdims=True))
            self.X /= np.where(lengths > 0, lengths, 1)
        y = np.asarray(y)
        weight = np.ones(len(y), WIDE) if weight is None else np.asarray(weight, WIDE)
        self.shares = weight / weight.sum()
        self.offset = np.zeros((len(y), 1)) if offset is None else np.asarray(offset)[:, None]
        if loss in ("logistic", "hinge", "squared-hinge"):
            classes = np.unique(y)
            self.y = np.where(y[:, None] == (classes if len(classes) > 2 else classes[1]), 1, -1)
            self.loss = "softmax" if loss == "logistic" and len(classes) > 2 else loss
        else:
            self.y = y[:, None].astype(WIDE)

        self.mean = self.shares @ self.X
        self.deviation = np.sqrt(self.shares @ (self.X - self.mean) ** 2)
        self.size = np.hypot(self.mean, self.deviation)
        self.varies = self.deviation > CONSTANT * self.size
        self.penalised = np.where(self.varies & standardize, self.deviation, 1)

    @property
    def has_penalty(self):
        return bool(self.l1 or self.l2)

    def _margins(self, coef, intercept):
        return self.X @ np.asarray(coef, WIDE).T + intercept + self.offset

    def value(self, coef, intercept):
        """`coef` has a row for each output."""
        losses = _losses(self.loss, self.y, self._margins(coef, intercept), self.delta)
        w = coef * self.penalised
        return float(self.shares @ losses + self.l2 / 2 * (w**2).sum() + self.l1 * np.abs(w).sum())

    def of(self, model):
        return self.value(model.coef, model.intercept)

    def rounding(self, model):
        """How far the rounding of float64 margins may move the model's objective."""
        m = self._margins(model.coef, model.intercept)
        terms = np.abs(self.X) @ np.abs(model.coef).T + np.abs(model.intercept) + np.abs(m)
        error = np.finfo(np.float64).eps * terms * np.where(self.y > 0, -1, 1)
        at, *moved = (_losses(self.loss, self.y, m + e, self.delta) for e in (0, error, -error))
        return float(self.shares @ np.abs(np.subtract(moved, at)).max(axis=0) + 1e-13 * at.mean())

    def baseline(self):
        """About the objective with no coefficients: the scale of one whose optimum is zero."""
        intercept = 0
        if self.fit_intercept and self.loss in ("squared", "huber"):
            intercept = self.shares @ (self.y - self.offset)
        if self.fit_intercept and self.loss == "poisson":
            intercept = np.log((self.shares @ self.y) / (self.shares @ np.exp(self.offset)))
        return self.value(np.zeros((self.y.shape[1], self.X.shape[1])), intercept)

    def optimum(self):
        """The objective at the reference's solution, so never below P*. Raises if not near it."""
        used = self.varies if self.fit_intercept else self.size > 0
        centre = self.mean[used] * self.fit_intercept
        scale = (self.deviation if self.fit_intercept else self.size)[used]
        A, penalised = (self.X[:, used] - centre) / scale, self.penalised[used] / scale
        if self.fit_intercept:
            A, penalised = np.c_[A, np.ones(len(A))], np.append(penalised, 0)

        barrier = _Barrier(self, A.astype(float), penalised.astype(float))
        targets = [self.y] if self.loss == "softmax" else np.hsplit(self.y, self.y.shape[1])
        solutions, bounds = zip(*(barrier.solve(y.astype(float)) for y in targets), strict=True)
        v = np.hstack(solutions).T.astype(WIDE)

        coef = np.zeros((len(v), self.X.shape[1]), WIDE)
        coef[:, used] = v[:, : len(scale)] / scale
        value = self.value(coef, v[:, -1] * self.fit_intercept - coef[:, used] @ centre)
        if not sum(bounds) <= ENOUGH * value + len(bounds) * NEGLIGIBLE * self.baseline():
            raise ReferenceFailed(value, sum(bounds) / value)
        return value


class _Barrier:
    """Minimises over v, which has a row for each of A's centred and scaled columns."""

    def __init__(self, exact, A, penalised):
        self.loss, self.delta, self.offset, self.A = exact.loss, exact.delta, exact.offset, A
        self.shares = exact.shares.astype(float)[:, None]
        self.l1, self.l2 = exact.l1 * penalised[:, None], exact.l2 * penalised[:, None] ** 2
        self.negligible = NEGLIGIBLE * exact.baseline()
        # Products are formed of Q, so that nearly equal columns do not square the condition.
        rows, columns = A.shape
        padded = np.r_[A * np.sqrt(self.shares), np.zeros((max(columns - rows, 0), columns))]
        Q, self.R = la.qr(padded, mode="economic")
        self.Q = np.ascontiguousarray(Q[:rows])

    def solve(self, y):
        """The best v that was met, and about how far its objective may be above the optimum."""
        self.y = y
        # A ridge that fades with the barrier keeps separated rows from going to infinity.
        self.reach = 1e6 * (np.abs(y).max() + 1 if self.loss in ("squared", "huber") else 1)
        v = best = np.zeros((self.A.shape[1], y.shape[1]))
        kinks = np.count_nonzero(self.l1) * y.shape[1]
        kinks += len(y) * (self.loss in ("hinge", "squared-hinge", "huber"))
        terms = 2 * kinks + 1
        least = bound = level = self._value(v)
        factor = None
        while least > self.negligible and bound > AIM * least:
            level = min(level, least) / (10 if kinks else 1000)
            mu = level / terms
            if factor is not None:  # the last stage's curvature gives the path's tangent
                v = self._step(v, mu, factor)[0]
            for _ in range(MOST_STEPS):
                factor = self._factor(v, mu)
                v, decrement = self._step(v, mu, factor)
                if (value := self._value(v)) < least:
                    best, least = v, value
                if decrement <= mu * (0.5 + 1e-3 * kinks) or least <= self.negligible:
                    break
            else:
                break
            bound = level
        return best, min(bound, least)

    def _value(self, v):
        with np.errstate(over="ignore", invalid="ignore"):
            losses = _losses(self.loss, self.y, self.A @ v + self.offset, self.delta)
        return self.shares[:, 0] @ losses + (self.l2 / 2 * v**2 + self.l1 * np.abs(v)).sum()

    def _rows(self, m, mu):
        return _derivatives(self.loss, self.y, m, self.delta, mu / self.shares)

    def _penalty(self, v, mu):
        ridge = self.l2 + mu / self.reach**2
        sign, bend = _soft_sign(self.l1 * v, mu)
        return ridge * v + self.l1 * sign, ridge + self.l1**2 * bend

    def _factor(self, v, mu):
        """An upper triangle U, where UᵀU is the Hessian, with one output after another."""
        bends, (width, outputs) = self._rows(self.A @ v + self.offset, mu)[1], v.shape
        parts = [slice(k * width, (k + 1) * width) for k in range(outputs)]
        hessian = np.zeros((v.size, v.size), order="F")
        if self.loss == "softmax":
            for k in range(outputs):
                for j in range(k):
                    pair = self._gram(bends[:, j] * bends[:, k])
                    hessian[parts[j], parts[k]] = -pair
                    hessian[parts[j], parts[j]] += pair
                    hessian[parts[k], parts[k]] += pair
        else:
            hessian[:] = self._gram(bends[:, 0])
        diagonal = np.diag(hessian).copy()
        for jitter in 10.0 ** np.arange(-14, 0):
            np.fill_diagonal(hessian, diagonal * (1 + jitter) + 1e-100)
            U, failed = la.lapack.dpotrf(hessian)
            if not failed:
                break
        for part in parts:
            U[: part.stop, part] = U[: part.stop, part] @ self.R
        bends = self._penalty(v, mu)[1].ravel("F") + 1e-19 * np.einsum("ij,ij->j", U, U)
        return la.lapack.dtpqrt(v.size, min(v.size, 32), U, np.diag(np.sqrt(bends)).T)[0]

    def _gram(self, bends):
        rows = self.Q * np.sqrt(np.where(bends > 1e-100, bends, 0))[:, None]
        return rows.T @ rows

    def _step(self, v, mu, factor):
        """The least point along Newton's direction, and Newton's decrement."""
        m = self.A @ v + self.offset
        gradient = self.A.T @ (self.shares * self._rows(m, mu)[0]) + self._penalty(v, mu)[0]
        step = -la.cho_solve((factor, False), gradient.ravel("F"), check_finite=False)
        step = step.reshape(v.shape, order="F")
        change = self.A @ step

        def slope(t):
            rows = self.shares * self._rows(m + t * change, mu)[0]
            return np.vdot(rows, change) + np.vdot(self._penalty(v + t * step, mu)[0], step)

        decrement, t = -slope(0), 1.0
        if not decrement > 0:
            return v, -np.vdot(gradient, step)
        while t < 8 and slope(t) < 0:
            t *= 2
        if slope(t) > 0:
            while slope(t / 2) > 0:
                t /= 2
            t = brentq(slope, t / 2, t, xtol=1e-4 * t, disp=False)
        return v + t * step, decrement
