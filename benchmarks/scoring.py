"""`predict` to CSV against `evaluate`, as whole commands, with many classes."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from benchmarks import problems, results
from scope_mpi._data.source import Encoding
from scope_mpi._model import store
from scope_mpi._model.fitted import Fitted
from scope_mpi._objective import losses

_ROWS, _FEATURES, _CLASSES = 50_000, 100, 1000


def _write_problem(model: Path, data: Path) -> None:
    """Random coefficients, and labels drawn from the probabilities that they give."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((_ROWS, _FEATURES), np.float32)
    coef = rng.normal(scale=2 / _FEATURES**0.5, size=(_CLASSES, _FEATURES))
    y = [(coef @ row + rng.gumbel(size=_CLASSES)).argmax() for row in X]
    with h5py.File(data, "w") as file:
        file["X"], file["y"] = X, y
    loss, classes = losses.Logistic(), np.arange(_CLASSES)
    fitted = Fitted(coef, np.zeros(_CLASSES), classes, loss, Encoding(), "converged", 0, 0.0)
    store.save(fitted, model)


def _seconds(*words: object) -> float:
    command = [sys.executable, "-m", "scope_mpi", *map(str, words)]
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def run() -> None:
    problems.FOLDER.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=problems.FOLDER) as folder:
        model, data, out = (Path(folder, name) for name in ("model.h5", "data.h5", "out.csv"))
        _write_problem(model, data)
        times = []
        for _ in range(3):
            out.unlink(missing_ok=True)
            times.append(
                [_seconds("evaluate", model, data), _seconds("predict", model, data, "--out", out)]
            )
        size = out.stat().st_size
    evaluate, predict = np.min(times, axis=0)
    row = [f"{_ROWS:,}", f"{_CLASSES:,}", f"{size / 1e6:,.0f}", f"{evaluate:.1f}", f"{predict:.1f}"]
    results.print_table(
        ["Rows", "Classes", "CSV, MB", "evaluate, s", "predict, s", "Ratio"],
        [[*row, f"{predict / evaluate:.1f}×"]],
    )
