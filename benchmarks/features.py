"""From a raw CSV file to a model, against pandas and scikit-learn; and scoring records."""

import math
import shlex
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import scope_mpi
from benchmarks import problems, results

OPTIONS = {
    "flights": "--label arr_delay --positive-above 15 --missing skip --l2 1e-5 "
    "--features dep_delay,distance,carrier,origin,dest,tailnum "
    "--dates time_hour --bins sched_dep_time=24 "
    "--cross origin:dest,carrier:time_hour.month,origin:time_hour.hour,carrier:dep_delay",
    "topics": "--label topic --text gloss -C 1",
}
_USUAL = "lbfgs", 1e-4
_SOLVERS = {"flights": ["newton-cholesky", "newton-cg"], "topics": ["sag", "saga"]}
"""Newton's suit a few thousand unscaled columns, and the stochastic ones rows of length 1."""
_GAP, _CAP = 1e-6, 300  # of the optimum; seconds
_RECORDS = 500  # in a list


def _table(name: str) -> Any:
    import pandas as pd

    if name == "flights":
        return problems.flights_table()
    texts, _, classes = problems.glosses()
    return pd.DataFrame({"gloss": texts, "topic": classes})


def _ours(path: Path, options: str) -> float:
    """The seconds of the whole command."""
    command = [sys.executable, "-m", "scope_mpi", "train", path, "--out", path.with_suffix(".h5")]
    began = time.time()
    subprocess.run([*command, *shlex.split(options)], check=True, capture_output=True, timeout=_CAP)
    return time.time() - began


def _theirs(name: str, path: Path, solver: str, tol: float) -> tuple[float, float]:
    """The seconds from the start of the process, and the objective."""
    command = [sys.executable, "-m", "benchmarks.pipelines", name, str(path), solver, str(tol)]
    began = time.time()
    try:
        ended, objective = map(float, subprocess.check_output(command, timeout=_CAP).split())
    except subprocess.TimeoutExpired:
        return _CAP, math.nan
    return ended - began, objective


def _least_effort(name: str, path: Path, optimum: float) -> tuple[str, float]:
    found = []
    for solver in _SOLVERS[name]:
        for tol in (3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5):
            seconds, objective = _theirs(name, path, solver, tol)
            if objective < optimum * (1 + _GAP):
                found.append((seconds, solver, tol))
                break
    return min(found)[1:]


def _race(name: str, path: Path) -> list[list[str]]:
    from benchmarks import pipelines

    X, y, cost = pipelines.BUILDERS[name](str(path))
    optimum = scope_mpi.train(X, y, C=cost, tol=1e-9).objective
    peers, ours = {_USUAL: [], _least_effort(name, path, optimum): []}, []
    for repeat in range(3):
        ours.append(_ours(path, OPTIONS[name]))
        for peer, runs in peers.items():
            if not repeat or runs[0][0] < 30:
                runs.append(_theirs(name, path, *peer))
    return [
        [
            name,
            f"{min(ours):.1f}",
            f"`{solver}`, tol {tol:g}",
            f"{seconds:.1f}",
            f"{objective / optimum - 1:.0e}",
            f"{seconds / min(ours):.1f}×",
        ]
        for (solver, tol), (seconds, objective) in zip(peers, map(min, peers.values()), strict=True)
    ]


def _clicks() -> Any:
    """As Criteo's: 13 counts, and 26 fields of hexadecimal ids, with 10 to a million levels."""
    import pandas as pd

    random, rows = np.random.default_rng(0), 20_000
    columns: dict[str, Any] = {f"n{j}": random.poisson(5, rows) for j in range(13)}
    for j, levels in enumerate(np.geomspace(10, 1e6, 26).astype(int)):
        columns[f"c{j}"] = [f"{x * 2654435761 % 2**32:08x}" for x in random.choice(levels, rows)]
    return pd.DataFrame(columns).assign(click=random.random(rows) < 0.2)


def served() -> Iterator[tuple[str, Any, list[dict[str, Any]]]]:
    """Models, each with records of its own training rows."""
    flights = _table("flights").dropna().sample(50_000, random_state=0)
    formula = "arr_delay ~ s(dep_delay) + cut(sched_dep_time, 24) + log(distance) + origin"
    fields = ",".join(f"c{j}" for j in range(26))
    jobs = {
        "flights": (flights, OPTIONS["flights"]),
        "topics": (_table("topics").sample(20_000, random_state=0), OPTIONS["topics"]),
        "formula": (flights, f"--loss squared --formula '{formula} + random(dest)'"),
        "clicks": (_clicks(), f"--label click --categorical {fields} --hash-bits 20 --l2 1e-3"),
    }
    for name, (table, options) in jobs.items():
        with tempfile.TemporaryDirectory() as scratch:
            table.to_csv(path := Path(scratch, "rows.csv"), index=False)
            _ours(path, options)
            model = scope_mpi.load_model(path.with_suffix(".h5"))
        yield name, model, table[:_RECORDS].to_dict("records")


def _milliseconds(model: Any, records: Any, number: int) -> str:
    seconds = min(timeit.repeat(lambda: model.predict(records), number=number, repeat=20))
    return f"{1000 * seconds / number:.2f}"


def serve() -> None:
    results.print_table(
        ["Model", "One record, ms", f"{_RECORDS} records, ms"],
        [
            [name, _milliseconds(model, records[0], 100), _milliseconds(model, records, 2)]
            for name, model, records in served()
        ],
    )


def _accuracies(table: Any) -> list[str]:
    """On a fifth of the glosses that is held out."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    from benchmarks import pipelines

    test = table.sample(frac=0.2, random_state=0)
    train, words = table.drop(test.index), TfidfVectorizer()
    ours = scope_mpi.train(train, label="topic", text="gloss", C=1).predict(test)
    peer = pipelines.fit((words.fit_transform(train["gloss"]), train["topic"], 1.0), "sag", 1e-3)
    theirs = peer.predict(words.transform(test["gloss"]))
    return [f"{np.mean(found == test['topic']):.2%}" for found in (ours, theirs)]


def run() -> None:
    races = []
    problems.FOLDER.mkdir(parents=True, exist_ok=True)
    for name in OPTIONS:
        with tempfile.TemporaryDirectory(dir=problems.FOLDER) as scratch:
            table, path = _table(name), Path(scratch, "rows.csv")
            table.to_csv(path, index=False)
            races += _race(name, path)
    results.print_table(
        ["Table", "Ours, s", "Their solver", "Their time, s", "Their gap", "Ratio"], races
    )
    serve()
    results.print_table(["Accuracy on topics", "scikit-learn's"], [_accuracies(_table("topics"))])
