"""A reference for problems that are too wide for `tests.exact`'s barrier method.

It starts from a given model, and SciPy's L-BFGS-B looks for a better one. Whatever it finds has an
objective of at least P*, so a lower bound that is above it is false. It can miss a better model
that the barrier method would find, so it is the weaker of the two references.
"""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, minimize

from tests.exact import WIDE, Exact, _derivatives, _losses

ITERATIONS = 150  # for each width of the corners
WIDTHS = 1e-2, 1e-4, 1e-6  # as shares of the mean loss


class Descent(Exact):
    """It keeps the rows sparse."""

    def _rows(self, X, normalize_rows):
        X = sp.csr_matrix(X).astype(WIDE)
        lengths = np.sqrt(X.power(2) @ np.ones(X.shape[1], WIDE))
        X.data /= np.repeat(lengths, np.diff(X.indptr)) if normalize_rows else 1
        return X

    def _variances(self):
        squares, present = self.X.copy(), self.X.copy()
        squares.data, present.data[:] = (self.X.data - self.mean[self.X.indices]) ** 2, 1
        is_full = self.X.getnnz(axis=0) == len(self.shares)
        return squares.T @ self.shares + (1 - present.T @ self.shares) * ~is_full * self.mean**2

    def _rounded_loss(self, m, width):
        """Each row's loss and slopes. A true corner is a parabola over this width."""
        y = self.y.astype(float)
        if self.loss in ("hinge", "quantile"):
            ends = (
                (-1 * (y > 0), 1 * (y < 0))
                if self.loss == "hinge"
                else (-self.delta, 1 - self.delta)
            )
            slopes = np.clip((m - y) / width, *ends)
            return (slopes * (m - y - width / 2 * slopes)).sum(axis=1), slopes
        if self.loss == "huber":
            slopes = np.clip(m - y, -self.delta, self.delta)
        elif self.loss == "squared-hinge":
            slopes = -2 * y * np.maximum(1 - y * m, 0)
        else:
            slopes = _derivatives(self.loss, y, m, self.delta, 0.0)[0]
        return _losses(self.loss, y, m, self.delta), slopes

    def best_from(self, coef, intercept):
        """The least objective that it finds. It works on centred and scaled columns."""
        used = self.varies if self.fit_intercept else self.size > 0
        centre = (self.mean[used] * self.fit_intercept).astype(float)
        scale = (self.deviation if self.fit_intercept else self.size)[used]
        ridge, thresholds = (x[used].astype(float) for x in (self.ridge, self.thresholds))
        scale = np.sqrt(scale**2 + ridge).astype(float)
        X, shares = self.X[:, used].astype(float), self.shares.astype(float)
        margins = self._margins(coef, intercept).astype(float)
        start, prior = coef[:, used], self.prior[:, used]
        lower, upper = self.lower[:, used], self.upper[:, used]
        least = first = self.value(coef, intercept)

        # The unknowns are the changes of each coefficient's positive part, of its negative part
        # where there is L1, and of the intercepts.
        signs = np.array([1, -1] if self.l1 else [1])[:, None, None]
        parts, low, high = (
            np.maximum(signs * x, 0) if self.l1 else x[None] for x in (start, lower, upper)
        )
        low[1:], high[1:] = high[1:].copy(), low[1:].copy()
        free = np.full(len(coef), np.inf if self.fit_intercept else 0)
        bounds = Bounds(
            np.r_[((low - parts) * scale).ravel(), -free],
            np.r_[((high - parts) * scale).ravel(), free],
        )

        def changes(v):
            own = v[: parts.size].reshape(parts.shape) / scale
            change = (signs * own).sum(axis=0)
            return own, change, v[parts.size :] - change @ centre

        def objective(v, width):
            own, change, shift = changes(v)
            losses, slopes = self._rounded_loss(margins + X @ change.T + shift, width)
            slopes, apart = slopes * shares[:, None], start + change - prior
            value = (
                shares @ losses + (ridge / 2 * apart**2).sum() + (thresholds * (parts + own)).sum()
            )
            z = (X.T @ slopes).T - slopes.sum(axis=0)[:, None] * centre + ridge * apart
            gradient = np.r_[((signs * z + thresholds) / scale).ravel(), slopes.sum(axis=0)]
            return value / first, gradient / first

        v, options = (
            np.zeros(len(bounds.lb)),
            {"maxiter": ITERATIONS, "ftol": 0, "gtol": 0, "maxcor": 5},
        )
        for width in WIDTHS if self.loss in ("hinge", "quantile") else WIDTHS[:1]:
            with np.errstate(all="ignore"):
                v = minimize(
                    objective, v, (width * first,), "L-BFGS-B", True, bounds=bounds, options=options
                ).x
            _, change, shift = changes(v)
            found = coef.copy()
            found[:, used] = np.clip(start + change, lower, upper)
            least = min(least, self.value(found, intercept + shift))
        return least
