"""The whole command, from a LIBSVM file to a model."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file

from benchmarks import ours, peers, problems, reference, results
from benchmarks.cases import BY_NAME, Case, chosen

_SKLEARN = """
import sys
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression
path, solver, cost, iterations = sys.argv[1:]
X, y = load_svmlight_file(path)
X = X.toarray() if 3 * X.nnz > X.shape[0] * X.shape[1] else X
settings = {"C": float(cost), "solver": solver, "max_iter": int(iterations), "tol": 0}
LogisticRegression(fit_intercept=False, **settings).fit(X, y)
"""


def libsvm_file(name: str) -> Path:
    """The data set as scikit-learn writes it."""
    path = problems.FOLDER / f"{name}.svm"
    if not path.exists():
        X, y = problems.load(name)
        dump_svmlight_file(sp.csr_matrix(X), y, str(path.with_suffix(".partial")), zero_based=False)
        path.with_suffix(".partial").replace(path)
    return path


def _timed(action: Callable[[], object]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def _peer_commands(case: Case, path: Path, folder: str) -> dict[str, list[object]]:
    """Each with the least effort, on a coarse ladder, that reaches the gap."""
    X, y = problems.load(case.data)
    goal, cost = case.goal(reference.of_case(case)), 1 / (len(y) * case.l2)

    def least(peer: str, efforts: tuple[float, ...]) -> float:
        fit = peers.PEERS[peer].prepare(case, X, y)
        return next(effort for effort in efforts if case.objective(X, y, fit(effort)) < goal)

    commands: dict[str, list[object]] = {}
    for solver, peer, first in ((0, "LIBLINEAR primal", 9), (7, "LIBLINEAR dual", 0)):
        tolerance = least(peer, peers.TOLERANCES[first::2])
        options = ["-q", "-s", solver, "-c", cost, "-e", tolerance]
        commands[f"LIBLINEAR train -s {solver}"] = [
            "liblinear-train",
            *options,
            path,
            f"{folder}/model",
        ]
    iterations = least("scikit-learn newton-cg", peers.ITERATIONS[3:])
    commands["scikit-learn"] = [
        sys.executable,
        "-W",
        "ignore",
        "-c",
        _SKLEARN,
        path,
        "newton-cg",
        cost,
        iterations,
    ]
    return commands


def whole_command() -> None:
    rows = []
    for case in chosen([BY_NAME["fashion-1e-4"], BY_NAME["clicks-1e-4"]]):
        path = libsvm_file(case.data)
        with tempfile.TemporaryDirectory() as folder:
            own = [
                *ours.command(3),
                "-m",
                "scope_mpi",
                "train",
                path,
                "--out",
                f"{folder}/model.h5",
            ]
            commands = {
                "ours": [*own, "--quiet", *case.options],
                **_peer_commands(case, path, folder),
            }
            times = {name: [] for name in commands}
            for _ in range(2):
                for name, words in commands.items():
                    times[name].append(
                        _timed(lambda w=words: subprocess.run(list(map(str, w)), check=True))
                    )
        best = {name: min(seconds) for name, seconds in times.items()}
        seconds, peer = best.pop("ours"), min(best, key=best.__getitem__)
        rows.append(
            [case.name, f"{seconds:.2f}", peer, f"{best[peer]:.1f}", f"{best[peer] / seconds:.1f}×"]
        )
    results.print_table(["Problem", "Ours, s", "Fastest peer", "Its time, s", "Ratio"], rows)
