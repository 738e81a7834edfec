"""Experiment 4: SCOPE against DisSVRG on real ranks, between network namespaces. It needs root."""

import subprocess
import sys
from functools import partial

from benchmarks import network, ours, problems, reference, results
from benchmarks.cases import BY_NAME
from benchmarks.paper import baselines, figures, local
from benchmarks.paper.arena import Arena
from benchmarks.paper.methods import METHODS, Method, follow
from scope_mpi._comm import launch
from scope_mpi._comm.team import Team
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions

_CASE, _BUDGET = BY_NAME["fashion-1e-4"], 6000
_ENTRANTS = {"paper": (METHODS["paper"], 8)} | {
    f"DisSVRG, {count} batches": (
        Method(partial(follow, partial(baselines.dissvrg, batches=count)), 8.0),
        3 * count,
    )
    for count in (100, 300, 1000)
}


def _lead(team: Team) -> None:
    data = loader.from_files(team, [str(problems.path(_CASE.data))], ReadOptions())
    arena = Arena(team, data, _CASE.l2, reference.of_case(_CASE))
    traces = {"auto": arena.scope(500)}
    for name, step in results.load("paper-steps").items():
        traces[name] = _ENTRANTS[name][0].run(arena, _BUDGET, step)
    results.update("paper-link", traces)


def run() -> None:
    local.loops()
    arena = Arena.simulated(*problems.load(_CASE.data), 2, _CASE.l2, reference.of_case(_CASE))
    for name, (method, budget) in _ENTRANTS.items():
        results.update("paper-steps", {name: method.best_step(arena, budget, method.first_step)})
    with network.hosts(3, "100mbit") as hosts:
        launcher = hosts.launcher(ours.command(3)[0], [1, 1, 1])
        program = ["env", "OMP_NUM_THREADS=1", sys.executable, "-m", __name__]
        subprocess.run([*launcher, *program], check=True)
    traces, axes = results.load("paper-link"), figures.panels(1, 2)[0]
    for name, trace in traces.items():
        for panel, against in zip(axes, ("seconds", "bytes"), strict=True):
            figures.draw_gaps(panel, trace, against, name.removesuffix(" batches"))
            panel.set_xscale("log")
    figures.save(axes[0], "slow-link")
    rows = [[name, figures.cost(t), f"{t[-1]['seconds']:.2f}"] for name, t in traces.items()]
    results.print_table(["Method", "Rounds / collectives / MB", "Seconds"], rows)


if __name__ == "__main__":
    launch.run(launch.join_world(), _lead)
