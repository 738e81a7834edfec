"""Time to a gap, against the fastest peer: interleaved, best of three."""

import math
import statistics
from collections.abc import Callable
from typing import Any

from benchmarks import effort, ours, problems, reference, results
from benchmarks.cases import LOGISTIC, OTHER_MODELS, Case

NO_PEER = "none within the cap"
_REPEATS = 3
_ONCE = 20.0  # seconds, past which one run of a peer is enough


def interleave(
    case: Case, entries: dict[str, Any], train: Callable[[], ours.Run]
) -> tuple[ours.Run, dict[str, Any]]:
    """Our best run, and the result. `entries` are the peers' efforts, from the calibration."""
    fastest = min((entry[1] for entry in entries.values() if entry), default=math.inf)
    finalists = {
        name: effort.PeerProcess(name, case)
        for name, entry in entries.items()
        if entry and entry[1] <= 2 * fastest
    }
    runs, times = [], dict.fromkeys(finalists, math.inf)
    try:
        for repeat in range(_REPEATS):
            runs.append(train())
            for name, process in finalists.items():
                if repeat == 0 or times[name] <= _ONCE:
                    # A peer that is random may just miss the gap this time. It is let off.
                    times[name] = min(times[name], process.fit(entries[name][0], 2 * case.cap)[0])
    finally:
        for process in finalists.values():
            process.close()
    best = min(runs, key=lambda run: run.seconds)
    times = {name: seconds for name, seconds in times.items() if seconds < math.inf}
    peer = min(times, key=times.__getitem__, default=NO_PEER)
    return best, {
        "rounds": best.end["rounds"],
        "seconds": best.seconds,
        "peer": peer,
        "peer_seconds": times.get(peer, case.cap),
    }


def _race(case: Case, gap: float, entries: dict[str, Any]) -> dict[str, Any]:
    data, goal = problems.path(case.data), case.goal(reference.of_case(case), gap)
    rounds = ours.least_rounds(data, case.options, goal)
    best, found = interleave(case, entries, lambda: ours.train(data, case.options, rounds))
    if not case.objective(*case.load(), best.coef) < goal:
        raise RuntimeError(f"{case.name}: the saved model is not within {gap} of the optimum")
    return found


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
