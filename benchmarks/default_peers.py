"""Other tools' ways to choose L2, each with its own defaults, on columns that suit them."""

import multiprocessing
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import scipy.sparse as sp

Fit = tuple[float, np.ndarray, float]
"""The seconds, the coefficients and the intercept."""

_FAMILIES = {"logistic": "binomial", "squared": "gaussian", "poisson": "poisson"}
_GLMNET = """
suppressMessages({library(glmnet); library(Matrix)})
args <- commandArgs(TRUE); setwd(args[1]); shape <- as.integer(args[3:4])
read <- function(name, what = "double") readBin(name, what, file.size(name))
X <- if (file.exists("indptr")) {
  sparseMatrix(i = read("indices", "integer"), p = read("indptr", "integer"), x = read("values"),
               dims = shape, index1 = FALSE)
} else matrix(read("values"), shape[1], shape[2], byrow = TRUE)
y <- read("y")
seconds <- system.time(fit <- cv.glmnet(
  X, y, family = args[2], alpha = 0, nfolds = 5, standardize = FALSE
))[["elapsed"]]
writeBin(c(seconds, as.numeric(coef(fit, s = "lambda.min"))), "found")
"""


def _timed(estimator: Any, X: Any, y: np.ndarray) -> Fit:
    began = perf_counter()
    estimator.fit(X, y)
    return perf_counter() - began, np.ravel(estimator.coef_), np.ravel(estimator.intercept_)[0]


def _sklearn(loss: str, X: Any, y: np.ndarray, cap: float) -> Fit:
    from sklearn.linear_model import LogisticRegressionCV, RidgeCV

    if loss == "logistic":
        return _timed(LogisticRegressionCV(scoring="neg_log_loss"), X, y)
    fits_in_memory = min(X.shape) <= 10_000  # its leave-one-out takes a dense square of that size
    return _timed(RidgeCV(np.logspace(-4, 4, 9), cv=None if fits_in_memory else 5), X, y)


def _glum(loss: str, X: Any, y: np.ndarray, cap: float) -> Fit:
    from glum import GeneralizedLinearRegressorCV

    alphas = np.logspace(-4, 4, 9)[::-1] / len(y)
    solver = "lbfgs" if X.shape[1] > 5000 else "auto"  # or it would hold a dense Hessian
    estimator = GeneralizedLinearRegressorCV(
        family=_FAMILIES[loss], l1_ratio=0, alphas=alphas, solver=solver
    )
    return _timed(estimator, sp.csc_matrix(X) if sp.issparse(X) else X, y)


def _glmnet(loss: str, X: Any, y: np.ndarray, cap: float) -> Fit:
    parts = {"y": y.astype(float), "values": X}
    if sp.issparse(X):
        X = sp.csc_matrix(X)
        parts |= {"values": X.data, "indices": X.indices, "indptr": X.indptr}
    with tempfile.TemporaryDirectory() as folder:
        for name, values in parts.items():
            values.astype(np.int32 if name.startswith("ind") else float).tofile(Path(folder, name))
        words = ["Rscript", "-e", _GLMNET, folder, _FAMILIES[loss], *map(str, X.shape)]
        subprocess.run(words, check=True, timeout=cap, capture_output=True)
        seconds, intercept, *coef = np.fromfile(Path(folder, "found"))
    return seconds, np.array(coef), intercept


def for_loss(loss: str) -> dict[str, Callable[..., Fit]]:
    own = {"logistic": "LogisticRegressionCV", "squared": "RidgeCV"}.get(loss)
    return ({own: _sklearn} if own else {}) | {"glum": _glum, "glmnet": _glmnet}


def _quietly(peer: Callable[..., Fit], *given: Any) -> Fit:
    warnings.simplefilter("ignore")
    return peer(*given)


def run(peer: Callable[..., Fit], loss: str, X: Any, y: np.ndarray, cap: float) -> Fit | None:
    """In a process of its own; None if it takes more than `cap` seconds, and a few to start."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_quietly, (peer, loss, X, y, cap + 3)).get(cap + 10)
        except (multiprocessing.TimeoutError, subprocess.TimeoutExpired):
            return None
