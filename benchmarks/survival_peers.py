"""One Cox fit, or one path, by each tool. Each answers with its seconds and its figures."""

import subprocess
import tempfile
import warnings
from pathlib import Path
from time import perf_counter

import numpy as np

from benchmarks.survival_problems import Survival

CAP = 150  # seconds
Answer = tuple[float, np.ndarray]

_R = """
suppressMessages(library(survival))
setwd(commandArgs(TRUE)[1])
numbers <- function(name) readBin(name, "double", file.size(name) / 8)
y <- Surv(numbers("times"), numbers("events"))
X <- matrix(numbers("X"), length(y), byrow = TRUE)
penalties <- numbers("penalties")
{before}
seconds <- system.time(fit <- {call})[["elapsed"]]
writeBin(c(seconds, {answer}), "found")
"""


def in_r(rows: Survival, penalties: np.ndarray, call: str, answer: str, before: str = "") -> Answer:
    with tempfile.TemporaryDirectory() as folder:
        for name, values in (rows._asdict() | {"penalties": penalties}).items():
            np.ascontiguousarray(values, np.float64).tofile(Path(folder, name))
        Path(folder, "fit.R").write_text(_R.format(call=call, answer=answer, before=before))
        subprocess.run(["Rscript", f"{folder}/fit.R", folder], check=True, timeout=CAP)
        found = np.fromfile(Path(folder, "found"))
    return found[0], found[1:]


def ours(rows: Survival) -> Answer:
    """Its coefficients, and then their standard errors."""
    import scope_mpi

    began = perf_counter()
    model = scope_mpi.train(
        rows.X, rows.times, event=rows.events, loss="cox", standard_errors="model"
    )
    return perf_counter() - began, np.append(model.coef, model.standard_errors)


def coxph(rows: Survival) -> Answer:
    """It would otherwise take times that are within 1e-8 of each other for tied."""
    call = "coxph(y ~ X, control = coxph.control(timefix = FALSE))"
    return in_r(rows, np.zeros(0), call, "unname(coef(fit)), unname(sqrt(diag(vcov(fit))))")


def lifelines(rows: Survival) -> Answer:
    import pandas as pd
    from lifelines import CoxPHFitter

    table = pd.DataFrame(rows.X).rename(columns=str).assign(time=rows.times, event=rows.events)
    began = perf_counter()
    fit = CoxPHFitter().fit(table, "time", "event")
    return perf_counter() - began, np.append(fit.params_, fit.standard_errors_)


def scikit_survival(rows: Survival) -> Answer:
    """It has no standard errors."""
    from sksurv.linear_model import CoxPHSurvivalAnalysis
    from sksurv.util import Surv

    y, began = Surv.from_arrays(rows.events, rows.times), perf_counter()
    fit = CoxPHSurvivalAnalysis(ties="efron").fit(rows.X, y)
    return perf_counter() - began, fit.coef_


def our_path(rows: Survival, penalties: np.ndarray, _: float) -> Answer:
    """A row of coefficients for each penalty. It has no effort to set, and certifies them all."""
    import scope_mpi

    began = perf_counter()
    model = scope_mpi.train(
        rows.X, rows.times, event=rows.events, loss="cox", l1=penalties.tolist()
    )
    seconds = perf_counter() - began
    assert all(each.status == "converged" for each in model.path)
    return seconds, np.vstack([each.coef for each in model.path])


def adelie(rows: Survival, penalties: np.ndarray, tolerance: float, threads: int) -> Answer:
    from adelie import glm, grpnet, matrix

    X = matrix.dense(np.asfortranarray(rows.X), n_threads=threads)
    options = {"early_exit": False, "progress_bar": False, "intercept": False, "max_iters": 10**8}
    began = perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        family = glm.cox(start=0 * rows.times, stop=rows.times, status=1.0 * rows.events)
        state = grpnet(
            X,
            family,
            lmda_path=penalties,
            tol=tolerance,
            irls_tol=tolerance,
            n_threads=threads,
            **options,
        )
    return perf_counter() - began, state.betas.toarray()


def glmnet(rows: Survival, penalties: np.ndarray, tolerance: float) -> Answer:
    call = f'glmnet(X, y, "cox", lambda = penalties, thresh = {tolerance}, '
    call += "standardize = FALSE, maxit = 1e8)"
    before = "suppressMessages(library(glmnet))"
    seconds, found = in_r(rows, penalties, call, "as.numeric(as.matrix(fit$beta))", before)
    return seconds, found.reshape(-1, rows.X.shape[1])
