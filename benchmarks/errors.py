"""What the standard errors of 10,000 plain coefficients add to a run."""

from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

import scope_mpi
from benchmarks import results

_ROWS, _COLUMNS = 400_000, 10_000


def _categories(random: np.random.Generator, *sizes: int) -> Any:
    """Each has a base level."""
    each = (sp.eye(x + 1, x, format="csr")[random.integers(x + 1, size=_ROWS)] for x in sizes)
    return sp.hstack([random.standard_normal((_ROWS, 10)), *each], format="csr")


def _scattered(random: np.random.Generator) -> Any:
    places = np.arange(_ROWS).repeat(20), random.integers(_COLUMNS, size=20 * _ROWS)
    return sp.csr_matrix((random.standard_normal(20 * _ROWS), places))


def run() -> None:
    random, rows = np.random.default_rng(0), []
    for name, X in (
        ("10 numbers, and categories of 9,890 and 100 levels", _categories(random, 9890, 100)),
        ("10 numbers, and two categories of 4,995 levels", _categories(random, 4995, 4995)),
        ("20 values a row, in any columns", _scattered(random)),
    ):
        y, times = random.gamma(4, np.exp(X @ random.normal(0, 0.1, _COLUMNS)) / 4), []
        for kind in (None, "model", "robust", "cluster"):
            cluster = np.arange(_ROWS) % 20_000 if kind == "cluster" else None
            began = perf_counter()
            scope_mpi.train(X, y, loss="gamma", l2=0, standard_errors=kind, cluster=cluster)
            times.append(perf_counter() - began)
        rows.append([name, *(f"{seconds:.1f}" for seconds in times)])
    results.print_table(["Columns", "No errors", "`model`", "`robust`", "`cluster`"], rows)
