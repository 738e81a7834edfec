"""Time to a gap, against the fastest peer: interleaved, best of three."""

import math
import statistics
from typing import Any

from benchmarks import effort, ours, problems, reference, results
from benchmarks.cases import LOGISTIC, OTHER_MODELS, Case

_REPEATS = 3


def _race(case: Case, gap: float, entries: dict[str, Any]) -> dict[str, Any]:
    data, goal = problems.path(case.data), reference.of_case(case) + gap
    rounds = ours.least_rounds(data, case.options, goal)
    fastest = min((entry[1] for entry in entries.values() if entry), default=math.inf)
    finalists = {
        name: effort.PeerProcess(name, case)
        for name, entry in entries.items()
        if entry and entry[1] <= 2 * fastest
    }
    runs, times = [], dict.fromkeys(finalists, math.inf)
    for _ in range(_REPEATS):
        runs.append(ours.train(data, case.options, rounds))
        for name, process in finalists.items():
            # A peer that is random may just miss the gap this time. It is let off.
            times[name] = min(times[name], process.fit(entries[name][0], 2 * effort.CAP)[0])
    for process in finalists.values():
        process.close()
    best = min(runs, key=lambda run: run.seconds)
    if not case.objective(*problems.load(case.data), best.coef) < goal:
        raise RuntimeError(f"{case.name}: the saved model is not within {gap} of the optimum")
    peer = min(times, key=times.__getitem__, default="none within the cap")
    return {
        "rounds": rounds,
        "seconds": best.seconds,
        "peer": peer,
        "peer_seconds": times.get(peer, effort.CAP),
    }


def run(cases: list[Case]) -> None:
    for case in cases:
        efforts = effort.calibrate(case)
        found = {str(gap): _race(case, gap, efforts[str(gap)]) for gap in case.gaps}
        results.update("race", {case.name: found})
    rows, ratios = [], {}
    known = results.load("race")
    for case in cases:
        for gap, f in known[case.name].items():
            ratio = f["peer_seconds"] / f["seconds"]
            ratios.setdefault(gap, []).append(ratio)
            times = f"{f['seconds']:.3f}", f["peer"], f"{f['peer_seconds']:.2f}"
            rows.append([case.name, f"{float(gap):.0e}", f["rounds"], *times, f"{ratio:.1f}×"])
    rows.sort(key=lambda row: float(row[1]))
    results.print_table(
        ["Problem", "Gap", "Rounds", "Ours, s", "Fastest peer", "Its time, s", "Ratio"], rows
    )
    for gap, values in ratios.items():
        print(f"geometric mean to {gap}: {statistics.geometric_mean(values):.1f}×\n")


def logistic() -> None:
    run(LOGISTIC)


def other_models() -> None:
    run(OTHER_MODELS)
