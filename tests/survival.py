"""Censored rows, and Cox's model by its definitions: a loop over the event times."""

import numpy as np
import pandas as pd
from scipy.stats import entropy


def spells(rows=300, columns=4, seed=0, days=12):
    """With ties, weights, strata and late entry. With no `days`, no times are tied."""
    random = np.random.default_rng(seed)
    X = random.standard_normal((rows, columns))
    scores = X[:, :3] @ [0.8, -0.5, 0.3]
    ends, censored = random.exponential(size=rows) / np.exp(scores), random.exponential(2, rows)
    times = np.minimum(np.minimum(ends, censored), 4) * 3
    times = np.ceil(times * days / 12) if days else times
    entries = np.floor(times * random.random(rows)) * (random.random(rows) < 0.5)
    return X, {
        "y": times,
        "event": 1 * (ends <= censored),
        "weight": random.uniform(0.3, 2, rows) * (random.random(rows) > 0.05),
        "entry": entries,
        "strata": random.choice(["a", "b", "c"], rows),
        "offset": random.normal(0, 0.2, rows),
    }


def customers(rows=400, seed=0):
    X, given = spells(rows, 3, seed)
    plans = np.where(X[:, 1] > 0.5, "year", np.where(X[:, 1] > -0.3, "month", "week"))
    columns = {"fee": 50 + 10 * X[:, 0], "plan": plans, "calls": X[:, 2], "months": given["y"]}
    columns |= {"left": np.where(given["event"], "Yes", "No"), "joined": given["entry"]}
    return pd.DataFrame(columns | {"region": given["strata"]})


class Efron:
    def __init__(self, X, y, event, weight=None, entry=None, strata=None, offset=None):
        rows = len(y)
        self.X, self.y, self.event = X, y, event > 0
        self.weight = np.ones(rows) if weight is None else weight
        self.entry = np.full(rows, -1.0) if entry is None else entry
        self.strata = np.zeros(rows) if strata is None else strata
        self.offset = np.zeros(rows) if offset is None else offset

    def _terms(self, coef):
        """For each event: its stratum, time and mean weight, the tied events, and all risks.

        The risks are relative to the highest margin at risk, which comes last.
        """
        margins = self.X @ coef + self.offset
        ended = self.event & (self.weight > 0)
        for stratum, time in sorted(set(zip(self.strata[ended], self.y[ended], strict=True))):
            own = self.strata == stratum
            tied, at_risk = (
                ended & own & (self.y == time),
                own & (self.entry < time) & (self.y >= time),
            )
            own = np.where(at_risk & (self.weight > 0), margins, -np.inf)
            risks = self.weight * np.exp(own - own.max())
            for k in range(count := tied.sum()):
                left = risks * (1 - k / count * tied)
                yield stratum, time, self.weight[tied].mean(), tied, left, own.max()

    def loss(self, coef):
        logs = sum(mean * (np.log(r.sum()) + top) for _, _, mean, _, r, top in self._terms(coef))
        return logs - (self.weight * self.event) @ (self.X @ coef + self.offset)

    def scores(self, coef):
        """Each row's term of the likelihood's gradient."""
        found = np.zeros(self.X.shape)
        for _, _, mean, tied, risks, _ in self._terms(coef):
            shares = risks / risks.sum()
            apart = self.X - shares @ self.X
            found += (self.weight * tied / tied.sum() - mean * shares)[:, None] * apart
        return found

    def information(self, coef):
        terms = self._terms(coef)
        return sum(
            mean * np.cov(self.X.T, aweights=risks, bias=True) for _, _, mean, _, risks, _ in terms
        )

    def divergence(self, coef, share):
        """From each event's chances, of their mixture with this share of what came to pass."""
        return sum(
            mean * entropy((1 - share) * r / r.sum() + share * came / came.sum(), r)
            for _, _, mean, tied, r, _ in self._terms(coef)
            for came in [self.weight * tied]
        )

    def optimum(self):
        coef = np.zeros(self.X.shape[1])
        for _ in range(10):
            coef += np.linalg.solve(self.information(coef), self.scores(coef).sum(axis=0))
        return coef

    def hazard(self, coef, stratum, by):
        terms = self._terms(coef)
        return sum(
            mean / r.sum() * np.exp(-top)
            for own, time, mean, _, r, top in terms
            if own == stratum and time <= by
        )

    def concordance(self, scores):
        y, event = self.y[:, None], self.event[:, None]
        outlives = (self.y > y) | ((self.y == y) & ~self.event)
        pairs = event * outlives * (self.entry < y) * (self.strata[:, None] == self.strata)
        pairs = pairs * np.outer(self.weight, self.weight)
        return (pairs * (np.sign(scores[:, None] - scores) + 1) / 2).sum() / pairs.sum()
