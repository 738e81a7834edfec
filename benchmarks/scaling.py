"""How time and memory go with the Workers, the ranks and the rows."""

import os
import subprocess

from benchmarks import ours, problems, reference, results
from benchmarks.cases import BY_NAME


def bandwidth() -> None:
    command = [*ours.command(3), "-m", "benchmarks.bandwidth"]
    subprocess.run(command, check=True, env=os.environ | {"OMP_NUM_THREADS": "1"})


def _interleaved(*runs: tuple[str, list[str], int, int]) -> list[list[ours.Run]]:
    """Three runs of each (data, options, rounds, ranks)."""
    turns = [[ours.train(problems.path(name), *rest) for name, *rest in runs] for _ in range(3)]
    return [list(column) for column in zip(*turns, strict=True)]


def workers() -> None:
    rows = []
    for case in (BY_NAME["clicks-1e-4"], BY_NAME["clicks-1e-6"]):
        path, goal = problems.path(case.data), reference.of_case(case) + 1e-10
        runs = [
            (case.data, case.options, ours.least_rounds(path, case.options, goal, n), n)
            for n in (2, 3)
        ]
        one, two = (min(run.seconds for run in each) for each in _interleaved(*runs))
        rows.append(
            [
                f"{case.name} to 1e-10: 1 Worker, then 2",
                f"{one:.2f}",
                f"{two:.2f}",
                f"{one / two:.2f}× faster",
            ]
        )
    options = BY_NAME["dense-1e-4"].options
    pairs = {
        "A round of dense: 3 ranks, then 17": [("dense", options, 5, n) for n in (3, 17)],
        "A round of dense: a tenth of the rows, then all": [
            (d, options, 5, 3) for d in ("dense-tenth", "dense")
        ],
        "A round of clicks: a tenth of the rows, then all": [
            (d, options, 5, 3) for d in ("clicks-tenth", "clicks")
        ],
    }
    for title, runs in pairs.items():
        small, large = (min(run.round_seconds for run in each) for each in _interleaved(*runs))
        rows.append([title, f"{small:.3f}", f"{large:.3f}", f"{large / small:.2f}× as long"])
    results.print_table(["What", "First, s", "Second, s", "Ratio"], rows)


def memory() -> None:
    rows = []
    for name in ("fashion", "wordnet", "flights", "dense-tenth", "dense", "clicks-tenth", "clicks"):
        path, (count, width) = problems.path(name), problems.load(name)[0].shape
        end = ours.train(path, ["--l2", "1e-6"], 5, ranks=3).end
        budget = (1.15 * path.stat().st_size + 80 * count) / 2 + 96 * width + 150e6
        sizes = end["peak_memory_bytes"], budget, end["master_peak_memory_bytes"]
        rows.append([name, *(f"{size / 1e6:.0f}" for size in sizes)])
    results.print_table(["Data", "A Worker's peak, MB", "Its budget", "The Master's peak"], rows)
