"""One fit of a formula by each tool. Each answers with its seconds, and what can be compared."""

import subprocess
import tempfile
import warnings
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.formula_problems import PROBLEMS, Problem

CAP = 120  # seconds
Found = dict[str, Any]

_R = """
suppressMessages(library({package}))
setwd(commandArgs(TRUE)[1])
rows <- read.csv("rows.csv", stringsAsFactors = TRUE)
seconds <- system.time(fit <- {call})[["elapsed"]]
writeBin(c(seconds, {answer}), "found")
"""
_ANSWERS = {
    "lme4": "sort(as.data.frame(VarCorr(fit))$vcov)",
    "mgcv": 'as.numeric(predict(fit, read.csv("new.csv"), type = "response"))',
}


def _ours(problem: Problem, table: Any) -> Found:
    import scope_mpi

    began = perf_counter()
    model = scope_mpi.train(table, formula=problem.formula, **problem.options)
    rows = model.summary().rows
    return {
        "seconds": perf_counter() - began,
        "coefficients": [row["coefficient"] for row in rows],
        "errors": [row["standard_error"] for row in rows],
        "variances": sorted(model.variances.values()),
        "predictions": model.predict(problem.new_rows()) if problem.new_rows else None,
    }


def _pyfixest(problem: Problem, table: Any) -> Found:
    import pyfixest

    formula, loss, clusters = problem.peers["pyfixest"]
    began = perf_counter()
    fit = pyfixest.feols if loss == "squared" else pyfixest.fepois
    model = fit(formula, table, vcov={"CRV1": clusters})
    return {"seconds": perf_counter() - began, "coefficients": model.coef(), "errors": model.se()}


def _gpboost(problem: Problem, table: Any) -> Found:
    """It maximises the likelihood, and has no REML."""
    import gpboost

    label, plain, groups = problem.peers["gpboost"]
    began = perf_counter()
    model = gpboost.GPModel(group_data=table[groups], likelihood="gaussian")
    model.fit(table[label].to_numpy(float), np.c_[np.ones(len(table)), table[plain]])
    return {"seconds": perf_counter() - began, "variances": np.sort(model.get_cov_pars().iloc[0])}


def _in_r(package: str, problem: Problem, table: Any) -> Found:
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder, "rows.csv"), index=False)
        if problem.new_rows:
            problem.new_rows().to_csv(Path(folder, "new.csv"), index=False)
        script = _R.format(package=package, call=problem.peers[package], answer=_ANSWERS[package])
        Path(folder, "fit.R").write_text(script)
        words = ["Rscript", str(Path(folder, "fit.R")), folder]
        subprocess.run(words, check=True, timeout=CAP, capture_output=True)
        seconds, *answer = np.fromfile(Path(folder, "found"))
    return {"seconds": seconds, "variances" if package == "lme4" else "predictions": answer}


def fit(tool: str, name: str) -> Found:
    warnings.simplefilter("ignore")
    problem = PROBLEMS[name]
    if tool in _ANSWERS:
        return _in_r(tool, problem, problem.table())
    return {"ours": _ours, "pyfixest": _pyfixest, "gpboost": _gpboost}[tool](
        problem, problem.table()
    )
