"""Every method behind one face, and the tuning of its step."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from benchmarks.paper import baselines
from benchmarks.paper.arena import GAP, Arena, Trace


def follow(
    rounds: Callable[..., baselines.Rounds], arena: Arena, budget: int, *step: float
) -> Trace:
    """Until the gap is reached, the run diverges, or it has made `budget` requests."""
    arena.begin()
    with np.errstate(all="ignore"):
        for w, objective in rounds(arena, *step):
            arena.record(w, objective)
            last = arena.trace[-1]
            if not GAP <= last["gap"] < 1e6 or last["requests"] >= budget:
                break
    return arena.trace


def _paper(arena: Arena, budget: int, step: float, **options: Any) -> Trace:
    return arena.scope(budget // 2, method="paper", step=step, **options)


@dataclass(frozen=True)
class Method:
    run: Callable[..., Trace]
    """From an arena, a budget of requests, and a step if it takes one."""
    first_step: float | None = None
    """For rows of unit length."""

    def best_step(self, arena: Arena, budget: int, start: float) -> float:
        """Walk a ladder of factors of 2 for as long as the gap after `budget` requests falls."""

        @cache
        def badness(rung: int) -> tuple[float, int]:
            trace = self.run(arena, budget, start * 2.0**rung)
            has_failed = len(trace) < 2 or trace[-1]["gap"] >= trace[0]["gap"]
            return (math.inf, rung) if has_failed else (max(trace[-1]["gap"], GAP), len(trace))

        rung = 0
        while badness(rung)[0] == math.inf and rung > -40:
            rung -= 2
        for way in (-1, 1):
            while badness(rung + way) < badness(rung) and abs(rung) < 40:
                rung += way
        return start * 2.0**rung

    def tuned(self, arena: Arena, budget: int, scale: float = 1.0) -> Trace:
        """Tuned on a fifth of the budget. If that step fails later on, it is halved."""
        if self.first_step is None:
            return self.run(arena, budget)
        step = self.best_step(arena, budget // 5, self.first_step * scale)
        for _ in range(3):
            gaps = [point["gap"] for point in self.run(arena, budget, step)]
            if gaps[-1] < 10 * min(gaps) or gaps[-1] < GAP:
                break
            step /= 2
        return arena.trace


METHODS = {
    "auto": Method(lambda arena, budget: arena.scope(500)),
    "paper": Method(_paper, 2.0),
    "SVRG": Method(partial(_paper, proximal=0), 1.0),  # on one Worker, that is the same algorithm
    "DisSVRG": Method(partial(follow, baselines.dissvrg), 32.0),
    "SGD": Method(partial(follow, baselines.sgd), 64.0),
    "L-BFGS": Method(partial(follow, baselines.lbfgs)),
    "Newton": Method(partial(follow, baselines.newton)),
    "Splash": Method(partial(follow, baselines.splash), 0.5),
    "CoCoA": Method(partial(follow, partial(baselines.cocoa, adds=False))),
    "CoCoA+": Method(partial(follow, partial(baselines.cocoa, adds=True))),
    "SVRGfoR": Method(partial(follow, baselines.svrgfor), 1.0),
}
