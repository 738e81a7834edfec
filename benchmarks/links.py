"""The bytes on each host's link for one broadcast and one sum. It needs root."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks import network, ours, results
from scope_mpi._comm import launch
from scope_mpi._comm.team import Served, Team, WorkerContext

_LENGTH = 1 << 20


class Meter(Served):
    def __init__(self, context: WorkerContext) -> None:
        self._index = context.index

    def counters(self) -> np.ndarray:
        folder = Path("/sys/class/net/wire/statistics")
        return np.array([int((folder / f"{x}_bytes").read_text()) for x in ("rx", "tx")])

    def take(self, vector: np.ndarray) -> None:
        self._vector = vector

    def give(self) -> np.ndarray:
        return self._vector * (self._index + 1)


def _lead(team: Team) -> None:
    from benchmarks import links  # Workers find a class by its module's name

    meters, vector = team.create(links.Meter), np.arange(float(_LENGTH))

    def counters() -> np.ndarray:
        return np.array([*team.gather(meters, Meter.counters), Meter.counters(None)])

    start = counters()
    team.call(meters, Meter.take, vector)
    sent = counters()
    total = team.sum(meters, Meter.give, out=np.empty(_LENGTH))
    moved = np.array([sent - start, counters() - sent]) / vector.nbytes
    assert np.array_equal(total, vector * sum(range(team.size + 1)))
    print(json.dumps([moved.max(axis=(1, 2)).tolist(), moved.sum(axis=2).max(axis=1).tolist()]))


def busiest(mpiexec: str, ranks: list[int], env: dict[str, str]) -> np.ndarray:
    """In vectors: [in one direction, in both together] × [for the broadcast, for the sum]."""
    with network.hosts(len(ranks)) as hosts:
        words = [*(f"{name}={x}" for name, x in env.items()), sys.executable]
        command = [*hosts.launcher(mpiexec, ranks), "env", *words, "-m", __name__]
        root = Path(__file__).parent.parent
        done = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, check=True, timeout=180)
    return np.array(json.loads(done.stdout))


def libraries() -> dict[str, tuple[str, dict[str, str]]]:
    """Each one's launcher, and what makes the ranks load it."""
    found: dict[str, tuple[str, dict[str, str]]] = {"MPICH": (ours.command(1)[0], {})}
    if launcher := shutil.which("mpiexec.openmpi"):
        found["Open MPI"] = launcher, {"MPI4PY_LIBMPI": "libmpi.so.40"}
    return found


def run() -> None:
    rows = [
        [name, len(ranks), *(f"{x:.2f}" for x in busiest(mpiexec, ranks, env).T.flat)]
        for name, (mpiexec, env) in libraries().items()
        for ranks in ([1] * 17, [5, 4, 4, 4])
    ]
    titles = ["Broadcast, one way", "Both ways", "Sum, one way", "Both ways"]
    results.print_table(["Library", "Hosts", *titles], rows)


if __name__ == "__main__":
    launch.run(launch.join_world(), _lead)
