"""Rows that stay on disk: what a round reads, and a Worker with more than 2³¹ non-zeros. Linux."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import h5py
import numpy as np
import scipy.sparse as sp

import scope_mpi
from benchmarks import ours, problems, results
from scope_mpi._comm.local import LocalTeam
from scope_mpi._data.load import loader
from scope_mpi._data.memory import pages
from scope_mpi._data.options import ReadOptions
from scope_mpi._options.settings import Settings
from scope_mpi._run import training
from scope_mpi._run.progress import Progress


class _Counter(Progress):
    """At each round: the requests and the bytes that the file's block device has served."""

    def __init__(self, path: Path) -> None:
        super().__init__(print)
        device = path.stat().st_dev
        self._statistics = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
        self.readings: list[tuple[int, int]] = []

    def emit(self, event: str, **fields: Any) -> None:
        if event == "round":
            requests, _, sectors = map(int, self._statistics.read_text().split()[:3])
            self.readings.append((requests, 512 * sectors))


def _evicted_run(path: Path, settings: Settings, memory_map: str) -> tuple[int, np.ndarray]:
    sweep, counter, team = pages.sweep, _Counter(path), LocalTeam()

    def evicting(pieces: Any) -> Iterator[Any]:
        yield from sweep(pieces)
        with open(path, "rb") as file:
            os.fsync(file.fileno())
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    with mock.patch.object(pages, "sweep", evicting):
        data = loader.from_files(team, [str(path)], ReadOptions(memory_map=memory_map))
        model = training.fit(team, data, settings, counter).model
    return model.rounds, np.diff(counter.readings, axis=0)


def reads() -> None:
    """The file's pages are evicted after every pass."""
    rows = []
    for name, l2 in (("dense", 1e-4), ("flights", 1e-5), ("clicks", 1e-6)):
        path, settings = problems.path(name), Settings(l2=l2, tol=1e-9)
        rounds, served = _evicted_run(path, settings, "always")
        requests, size = served.sum(axis=0)
        most = f"{served[:, 1].max() / path.stat().st_size:.2f}"
        held = _evicted_run(path, settings, "never")[0]
        rows.append([name, most, f"{size / requests / 1024:.0f}", rounds, held])
    header = ["Data", "Most reads of the file in a round", "KiB a request", "Rounds", "In memory"]
    results.print_table(header, rows)


def beyond_32_bits() -> None:
    """One block of rows, many times over, so that the optimum is that of the block."""
    random, rows, length, width = np.random.default_rng(0), 20_000, 500, 50_000
    indices = np.arange(length) * (width // length) + random.integers(100, size=(rows, length))
    values = random.standard_normal(rows * length, np.float32) / np.float32(length**0.5)
    X = sp.csr_matrix((values, indices.ravel(), np.arange(rows + 1) * length), (rows, width))
    y, copies = (X @ random.standard_normal(width) > random.logistic(size=rows)) * 1, 216
    with tempfile.TemporaryDirectory(dir=problems.path("fashion").parent) as folder:
        with h5py.File(Path(folder, "large.h5"), "w") as file:
            group, file["y"] = file.create_group("X"), np.tile(y, copies)
            group.attrs["shape"] = rows * copies, width
            group["indptr"] = np.arange(rows * copies + 1) * length
            for name, part in (("data", X.data), ("indices", X.indices)):
                stored = group.create_dataset(name, (copies * X.nnz,), part.dtype)
                for k in range(copies):
                    stored[k * X.nnz : (k + 1) * X.nnz] = part
        run = ours.train(
            Path(folder, "large.h5"), ["--l2", "1e-4", "--memory-map", "always"], 4, ranks=2
        )
    above = run.end["objective"] - scope_mpi.train(X, y, l2=1e-4, tol=1e-13).objective
    found = [f"{copies * X.nnz:,}", f"{run.round_seconds:.1f}", f"{run.end['gap']:.0e}"]
    found += [f"{above:.0e}", f"{run.end['peak_memory_bytes'] / 1e6:.0f}"]
    header = ["Non-zeros", "A round, s", "Gap after 4", "Above the optimum", "Peak memory, MB"]
    results.print_table(header, [found])
