"""What a model's columns cost: those that are only declared, and a hundred million in use."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import h5py
import numpy as np

import scope_mpi
from benchmarks import in_turn, ours, problems, results, threads
from scope_mpi.__main__ import main
from scope_mpi._base import memory

_L2, _THREADS, _HUGE_RANKS = threads.PENALTIES["hashed"], 16, 5


def declared() -> None:
    rows = []
    for name in ("hashed", "hashed-28"):
        X, y = problems.load(name)
        cost = in_turn.cost(partial(scope_mpi.train, X, y, l2=_L2, threads=_THREADS))
        with tempfile.TemporaryDirectory() as folder:
            cost.result.save(path := Path(folder, "model.h5"))
            sizes = threads.beyond_rows(name, _L2, _THREADS), path.stat().st_size
        counts = f"{X.shape[1]:,}", f"{len(np.unique(X.indices)):,}"
        times = f"{cost.work:.2f}", f"{cost.path:.3f}"
        rows.append([*counts, *times, *(f"{size / 1e6:.0f}" for size in sizes)])
    header = ["Columns", "In use", "Work, s", "Critical path, s", "MB beyond the rows", "File, MB"]
    results.print_table(header, rows)


def huge() -> None:
    """It takes about 19 GB."""
    data = problems.path("hashed-huge")
    with tempfile.TemporaryDirectory() as folder:
        model, log = Path(folder, "model.h5"), Path(folder, "log.jsonl")
        words = ["train", data, "--l2", _L2, "--out", model, "--log", log, "--quiet"]
        words += ["--steps", "local"]  # the others would need whole vectors on the Master
        command = [*ours.command(_HUGE_RANKS), "-m", __name__, *map(str, words)]
        done = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=1800)
        end = json.loads(log.read_text().splitlines()[-1])
        with h5py.File(model) as file:
            used = len(file["columns"])
        cells = [f"{used:,}", end["status"], end["rounds"], f"{end['solve_seconds']:.0f}"]
        cells.append(f"{model.stat().st_size / 1e9:.2f}")
    peaks = sorted(json.loads(line) for line in done.stdout.splitlines() if line.startswith(b"["))
    cells += [f"{peak / 1e9:.2f}" for _, peak in peaks]
    header = ["Columns in use", "Status", "Rounds", "Seconds", "File, GB"]
    results.print_table([*header, *(f"Rank {rank}, GB" for rank, _ in peaks)], [cells])


if __name__ == "__main__":  # the command, and then this rank's peak memory
    code = main()
    from mpi4py import MPI

    print(json.dumps([MPI.COMM_WORLD.rank, memory.peak()]) + "\n", end="", flush=True)
    sys.exit(code)
