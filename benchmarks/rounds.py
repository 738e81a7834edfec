"""Rounds, bytes and requests, which do not depend on the machine. Workers are simulated."""

import numpy as np

from benchmarks import problems, reference, results, simulation

_GAP = 1e-10
_PROBLEMS = [
    ("fashion", 1e-4),
    ("fashion", 1e-6),
    ("wordnet", 1e-4),
    ("wordnet", 1e-6),
    ("flights", 1e-5),
]


def _cell(
    name: str, l2: float, workers: int, is_sorted: bool = False, intercept: bool = False
) -> str:
    """The round that truly reached the gap, and the round at which that was certified."""
    (X, y), optimum = problems.load(name), reference.optimum(name, l2, intercept)
    order = np.argsort(y, kind="stable") if is_sorted else slice(None)
    records = simulation.rounds(
        X[order], y[order], workers, l2=l2, fit_intercept=intercept, tol=_GAP / optimum
    )
    return f"{simulation.first_round(records, optimum, _GAP)} ({records[-1]['round']})"


def few_workers() -> None:
    layouts = [(2, False), (2, True), (16, False), (16, True)]
    titles = [f"{workers}{', sorted' * is_sorted}" for workers, is_sorted in layouts]
    rows = [
        [
            f"{name}, {l2:.0e}",
            *(_cell(name, l2, *layout, b) for b in (False, True) for layout in layouts),
        ]
        for name, l2 in _PROBLEMS
    ]
    results.print_table(["Problem", *titles, *(f"{title}, intercept" for title in titles)], rows)


def many_workers() -> None:
    """On `wordnet`, 1,600 simulated Workers take too long."""
    rows = [
        [
            f"{name}, {l2:.0e}",
            _cell(name, l2, 128),
            "" if name == "wordnet" else _cell(name, l2, 1600),
        ]
        for name, l2 in _PROBLEMS
    ]
    results.print_table(["Problem", "128 Workers", "1,600 Workers"], rows)


def traffic() -> None:
    rows = []
    for name, l2 in (("fashion", 1e-6), ("wordnet", 1e-6), ("flights", 1e-5), ("clicks", 1e-6)):
        X, y = problems.load(name)
        records = simulation.rounds(X, y, 2, l2=l2, tol=1e-9)[1:]
        used = X.shape[1] if isinstance(X, np.ndarray) else np.count_nonzero(X.getnnz(axis=0))
        size, requests, master = (
            np.mean([r[key] for r in records]) for key in ("bytes", "requests", "master_seconds")
        )
        rows.append(
            [
                name,
                f"{used:,}",
                f"{requests:.1f}",
                f"{size / used:.1f}",
                f"{master / used * 1e9:.0f}",
            ]
        )
    header = [
        "Data",
        "Columns in use",
        "Requests a round",
        "Bytes a column a round",
        "Master, ns a column a round",
    ]
    results.print_table(header, rows)
