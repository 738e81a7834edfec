"""Many classes, labels and targets: the races, a gradient's rate, and the longest solves."""

import resource
import subprocess
import sys
import timeit
from unittest import mock

import numpy as np

import scope_mpi
from benchmarks import ours, problems, race, raw, results
from benchmarks.cases import BY_NAME, CLASSES, UNRACED, chosen
from scope_mpi._solver.subproblem.class_sums import ClassPasses


def times() -> None:
    """As `raw.times`."""
    race.until_certified("classes", CLASSES, raw.certified_run)


def _gradient_seconds(X: np.ndarray, y: np.ndarray) -> float:
    """The fastest float32 pass of a real solve: its scores, losses, draws and gradient."""
    sums, seconds = ClassPasses.sums, []

    def timed(*given: object) -> object:
        began = timeit.default_timer()
        found = sums(*given)
        seconds.append(timeit.default_timer() - began)
        return found

    with mock.patch.object(ClassPasses, "sums", timed):
        scope_mpi.train(X, y, C=10)
    return min(seconds[1:])  # the first model has no coefficients to multiply


def rate() -> None:
    """A gradient against its two matrix products alone, by NumPy on both cores."""
    rows = []
    for name in ("senses", "senses-500"):
        X, y = problems.load(name)
        coef = np.ones((X.shape[1], y.max() + 1), "f4")
        scores = X @ coef

        def products(X: np.ndarray = X, coef: np.ndarray = coef, out: np.ndarray = scores) -> None:
            X.T @ np.matmul(X, coef, out=out)

        plain, own = min(timeit.repeat(products, number=1, repeat=15)), _gradient_seconds(X, y)
        work = 4 * X.size * coef.shape[1] / 1e9
        rows.append([name, f"{work / plain:.0f}", f"{work / own:.0f}", f"{plain / own:.0%}"])
    results.print_table(["Problem", "sgemm, GFLOPS", "Our gradient", "Share"], rows)


def _peak_run(name: str) -> None:
    case = BY_NAME[name]
    run = ours.train(problems.path(case.data), case.options)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6
    print(len(run.coef), run.end["status"], run.end["rounds"], f"{run.seconds:.1f}", f"{peak:.2f}")


def most() -> None:
    """Each in a process of its own, whose child's peak is then the command's."""
    rows = []
    for name in (case.name for case in chosen([BY_NAME["glosses-500"], *UNRACED])):
        command = [sys.executable, "-m", "benchmarks.classes", name]
        rows.append([name, *subprocess.check_output(command, text=True).split()])
    results.print_table(["Problem", "Classes", "Status", "Rounds", "Seconds", "Peak, GB"], rows)


if __name__ == "__main__":
    _peak_run(sys.argv[1])
