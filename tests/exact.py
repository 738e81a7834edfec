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

AMOUNTS = "squared", "huber", "quantile"
WIDE = np.longdouble
DEFAULT_L2 = 1e-4
CONSTANT = 1e-12  # a deviation, as a share of the column's size, that is only rounding
NEGLIGIBLE = 1e-14  # of the best constant's objective: an exact fit, or separated classes
AIM, ENOUGH = 1e-10, 1e-6  # the barrier's bound on its distance from the optimum, relative
MOST_STEPS = 300  # in one stage


class ReferenceFailed(Exception):
    """`value` is still an objective that some model has, but it may be far above the optimum."""

    def __init__(self, value, reached):
        super().__init__(f"the reference stopped at {value:.12g}, known only to {reached:.0e}")
        self.value = value


def _above_tangent(t):
    return np.expm1(t) - t


def _losses(loss, y, m, delta):
    """Of each row. y and m have a column for each output, and y is ±1 where there are classes.

    `delta` is the loss's parameter.
    """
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
    elif loss == "quantile":
        each = np.maximum(delta * (y - m), (1 - delta) * (m - y))
    elif loss == "gamma":
        each = _above_tangent(np.log(y) - m)
    elif loss == "tweedie":
        a, b, t = 2 - delta, delta - 1, m - np.log(np.where(y > 0, y, 1))
        parts = _above_tangent(a * t) / a + _above_tangent(-b * t) / b
        each = np.where(y > 0, y**a * parts, np.exp(a * m) / a)
    else:
        assert loss == "poisson"
        excess = m - np.log(np.where(y > 0, y, 1))
        each = np.where(y > 0, y * _above_tangent(excess), np.exp(m))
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
    if loss == "quantile":
        sign, bend = _soft_sign(m - y, 2 * barrier)
        return (1 + sign) / 2 - delta, bend / 2
    if loss in ("gamma", "tweedie"):
        a, b = (0, 1) if loss == "gamma" else (2 - delta, delta - 1)
        rising, falling = np.exp(np.minimum(a * m, 200)), y * np.exp(np.minimum(-b * m, 200))
        return rising - falling, a * rising + b * falling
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
        tweedie_power=1.5,
        quantile=0.5,
        penalty_factor=1.0,
        lower=-np.inf,
        upper=np.inf,
        prior=0.0,
    ):
        self.l1, self.l2 = l1 or 0.0, DEFAULT_L2 if l1 is None and l2 is None else l2 or 0.0
        self.delta = {"tweedie": tweedie_power, "quantile": quantile}.get(loss, huber_delta)
        self.loss, self.fit_intercept = loss, fit_intercept
        self.X = self._rows(X, normalize_rows)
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

        self.mean = self.X.T @ self.shares
        self.deviation = np.sqrt(self._variances())
        self.size = np.hypot(self.mean, self.deviation)
        self.varies = self.deviation > CONSTANT * self.size
        units, shape = (
            np.where(self.varies & standardize, self.deviation, 1),
            self.y.shape[1:] + X.shape[1:],
        )
        shapes = {"factors": np.any(penalty_factor != 1), "a prior": np.any(prior)}
        shapes["bounds"] = np.isfinite(lower).any() or np.isfinite(upper).any()
        self.shapes = [f"with {name}" for name, is_given in shapes.items() if is_given]
        self.ridge = self.l2 * penalty_factor * units**2
        self.thresholds = self.l1 * penalty_factor * units * ((self.size > 0) | (not np.any(prior)))
        self.lower, self.upper, self.prior = (
            np.broadcast_to(x, shape) for x in (lower, upper, prior)
        )

    def _rows(self, X, normalize_rows):
        X = np.array(X.toarray() if sp.issparse(X) else X, WIDE)
        lengths = np.sqrt((X**2).sum(axis=1, keepdims=True))
        return X / np.where(lengths > 0, lengths, 1) if normalize_rows else X

    def _variances(self):
        return self.shares @ (self.X - self.mean) ** 2

    @property
    def has_penalty(self):
        return bool(self.l1 or self.l2)

    def _margins(self, coef, intercept):
        return self.X @ np.asarray(coef, WIDE).T + intercept + self.offset

    def value(self, coef, intercept):
        """`coef` has a row for each output."""
        losses = _losses(self.loss, self.y, self._margins(coef, intercept), self.delta)
        penalty = self.ridge / 2 * (coef - self.prior) ** 2 + self.thresholds * np.abs(coef)
        return float(self.shares @ losses + penalty.sum())

    def of(self, model):
        assert ((model.coef >= self.lower) & (model.coef <= self.upper)).all()
        return self.value(model.coef, model.intercept)

    def rounding(self, model):
        """How far the rounding of float64 margins may move the model's objective."""
        m = self._margins(model.coef, model.intercept)
        terms = abs(self.X) @ np.abs(model.coef).T + np.abs(model.intercept) + np.abs(m)
        error = np.finfo(np.float64).eps * terms * np.where(self.y > 0, -1, 1)
        at, *moved = (_losses(self.loss, self.y, m + e, self.delta) for e in (0, error, -error))
        return float(self.shares @ np.abs(np.subtract(moved, at)).max(axis=0) + 1e-13 * at.mean())

    def baseline(self):
        """About the objective with no coefficients: the scale of one whose optimum is zero."""
        intercept = 0
        if self.fit_intercept and self.loss in AMOUNTS:
            intercept = self.shares @ (self.y - self.offset)
        if self.fit_intercept and self.loss in ("poisson", "gamma", "tweedie"):
            intercept = np.log((self.shares @ self.y) / (self.shares @ np.exp(self.offset)))
        return self.value(np.zeros((self.y.shape[1], self.X.shape[1])), intercept)

    def optimum(self):
        """The objective at the reference's solution, so never below P*. Raises if not near it."""
        used = self.varies if self.fit_intercept else self.size > 0
        centre = self.mean[used] * self.fit_intercept
        scale = (self.deviation if self.fit_intercept else self.size)[used]
        A, outputs = (self.X[:, used] - centre) / scale, len(self.prior)
        parts = [self.thresholds[used] / scale, self.ridge[used] / scale**2]
        parts += [x[:, used] * scale for x in (self.prior, self.lower, self.upper)]
        parts = np.array([np.broadcast_to(x, (outputs, len(scale))).T for x in parts], float)
        if self.fit_intercept:
            A, own = np.c_[A, np.ones(len(A))], np.array([0, 0, 0, -np.inf, np.inf])
            parts = np.concatenate([parts, np.tile(own[:, None, None], outputs)], axis=1)

        barrier, count = _Barrier(self, A.astype(float)), 1 if self.loss == "softmax" else outputs
        tasks = zip(np.hsplit(self.y.astype(float), count), np.dsplit(parts, count), strict=True)
        solutions, bounds = zip(*(barrier.solve(y, *own) for y, own in tasks), strict=True)
        v = np.hstack(solutions).T.astype(WIDE)

        # No row feels the other columns, so each is where its own penalty is least.
        shrunk = np.abs(self.prior) - self.thresholds / np.where(self.ridge > 0, self.ridge, 1)
        coef = np.clip(np.sign(self.prior) * np.maximum(shrunk, 0), self.lower, self.upper)
        coef[:, used] = v[:, : len(scale)] / scale
        value = self.value(coef, (v[:, -1] - coef @ self.mean) * self.fit_intercept)
        if not sum(bounds) <= ENOUGH * value + len(bounds) * NEGLIGIBLE * self.baseline():
            raise ReferenceFailed(value, sum(bounds) / value)
        return value


class _Barrier:
    """Minimises over v, which has a row for each of A's centred and scaled columns."""

    def __init__(self, exact, A):
        self.loss, self.delta, self.offset, self.A = exact.loss, exact.delta, exact.offset, A
        self.shares = exact.shares.astype(float)[:, None]
        self.negligible = NEGLIGIBLE * exact.baseline()
        # Products are formed of Q, so that nearly equal columns do not square the condition.
        rows, columns = A.shape
        padded = np.r_[A * np.sqrt(self.shares), np.zeros((max(columns - rows, 0), columns))]
        Q, self.R = la.qr(padded, mode="economic")
        self.Q = np.ascontiguousarray(Q[:rows])

    def solve(self, y, l1, l2, prior, lower, upper):
        """The best v that was met, and about how far its objective may be above the optimum."""
        self.y, self.l1, self.l2, self.prior, self.lower, self.upper = (
            y,
            l1,
            l2,
            prior,
            lower,
            upper,
        )
        # A ridge that fades with the barrier keeps separated rows from going to infinity.
        size = np.abs(y).max() + 1 if self.loss in AMOUNTS else 1
        self.reach, inset = (
            1e6 * size,
            np.minimum((upper - lower) / 2, 1e-3 * size / self.A.shape[1]),
        )
        v = best = np.clip(0, lower + inset, upper - inset)
        kinks = np.count_nonzero(l1) + np.isfinite([lower, upper]).sum()
        kinks += len(y) * (self.loss in ("hinge", "squared-hinge", "huber", "quantile"))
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
        penalty = self.l2 / 2 * (v - self.prior) ** 2 + self.l1 * np.abs(v)
        return self.shares[:, 0] @ losses + penalty.sum()

    def _rows(self, m, mu):
        return _derivatives(self.loss, self.y, m, self.delta, mu / self.shares)

    def _penalty(self, v, mu):
        ridge = self.l2 + mu / self.reach**2
        sign, bend = _soft_sign(self.l1 * v, mu)
        below, above = 1 / (v - self.lower), 1 / (self.upper - v)
        slope = ridge * v - self.l2 * self.prior + self.l1 * sign + mu * (above - below)
        return slope, ridge + self.l1**2 * bend + mu * (below**2 + above**2)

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

        moving, decrement = step != 0, -slope(0)
        room = (np.where(step < 0, self.lower, self.upper) - v)[moving] / step[moving]
        longest = min(0.99 * room.min(initial=np.inf), 8)
        if not decrement > 0:
            return v, -np.vdot(gradient, step)
        t = min(1.0, longest)
        while t < longest and slope(t) < 0:
            t = min(2 * t, longest)
        if slope(t) > 0:
            while slope(t / 2) > 0:
                t /= 2
            t = brentq(slope, t / 2, t, xtol=1e-4 * t, disp=False)
        return v + t * step, decrement
