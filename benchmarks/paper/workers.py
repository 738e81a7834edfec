"""Experiments 3 and 5: more Workers, and very unequal ones."""

import numpy as np

from benchmarks import ours, problems, reference, results
from benchmarks.cases import BY_NAME
from benchmarks.paper import figures
from benchmarks.paper.arena import GAP, Arena
from benchmarks.paper.methods import METHODS
from scope_mpi._run.progress import TIME_PARTS

_CASE = BY_NAME["fashion-1e-4"]
_PART_NAMES = "compute", "wait", "communication", "Master"


def _real(workers: int) -> dict[str, float]:
    path, goal = problems.path(_CASE.data), reference.of_case(_CASE) + GAP
    rounds = ours.least_rounds(path, _CASE.options, goal, workers + 1)
    runs = [ours.train(path, _CASE.options, rounds, workers + 1) for _ in range(3)]
    best = min(runs, key=lambda run: run.seconds)
    totals = {part: sum(record[part] for record in best.rounds) for part in TIME_PARTS}
    return totals | {"seconds": sum(totals.values()), "rounds": rounds}


def speed_up() -> None:
    (X, y), counts = problems.load(_CASE.data), [1, 2, 4, 8, 16, 32, 64]
    ends = {"auto, real": {workers: _real(workers) for workers in (1, 2)}, "auto": {}, "paper": {}}
    for workers in counts:
        arena = Arena.simulated(X, y, workers, _CASE.l2, reference.of_case(_CASE))
        for name in ("auto", "paper"):
            trace = METHODS[name].tuned(arena, 100)
            if trace[-1]["gap"] < GAP:
                ends[name][workers] = trace[-1] | {"rounds": len(trace) - 1}
    axes, rows = figures.panels(1, 3)[0], []
    axes[0].loglog(counts, counts, "k:", label="linear")
    for name, found in ends.items():
        gains = [found[1]["seconds"] / end["seconds"] for end in found.values()]
        axes[0].loglog(list(found), gains, "o-", label=name)
        for (workers, end), gain in zip(found.items(), gains, strict=True):
            shares = (f"{end[part] / end['seconds']:.0%}" for part in TIME_PARTS)
            if workers in (1, 2, 16, 64):
                rows.append(
                    [name, workers, end["rounds"], f"{end['seconds']:.3f}", f"{gain:.1f}×", *shares]
                )
    axes[0].set(xlabel="Workers", ylabel="speed-up to 1e-10")
    axes[0].legend(frameon=False)
    for panel, name in zip(axes[1:], ("auto", "paper"), strict=True):
        shares = [
            [end[part] / end["seconds"] for end in ends[name].values()] for part in TIME_PARTS
        ]
        panel.stackplot(list(map(str, ends[name])), shares, labels=_PART_NAMES)
        panel.set(title=name, xlabel="Workers", ylabel="share of the time", ylim=(0, 1))
    figures.save(axes[1], "speed-up")
    results.print_table(["Method", "Workers", "Rounds", "Seconds", "Speed-up", *_PART_NAMES], rows)


def unequal() -> None:
    """1,600 copies of the columns' state must fit, so these clicks have only the small fields."""
    (X, y), l2 = problems.load("clicks-narrow"), 1e-4
    weights = np.random.default_rng(0).lognormal(0, 1.5, 1600)
    sizes = 28 + (weights / weights.sum() * (len(y) - 28 * 1600)).astype(int)
    edges = np.append(np.cumsum(sizes) - sizes, len(y))
    arena = Arena.simulated(X, y, edges, l2, reference.optimum("clicks-narrow", l2))
    traces = {name: METHODS[name].tuned(arena, 50) for name in ("auto", "paper", "SVRGfoR")}
    axes = figures.panels(1, 2)[0]
    for name, trace in traces.items():
        for panel, against in zip(axes, ("round", "seconds"), strict=True):
            figures.draw_gaps(panel, trace, against, name)
    figures.save(axes[0], "unequal")
    title = f"{np.diff(edges).min()} to {np.diff(edges).max():,} rows"
    results.print_table([title, *traces], [["To 1e-10", *map(figures.cost, traces.values())]])
