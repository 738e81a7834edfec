"""Tables for formulas, and dense references for the models that have learnt penalties."""

import numpy as np
import pandas as pd
from scipy import optimize, special


def panel(rows=900, seed=0, firms=60):
    """Firms over years. It has a label for each loss, under that loss's name."""
    random = np.random.default_rng(seed)
    firm, year = random.integers(firms, size=rows), random.integers(2010, 2018, rows)
    table = pd.DataFrame(
        {
            "firm": [f"f{k}" for k in firm],
            "year": year,
            "state": [f"s{k % 7}" for k in firm],
            "kind": random.choice(["a", "b", "c:d"], rows, p=[0.3, 0.5, 0.2]),
            "side": random.choice(["left", "right"], rows, p=[0.6, 0.4]),
            "x": random.normal(size=rows) + firm / firms,
            "z": random.uniform(0.5, 4, rows),
            "w": random.integers(1, 4, rows),
        }
    )
    scores = 0.4 * table.x + np.sin(2 * table.z) / 2 + (table.kind == "a") / 3
    scores += random.normal(0, 0.6, firms)[firm] + random.normal(0, 0.3, 8)[year - 2010]
    scores += random.normal(0, 0.2, firms)[firm] * table.x
    means = np.exp(scores)
    return table.assign(
        squared=scores + random.normal(size=rows) * (0.5 + table.z / 4),
        logistic=1 * (scores + random.logistic(size=rows) > 0.3),
        poisson=random.poisson(means),
        gamma=random.gamma(3, means / 3),
        tweedie=random.gamma(random.poisson(2 * means**0.5), means**0.5 / 2),
    )


def dummies(table, *columns):
    """A column for each combination that occurs, in sorted order."""
    codes = table.groupby(list(columns)).ngroup().to_numpy()
    return np.eye(codes.max() + 1)[codes]


def by_name(model, what="coefficient"):
    return {row["name"]: row[what] for row in model.summary().rows}


def reml(y, X, Zs):
    """The variances, with the residual one last; X's coefficients and errors; the predictions."""

    def parts(logs):
        *own, residual = np.exp(logs)
        V = residual * np.eye(len(y)) + sum(x * Z @ Z.T for x, Z in zip(own, Zs, strict=True))
        inverse = np.linalg.inv(V)
        covariance = np.linalg.inv(X.T @ inverse @ X)
        coef = covariance @ X.T @ inverse @ y
        return V, inverse, covariance, coef

    def criterion(logs):
        V, inverse, covariance, coef = parts(logs)
        scaled = inverse @ (y - X @ coef)
        P = inverse - inverse @ X @ covariance @ X.T @ inverse
        slopes = [np.sum(P @ Z * Z) - np.sum((Z.T @ scaled) ** 2) for Z in (*Zs, np.eye(len(y)))]
        logdets = np.linalg.slogdet(V)[1] - np.linalg.slogdet(covariance)[1]
        return logdets + scaled @ (y - X @ coef), np.exp(logs) * slopes

    logs = optimize.minimize(criterion, np.full(len(Zs) + 1, -1.0), jac=True, tol=1e-9).x
    _, inverse, covariance, coef = parts(logs)
    scaled = inverse @ (y - X @ coef)
    levels = [x * Z.T @ scaled for x, Z in zip(np.exp(logs), Zs, strict=False)]
    return np.exp(logs), coef, np.sqrt(covariance.diagonal()), levels


def laplace(y, X, Zs, loss):
    """The variances and X's coefficients that maximise Laplace's approximation."""
    Z, sizes = np.hstack(Zs), [own.shape[1] for own in Zs]
    effects = np.zeros(Z.shape[1])

    def criterion(given):
        ridge = np.repeat(np.exp(-given[: len(Zs)]), sizes)
        for _ in range(30):
            scores = X @ given[len(Zs) :] + Z @ effects
            means = special.expit(scores) if loss == "logistic" else np.exp(scores)
            hessian = Z.T * (means * (1 - means) if loss == "logistic" else means) @ Z
            hessian += np.diag(ridge)
            step = np.linalg.solve(hessian, Z.T @ (y - means) - ridge * effects)
            if np.abs(step).max() < 1e-12:
                break
            effects[:] += np.clip(step, -1, 1)
        losses = (np.logaddexp(0, scores) if loss == "logistic" else means) - y * scores
        logdets = np.linalg.slogdet(hessian)[1] - np.log(ridge).sum()
        return losses.sum() + (ridge @ effects**2 + logdets) / 2

    start = np.r_[np.full(len(Zs), -1.0), np.zeros(X.shape[1])]
    found = optimize.minimize(criterion, start, jac="3-point", tol=1e-6).x
    return np.exp(found[: len(Zs)]), found[len(Zs) :]
