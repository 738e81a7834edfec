"""The raw problems: real data as people have it, with default settings, until certified.

SCOPE_MPI_BENCH_PROBLEMS="covtype motor" runs only those. Results are kept by problem, and a
table shows all that are known.
"""

import os
import sys
from typing import Any

import numpy as np

from benchmarks import effort, ours, problems, race, reference, results, simulation, tables
from benchmarks.cases import RAW, RawCase, with_intercept

_WORKERS = (1, 2, 16, 128)
_FEW_UNKNOWNS = 2048  # a larger problem is simulated on 2 Workers only


def _chosen() -> list[RawCase]:
    """Those that are asked for, less those whose table the user has not supplied."""
    known = {case.name: case for case in RAW}
    names = os.environ.get("SCOPE_MPI_BENCH_PROBLEMS", "").replace(",", " ").split() or known
    if unknown := set(names) - set(known):
        sys.exit(f"unknown problems: {', '.join(sorted(unknown))}. There are: {', '.join(known)}")
    chosen = []
    for name in names:
        try:
            problems.path(known[name].data)
            chosen.append(known[name])
        except tables.MissingTable as advice:
            print(f"{name} is left out: {advice}\n", flush=True)
    return chosen


def _known(part: str) -> dict[str, Any]:
    known = results.load(part)
    return {case.name: known[case.name] for case in RAW if case.name in known}


class _Unsolved(Exception):
    """Our run has no time that counts."""


def _certified_run(case: RawCase) -> ours.Run:
    run, optimum = ours.train(problems.path(case.data), case.options), reference.of_case(case)
    if run.end["status"] != "converged":
        raise _Unsolved(f"it ended as {run.end['status']}, after {run.end['rounds']} rounds")
    model = with_intercept(run.coef, run.intercept, case.moments() if case.standardize else None)
    gap = case.objective(*case.load(), model) / optimum - 1
    if not abs(gap) <= case.gaps[0]:
        raise _Unsolved(f"the saved model's objective is off by {gap:.1e} of P*")
    return run


def _race(case: RawCase) -> dict[str, Any]:
    entries = effort.calibrate(case)[str(case.gaps[0])]
    try:
        return race.interleave(case, entries, lambda: _certified_run(case))[1]
    except _Unsolved as failure:
        return {"failure": str(failure)}


def _cells(found: dict[str, Any]) -> list[str]:
    if "failure" in found:
        return ["", f"failed: {found['failure']}", "", "", ""]
    over, theirs = "over " * (found["peer"] == race.NO_PEER), found["peer_seconds"]
    return [
        str(found["rounds"]),
        f"{found['seconds']:.2f}",
        found["peer"],
        f"{over}{theirs:.{0 if over else 2}f}",
        f"{over}{theirs / found['seconds']:.1f}×",
    ]


def times() -> None:
    """Ours until it has certified, against the fastest peer to a true gap of 1e-6 of P*."""
    chosen = _chosen()
    for case in chosen:
        results.update("raw", {case.name: _race(case)})
    known = _known("raw")
    results.print_table(
        ["Problem", "Rounds", "Ours, s", "Fastest peer", "Its time, s", "Ratio"],
        [[name, *_cells(found)] for name, found in known.items()],
    )
    if failed := [case.name for case in chosen if "failure" in known[case.name]]:
        sys.exit(f"not solved: {', '.join(failed)}")


def _simulated(case: RawCase) -> dict[str, str]:
    (X, y), offset = problems.load(case.data), problems.offset(case.data)
    unknowns = (X.shape[1] + 1) * (len(np.unique(y)) if case.kind == "softmax" else 1)
    settings = {"l1": case.l1} if case.l1 else {"l2": case.l2}
    settings |= {"loss": case.loss, "standardize": case.standardize}
    found = {}
    for workers in _WORKERS if unknowns <= _FEW_UNKNOWNS else (2,):
        model = simulation.fit(X, y, workers, offset, **settings)[0]
        ending = "" if model.status == "converged" else f" ({model.status})"
        found[str(workers)] = f"{model.rounds}{ending}"
    return found


def rounds() -> None:
    """Rounds until certified, on simulated Workers."""
    for case in _chosen():
        results.update("raw-rounds", {case.name: _simulated(case)})
    results.print_table(
        ["Problem", *(f"{workers} Worker{'s' * (workers > 1)}" for workers in _WORKERS)],
        [
            [name, *(found.get(str(workers), "") for workers in _WORKERS)]
            for name, found in _known("raw-rounds").items()
        ],
    )
