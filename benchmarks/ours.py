"""Running the product as a user does, and reading its log."""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import scope_mpi


def command(ranks: int) -> list[str]:
    beside = Path(sys.executable).with_name("mpiexec")
    launcher = str(beside) if beside.exists() else shutil.which("mpiexec") or "mpiexec"
    return [launcher, "-n", str(ranks), sys.executable]


@dataclass(frozen=True)
class Run:
    rounds: list[dict[str, Any]]
    end: dict[str, Any]
    coef: np.ndarray
    intercept: np.ndarray
    path: Sequence[scope_mpi.Model]

    @property
    def seconds(self) -> float:
        return self.end["solve_seconds"]

    @property
    def round_seconds(self) -> float:
        """The median, which leaves the set-up out."""
        return float(np.median(np.diff([record["seconds"] for record in self.rounds])))


def train(
    data: Path | str,
    options: list[str],
    rounds: int | None = None,
    ranks: int = 0,
    launcher: Sequence[str] = (),
) -> Run:
    """Exactly `rounds` rounds, or else until it stops by itself, certified or not.

    With no `ranks` and no `launcher` it is the plain command, which runs on threads.
    """
    with tempfile.TemporaryDirectory() as folder:
        model, log = Path(folder, "model.h5"), Path(folder, "log.jsonl")
        words = ["train", data, "--out", model, "--log", log, "--quiet", *options]
        words += [] if rounds is None else ["--tol", 0, "--max-rounds", rounds]
        python = command(ranks) if ranks else [*launcher, sys.executable]
        done = subprocess.run([*python, "-m", "scope_mpi", *map(str, words)])
        if rounds is not None or not model.exists():
            done.check_returncode()
        records = [json.loads(line) for line in log.read_text().splitlines()]
        saved = scope_mpi.load_model(model)
        logged = [record for record in records if record["event"] == "round"]
        return Run(logged, records[-1], saved.coef, saved.intercept, saved.path)


def least_rounds(data: Path, options: list[str], goal: float, ranks: int = 0) -> int:
    for limit in (12, 60, 500):
        for record in train(data, options, limit, ranks).rounds:
            if record["objective"] < goal:
                return record["round"]
    raise RuntimeError(f"{data} {options} did not reach {goal}")
