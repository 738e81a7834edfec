"""Finding the least effort at which each peer reaches a gap, under a time cap."""

import json
import math
import os
import select
import subprocess
import sys
from typing import Any

import numpy as np

from benchmarks import peers, reference, results
from benchmarks.cases import Case

CLOSE = 1.4  # a peer this many times slower than the best so far is given up


class PeerProcess:
    """A peer in a process of its own, so that one that runs too long can be killed."""

    def __init__(self, peer: str, case: Case) -> None:
        self._command = [sys.executable, "-m", "benchmarks.peers", peer, case.name]
        self._process: Any = None

    def fit(self, effort: float, cap: float, goal: float | None = None) -> tuple[float, Any]:
        """(seconds, objective), or two infinities past the cap.

        With a `goal` the peer is watched, and the second is the effort that reached it, or None.
        """
        if self._process is None:
            env = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_CORETYPE": _best_core_type()}
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            self._process = subprocess.Popen(self._command, env=env, text=True, **pipes)
            json.loads(self._process.stdout.readline())
        print(json.dumps([effort, goal]), file=self._process.stdin, flush=True)
        if not select.select([self._process.stdout], [], [], cap)[0]:
            self.close()
            return math.inf, math.inf
        return float(self._process.stdout.readline()), json.loads(self._process.stdout.readline())

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.communicate()
            self._process = None


def _best_core_type() -> str:
    """Left to itself, the OpenBLAS inside Cyanure may pick very old kernels."""
    from scope_mpi import _kernels

    return {"avx512": "SkylakeX", "avx2": "Haswell"}.get(_kernels.runnable()[-1], "")


def _reaches(objective: Any, goal: Any) -> bool:
    """A path must reach its goal at every penalty."""
    return bool(np.less(objective, goal).all())


def _least(
    process: PeerProcess, efforts: tuple[float, ...], goal: Any, cap: float
) -> tuple[float, float] | None:
    """Gallop up the efforts, then bisect. Returns the least that is enough, and its seconds."""
    low, high, found = -1, len(efforts), None  # too little; enough, or too slow
    while high - low > 1:
        index = min(low + 6, high - 1) if high == len(efforts) else (low + high) // 2
        seconds, objective = process.fit(efforts[index], cap)
        if _reaches(objective, goal):
            high, found = index, (efforts[index], seconds)
        elif seconds == math.inf:
            high, found = index, None
        elif seconds > 0.9 * cap:
            return None
        else:
            low = index
    return found


def calibrate(case: Case) -> dict[str, Any]:
    """For each peer: (effort, seconds), or None if it is far behind or never gets there."""
    if case.name not in results.load("efforts"):
        goal, found = case.goal(reference.of_case(case)), dict[str, Any]()
        for name in peers.entrants(case):
            process, efforts = PeerProcess(name, case), peers.PEERS[name].efforts
            cap = min([case.cap] + [CLOSE * entry[1] for entry in found.values() if entry])
            if peers.PEERS[name].is_watched and case.loss == "logistic":
                seconds, least = process.fit(0, cap, goal)
                found[name] = None if least in (None, math.inf) else (least, seconds)
            else:
                found[name] = _least(process, efforts, goal, cap)
            print(f"{case.name}: {name}: {found[name]}", flush=True)
            process.close()
        results.update("efforts", {case.name: found})
    return results.load("efforts")[case.name]
