"""Absorbed, random and smooth terms: against other tools, and on many rows."""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

import scope_mpi
from benchmarks import formula_peers, results
from benchmarks.formula_peers import Found
from benchmarks.formula_problems import PROBLEMS
from benchmarks.tables import MissingTable

_TURNS = 3
_SLOPES, _VARIANCES = [1.0, -0.5], {"person": 1.0, "firm": 0.25, "residual": 4.0}
_GENERATED = {
    "absorbed": ["y ~ a + b | person + firm", "--cluster", "firm"],
    "random": ["y ~ a + b + random(person) + random(firm)"],
}


def _race(name: str) -> dict[str, Found]:
    """Each tool's best run. A tool keeps its process, so only its first run pays for imports."""
    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        pools = {x: stack.enter_context(spawn.Pool(1)) for x in ("ours", *PROBLEMS[name].peers)}
        runs: dict[str, list[Found]] = {tool: [] for tool in pools}
        for _ in range(_TURNS):
            for tool, pool in pools.items():
                started = pool.apply_async(formula_peers.fit, (tool, name))
                runs[tool].append(started.get(2 * formula_peers.CAP))
    return {tool: min(own, key=lambda run: run["seconds"]) for tool, own in runs.items()}


def _differences(name: str, ours: Found, theirs: Found) -> Iterator[str]:
    from sklearn.metrics import mean_poisson_deviance

    for what in (x for x in ("coefficients", "errors", "variances") if x in theirs):
        yield f"{what} {np.abs(np.divide(ours[what], theirs[what]) - 1).max():.0e}"
    if "predictions" not in theirs:
        return
    problem, both = PROBLEMS[name], [ours["predictions"], np.array(theirs["predictions"])]
    if problem.options["loss"] == "poisson":
        labels = problem.new_rows()[problem.formula.split()[0]]
        one, other = (mean_poisson_deviance(labels, own) for own in both)
        yield f"deviance on new rows {one:.6f} against {other:.6f}"
    else:
        yield f"curve {np.abs(both[0] - both[1]).max() / np.ptp(both[1]):.0e} of its range"


def peers() -> None:
    rows = []
    for name in os.environ.get("SCOPE_MPI_BENCH_PROBLEMS", "").split() or PROBLEMS:
        try:
            found = _race(name)
        except MissingTable as error:
            print(f"{name} is left out: {error}")
            continue
        ours = found.pop("ours")
        for tool, theirs in found.items():
            times = f"{ours['seconds']:.2f}", tool, f"{theirs['seconds']:.2f}"
            lead = f"{theirs['seconds'] / ours['seconds']:.1f}×"
            rows.append([name, *times, lead, ", ".join(_differences(name, ours, theirs))])
    header = ["Problem", "Our seconds", "Peer", "Its seconds", "Lead", "Largest differences"]
    results.print_table(header, rows)


def _generate(path: Path, rows: int) -> None:
    """A person has 20 rows on average, at firms that are drawn at random. A firm has 200."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    random, table = np.random.default_rng(0), dict[str, Any]()
    table["a"], table["b"], noise = random.standard_normal((3, rows))
    table["y"] = _SLOPES[0] * table["a"] + _SLOPES[1] * table["b"]
    table["y"] += _VARIANCES["residual"] ** 0.5 * noise
    for name, count in (("person", rows // 20), ("firm", rows // 200)):
        table[name] = random.integers(count, size=rows)
        table["y"] += random.normal(0, _VARIANCES[name] ** 0.5, count)[table[name]]
    pq.write_table(pa.table(table), path, row_group_size=1 << 18)


def _on_three_ranks(folder: str, formula: str, *more: str) -> tuple[float, float, scope_mpi.Model]:
    """The whole command's seconds, and the largest rank's peak bytes."""
    words = [str(Path(sys.executable).with_name("mpiexec")), "-n", "3", sys.executable]
    words += ["-m", "scope_mpi", "train", "rows.parquet", "--loss", "squared", "--quiet"]
    words += ["--formula", formula, *more, "--out", "model.h5", "--log", "log.jsonl"]
    began = perf_counter()
    subprocess.run(words, cwd=folder, check=True, timeout=900)
    seconds = perf_counter() - began
    end = json.loads(Path(folder, "log.jsonl").read_text().splitlines()[-1])
    peak = max(end["peak_memory_bytes"], end["master_peak_memory_bytes"])
    return seconds, peak, scope_mpi.load_model(Path(folder, "model.h5"))


def many_levels() -> None:
    rows = []
    for count in (2_000_000, 20_000_000):
        with tempfile.TemporaryDirectory() as folder:
            _generate(Path(folder, "rows.parquet"), count)
            for kind, words in _GENERATED.items():
                seconds, peak, model = _on_three_ranks(folder, *words)
                off = np.abs(model.coef[0, :2] - _SLOPES) / model.standard_errors[0, :2]
                apart = max(abs(x / _VARIANCES[name] - 1) for name, x in model.variances.items())
                sizes = f"{seconds:.1f}", f"{peak / 1e6:,.0f}"
                rows.append([kind, f"{count:,}", *sizes, f"{off.max():.1f}", f"{apart:.2%}"])
    header = ["Effects", "Rows", "Seconds", "Peak MB", "Slopes are off by, in standard errors"]
    results.print_table([*header, "Variances are off by"], sorted(rows))
