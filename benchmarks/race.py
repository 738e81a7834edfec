"""Time to a gap, against the fastest peer: interleaved, best of three."""

import math
import statistics
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from benchmarks import effort, ours, problems, reference, results
from benchmarks.cases import HINGE, LOGISTIC, OTHER_MODELS, AnyCase, Case, chosen

NO_PEER = "none within the cap"
_REPEATS = 3
_ONCE = 20.0  # seconds, past which one run is enough
_COLUMNS = ["Rounds", "Ours, s", "Fastest peer", "Its time, s", "Ratio"]


class Unsolved(Exception):
    """Our run has no time that counts."""


def interleave(case: Case, train: Callable[[], ours.Run]) -> tuple[ours.Run, dict[str, Any]]:
    """Our best run, and the result."""
    entries = effort.calibrate(case)
    fastest = min((entry[1] for entry in entries.values() if entry), default=math.inf)
    finalists = {
        name: effort.PeerProcess(name, case)
        for name, entry in entries.items()
        if entry and entry[1] <= 2 * fastest
    }
    runs, times = [], dict.fromkeys(finalists, math.inf)
    try:
        for repeat in range(_REPEATS):
            if repeat == 0 or runs[0].seconds <= _ONCE:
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


def _race(case: Case) -> dict[str, Any]:
    data, goal = problems.path(case.data), case.goal(reference.of_case(case))
    rounds = ours.least_rounds(data, case.options, goal)
    best, found = interleave(case, lambda: ours.train(data, case.options, rounds))
    if not case.objective(*case.load(), best.coef) < goal:
        raise RuntimeError(f"{case.name}: the saved model is not within {case.gap} of the optimum")
    return found


def known(part: str, cases: Sequence[Case]) -> dict[str, Any]:
    """The results that are kept for these cases, in their order."""
    kept = results.load(part)
    return {case.name: kept[case.name] for case in cases if case.name in kept}


def _cells(found: dict[str, Any], digits: int) -> list[str]:
    if "failure" in found:
        return ["", f"failed: {found['failure']}", "", "", ""]
    over, theirs = "over " * (found["peer"] == NO_PEER), found["peer_seconds"]
    return [
        str(found["rounds"]),
        f"{found['seconds']:.{digits}f}",
        found["peer"],
        f"{over}{theirs:.{0 if over else 2}f}",
        f"{over}{theirs / found['seconds']:.1f}×",
    ]


def run(cases: list[Case]) -> None:
    """Both sides to a true gap. The table has every case whose result is known."""
    for case in chosen(cases):
        results.update("race", {case.name: _race(case)})
    raced, gaps = known("race", cases), {case.name: f"{case.gap:.0e}" for case in cases}
    rows = [[name, gaps[name], *_cells(found, 3)] for name, found in raced.items()]
    results.print_table(["Problem", "Gap", *_COLUMNS], rows)
    ratios = [found["peer_seconds"] / found["seconds"] for found in raced.values()]
    print(f"geometric mean: {statistics.geometric_mean(ratios):.1f}×\n")


def require_converged(run: ours.Run) -> None:
    if run.end["status"] != "converged":
        raise Unsolved(f"it ended as {run.end['status']}, after {run.end['rounds']} rounds")


def until_certified(
    part: str, cases: Sequence[AnyCase], certified_run: Callable[[AnyCase], ours.Run]
) -> None:
    """Ours until it has certified, and the peers to a true gap. The table is as in `run`."""
    failed = []
    for case in chosen(cases):
        try:
            found = interleave(case, partial(certified_run, case))[1]
        except Unsolved as failure:
            found = {"failure": str(failure)}
            failed.append(case.name)
        results.update(part, {case.name: found})
    rows = [[name, *_cells(found, 2)] for name, found in known(part, cases).items()]
    results.print_table(["Problem", *_COLUMNS], rows)
    if failed:
        sys.exit(f"not solved: {', '.join(failed)}")


def logistic() -> None:
    run(LOGISTIC)


def other_models() -> None:
    run(OTHER_MODELS)


def hinge() -> None:
    run(HINGE)
