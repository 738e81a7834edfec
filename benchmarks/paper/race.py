"""Experiment 2: every method on 16 and 128 simulated Workers, and real MLlib beside them."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import scipy.sparse as sp
from matplotlib import colormaps

from benchmarks import mllib, problems, reference, results
from benchmarks.cases import Case
from benchmarks.paper import figures, local
from benchmarks.paper.arena import GAP, Arena, Trace, count_processor_time
from benchmarks.paper.methods import METHODS

CASES = [
    Case("fashion", 1e-4),
    Case("dense-tenth", 1e-4),
    Case("clicks-narrow", 1e-4),
    Case("fashion", 1e-6),
    Case("wordnet", 1e-6),
    Case("flights", 1e-5),
    Case("clicks-tenth", 1e-6),
]
_WORKERS = 16, 128
_BUDGET = 60  # requests, or as many as send the bytes that `auto` needed


def _race(job: tuple[Case, int]) -> dict[str, Trace]:
    count_processor_time()
    (case, workers), traces = job, {}
    X, y = problems.load(case.data)
    arena = Arena.simulated(X, y, workers, case.l2, reference.of_case(case))
    scale = 1 / float(
        (X[:1000].multiply(X[:1000]) if sp.issparse(X) else X[:1000] ** 2).sum() / 1000
    )
    budget = _BUDGET
    for name, method in METHODS.items():
        if (name == "SVRG") == (workers == 1):
            traces[name] = method.tuned(arena, budget, scale**0.5 if name == "Splash" else scale)
        if name == "auto" and workers > 1:
            budget = max(budget, int(traces[name][-1]["bytes"] / (16 * arena.width)) + 1)
    return traces


def _real_mllib(cases: list[Case]) -> None:
    with mllib.session() as spark:
        for case in cases:
            with mllib.cached(spark, case.data) as frame:
                seconds, history = mllib.fit(frame, case, _BUDGET)
            trace = [{"gap": objective - reference.of_case(case)} for objective in history]
            results.update("paper-mllib", {case.name: {"trace": trace, "seconds": seconds}})


def _traces(case: Case, workers: int) -> dict[str, Trace]:
    known = results.load("paper-race")
    found = known[f"{case.name} {workers}"] | known[f"{case.name} 1"]
    return {name: found[name] for name in METHODS}


def _draw(cases: list[Case], workers: int) -> None:
    grid = figures.panels(len(cases), 3, 2.3)
    for row, case in zip(grid, cases, strict=True):
        for axes, against in zip(row, ("round", "requests", "seconds"), strict=True):
            traces = _traces(case, workers)
            for number, (name, trace) in enumerate(traces.items()):
                style: dict[str, Any] = {"color": colormaps["tab10"](number - 1), "lw": 1.2}
                style |= {"color": "black", "lw": 2.2} if name == "auto" else {}
                if name != "SVRG" or against != "requests":
                    figures.draw_gaps(axes, trace, against, name, **style)
            axes.set_title(case.name, fontsize="medium")
        real = results.load("paper-mllib")[case.name]["trace"]
        figures.draw_gaps(row[0], real, "round", "MLlib", color="black", ls=":")
        row[0].set_xlim(0, max(_BUDGET, len(traces["auto"])))
        row[1].set_xlim(0, max(2 * _BUDGET, 2 * traces["auto"][-1]["requests"]))
        row[2].set_xlim(0, 4 * traces["auto"][-1]["seconds"])
    figures.save(grid[0, 0], f"race-{workers}")


def _winner(traces: dict[str, Trace], key: str) -> str:
    """With a question mark if another method's budget ended before it had spent as much."""
    ends = {name: trace[-1] for name, trace in traces.items() if name != "SVRG"}
    best = min((name for name in ends if ends[name]["gap"] < GAP), key=lambda n: ends[n][key])
    return best + "?" * any(end[key] < ends[best][key] for end in ends.values())


def _tabulate(cases: list[Case], workers: int) -> None:
    columns = [_traces(case, workers) for case in cases]
    rows = [[name, *(figures.cost(c[name]) for c in columns)] for name in METHODS if name != "SVRG"]
    for title, key in (("Fewest bytes", "bytes"), ("Least time", "seconds")):
        rows.append([title, *(_winner(traces, key) for traces in columns)])
    results.print_table([f"{workers} Workers", *(case.name for case in cases)], rows)


def run(cases: list[Case] = CASES) -> None:
    local.loops()
    for case in cases:
        reference.of_case(case)
    jobs = [(case, workers) for workers in (*_WORKERS[::-1], 1) for case in cases[::-1]]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for (case, workers), traces in zip(jobs, pool.map(_race, jobs), strict=True):
            results.update("paper-race", {f"{case.name} {workers}": traces})
    _real_mllib(cases)
    show(cases)


def show(cases: list[Case] = CASES) -> None:
    for workers in _WORKERS:
        _draw(cases, workers)
        _tabulate(cases, workers)
    real = [results.load("paper-mllib")[case.name] for case in cases]
    pairs = {
        "SVRG, on one core": [
            (t := _traces(c, _WORKERS[0])["SVRG"], t[-1]["seconds"]) for c in cases
        ],
        "MLlib, on two": [(each["trace"], each["seconds"]) for each in real],
    }
    rows = [
        [name, *(f"{max(t[-1]['gap'], GAP):.0e} in {len(t) - 1}, {s:.1f} s" for t, s in found)]
        for name, found in pairs.items()
    ]
    results.print_table(["Gap, rounds and real time", *(case.name for case in cases)], rows)
