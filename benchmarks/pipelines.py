"""The features of docs/tables.md, as one would make them with pandas and scikit-learn.

`python -m benchmarks.pipelines NAME FILE SOLVER TOL` prints when the fit ended, and its objective.
"""

import sys
import time
import warnings
from typing import Any

import pandas as pd
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import OneHotEncoder

Problem = tuple[Any, Any, float]
"""X, y and C."""


def flights(path: str) -> Problem:
    plain = ["carrier", "origin", "dest", "tailnum"]
    numbers = ["dep_delay", "distance"]
    table = pd.read_csv(
        path, usecols=[*plain, *numbers, "arr_delay", "sched_dep_time", "time_hour"]
    )
    table = table.dropna(subset=["arr_delay", *numbers])
    when = pd.to_datetime(table.pop("time_hour"), format="ISO8601")
    made = {part: getattr(when.dt, part) for part in ("month", "weekday", "hour")}
    made["slot"] = pd.qcut(table["sched_dep_time"], 24, labels=False, duplicates="drop")
    table = table.assign(**made, trend=(when - when.min()) / pd.Timedelta(days=365.2425))
    pairs = [["origin", "dest"], ["carrier", "month"], ["origin", "hour"]]
    fields = table[[*plain, *made]].assign(
        **{":".join(x): table.groupby(x).ngroup() for x in pairs}
    )
    slopes = OneHotEncoder().fit_transform(table[["carrier"]]).multiply(table[["dep_delay"]].values)
    parts = [table[[*numbers, "trend"]].to_numpy(), OneHotEncoder().fit_transform(fields), slopes]
    return sp.hstack(parts, format="csr"), table["arr_delay"] > 15, 1e5 / len(table)


def topics(path: str) -> Problem:
    table = pd.read_csv(path)
    return TfidfVectorizer().fit_transform(table["gloss"]), table["topic"], 1.0


BUILDERS = {"flights": flights, "topics": topics}


def fit(problem: Problem, solver: str, tol: float) -> LogisticRegression:
    X, y, cost = problem
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the gap tells how far it came
        return LogisticRegression(
            C=cost, solver=solver, tol=tol, max_iter=1000, random_state=0
        ).fit(X, y)


def main(name: str, path: str, solver: str, tol: str) -> None:
    X, y, cost = problem = BUILDERS[name](path)
    model = fit(problem, solver, float(tol))
    ended = time.time()
    print(ended, log_loss(y, model.predict_proba(X)) + (model.coef_**2).sum() / (2 * cost * len(y)))


if __name__ == "__main__":
    main(*sys.argv[1:])
