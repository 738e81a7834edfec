"""The cost model of docs/performance.md, against rounds over slow links. It needs root.

Its rates come from generated problems in one process. It then predicts real ones on many hosts.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from benchmarks import network, ours, problems, results
from scope_mpi._base import cores
from scope_mpi._data.memory import budget

_HOP, _SEGMENT = 50e-6, 20e-6  # seconds: a small message's way, and a segment's handling
_PREDICTED = (  # the data, its options, and whether the round sums the block
    ("wordnet", "--l2 1e-5 --steps local", False),
    ("reviews", "--l2 1e-5 --steps local", False),
    ("pixels-raw", "--l2 1e-4", True),
    ("flights", "--l2 1e-4 --steps local", False),
    ("diamonds", "--loss squared --l2 1e-4", True),
)


@dataclass(frozen=True)
class Job:
    rows: int
    values: int
    counts: np.ndarray
    """How many rows a column has."""
    alike: np.ndarray
    """How many columns have each of the `counts`."""
    head: int = 0
    """The columns of the block, in a round that sums it."""
    value_bytes: int = 4

    @classmethod
    def by_zipf(cls, rows: int, values: int, columns: int) -> "Job":
        """A column's rows fall as 1 over its rank."""
        edges = np.unique(np.geomspace(1, columns + 1, 2000).round())
        alike, shares = np.diff(edges), np.diff(np.log(edges)) / np.log(columns + 1)
        return cls(rows, values, np.clip(values * shares / alike, 1, rows), alike)

    @property
    def columns(self) -> int:
        """Those that are in use."""
        return int(self.alike.sum())

    @property
    def is_spread(self) -> bool:
        return budget.may_spread(self.columns, not self.head, False)

    def own(self, parts: int) -> float:
        """The columns of one of so many even parts of the rows."""
        return self.alike @ (1 - (1 - 1 / parts) ** self.counts) if self.is_spread else self.columns

    def shared(self, parts: int) -> float:
        """Those of them that another part has too."""
        return self.own(parts) - self.alike @ (1 / parts) ** self.counts

    @property
    def triangle(self) -> int:
        """Its bytes, in float32."""
        return 2 * self.head**2


@dataclass(frozen=True)
class Cluster:
    workers: int
    """Each has a host, as the Master has."""
    threads: int
    """Of all Workers together."""
    cores: int
    bytes_a_second: float
    request: float
    """The seconds of one that carries next to nothing."""


@dataclass(frozen=True)
class Rates:
    """In seconds."""

    value: float
    threads_column: float
    ranks_column: float
    thread: float
    """The Python of a thread's round, which a rank's threads take turns at."""
    masters_column: float
    """Where it holds the vectors."""
    dense_byte: float
    """In a round that sums the block."""
    product: float
    """For each row and each entry of the block."""
    threads_entry: float
    """Each thread clears, packs and hands on a block of its own."""
    factor: float
    """For the cube of its columns."""


def _network(arrays: list[int], requests: int, cluster: Cluster) -> float:
    levels, seconds = math.ceil(math.log2(cluster.workers + 1)), 0.0
    for size in arrays:
        segment = min(max(size / 16 / levels, 2**14), 2**21, size)
        seconds += (size / segment + 2 * levels) * max(segment / cluster.bytes_a_second, _SEGMENT)
    return seconds + requests * cluster.request


def _trade(size: float, cluster: Cluster) -> float:
    """Each Worker sends so many bytes, a part to each of the others."""
    others = cluster.workers - 1
    return max(size * others / cluster.workers / cluster.bytes_a_second, others * _SEGMENT) + _HOP


def _sparse_sizes(job: Job, workers: int, threads: int, cores: int) -> np.ndarray:
    """What the first four rates are multiplied by."""
    on_ranks = job.is_spread * workers * job.own(workers)
    shared = np.array([job.values, threads * job.own(threads), on_ranks]) / min(threads, cores)
    return np.append(shared, threads / min(workers, cores))


def predict(job: Job, cluster: Cluster, rates: Rates) -> np.ndarray:
    """A round's seconds: the Workers', the Master's and the network's."""
    d, threads = job.columns, cluster.threads
    master = rates.masters_column * d * (not job.is_spread)
    if job.head:
        work = rates.dense_byte * job.value_bytes * job.values
        work += (rates.product * job.rows + rates.threads_entry * threads) * job.head**2
        wire = _network([job.triangle, 8 * d, 8 * d], 5, cluster)
        return np.array(
            [work / min(threads, cluster.cores), master + rates.factor * job.head**3, wire]
        )
    each = rates.value, rates.threads_column, rates.ranks_column, rates.thread
    work = _sparse_sizes(job, cluster.workers, threads, cluster.cores) @ each
    if job.is_spread:
        shared = job.shared(cluster.workers)
        wire = 2 * sum(_trade(size * shared, cluster) for size in (4, 8)) + 6 * cluster.request
    else:
        wire = _network([4 * d, 4 * d, 4 * d, 8 * d], 4, cluster)
    return np.array([work, master, wire])


def _job(name: str, has_block: bool) -> Job:
    X = problems.load(name)[0]
    if has_block:
        columns = np.array([len(X)]), np.array([X.shape[1]])
        return Job(len(X), X.size, *columns, X.shape[1] + 1, X.itemsize)
    counts = X.getnnz(axis=0)
    return Job(X.shape[0], X.nnz, *np.unique(counts[counts > 0], return_counts=True))


def _round(name: str, job: Job, options: str, **how: Any) -> np.ndarray:
    """The median of those of the job's kind: the Workers' seconds, the Master's, and all."""
    rounds = ours.train(problems.path(name), options.split(), 5, **how).rounds
    found = [
        (now["compute_seconds"], now["master_seconds"], now["seconds"] - before["seconds"])
        for before, now in itertools.pairwise(rounds)
        if (job.triangle < now["bytes"] < 2 * job.triangle if job.head else now["step"] == "local")
    ]
    return np.median(found, axis=0)


def _best(name: str, job: Job, options: str, **how: Any) -> np.ndarray:
    return np.min([_round(name, job, options, **how) for _ in range(2)], axis=0)


def _rates() -> Rates:
    busy = cores.usable()  # cores are slower when all work
    tiny = _job("hashed-tiny", False)  # its threads have next to nothing to do
    few, many = (_best("hashed-tiny", tiny, f"--steps local --l2 1 --threads {n}") for n in (2, 34))
    thread, sizes, seconds = (many[2] - few[2]) / 32, [], []
    for name in ("clicks-tenth", "clicks", "hashed"):
        job = _job(name, False)
        for threads in (busy, 8 * busy, 32 * busy):
            sizes.append(_sparse_sizes(job, 1, threads, busy))
            seconds.append(_best(name, job, f"--l2 1e-6 --steps local --threads {threads}")[2])
    shares = sizes / np.array(seconds)[:, None]
    sparse = nnls(shares[:, :-1], 1 - thread * shares[:, -1])[0]
    name = "clicks-tenth"  # rows on disk leave the vectors with the Master, on every column
    master = _best(name, _job(name, False), "--l2 1e-6 --memory-map always")[1]
    master /= problems.load(name)[0].shape[1]
    narrow, wide = _job("dense-narrow", True), _job("dense-tenth", True)
    runs = ("dense-narrow", narrow, busy), *(("dense-tenth", wide, n * busy) for n in (1, 4))
    blocks = np.array(
        [_best(x, job, f"--loss squared --l2 1e-9 --threads {n}") for x, job, n in runs]
    )
    sizes = [[x.value_bytes * x.values, x.rows * x.head**2, n * x.head**2] for _, x, n in runs]
    dense = np.linalg.solve(sizes, blocks[:, 0] * busy)
    return Rates(*sparse, thread, master, *dense, blocks[1, 1] / wide.head**3)


def _request(launcher: list[str]) -> float:
    rounds = ours.train(
        problems.path("dense-tiny"), ["--l2", "1e-4"], 10, launcher=launcher
    ).rounds[1:]
    return float(np.median([record["comm_seconds"] / record["requests"] for record in rounds]))


def _against_links(rates: Rates) -> None:
    rows = []
    for name, options, has_block in _PREDICTED:
        job = _job(name, has_block)
        for workers, threads, rate in ((4, 2, 100), (16, 1, 100)):
            with network.hosts(workers + 1, f"{rate}mbit") as hosts:
                launcher = hosts.launcher(ours.command(1)[0], [1] * (workers + 1))
                found = _best(name, job, f"{options} --threads {threads}", launcher=launcher)[2]
                request = _request(launcher)
            cluster = Cluster(workers, workers * threads, cores.usable(), rate * 1e6 / 8, request)
            expected = predict(job, cluster, rates).sum()
            times = f"{1e3 * expected:,.0f}", f"{1e3 * found:,.0f}", f"{expected / found - 1:+.0%}"
            rows.append([name, f"{workers} × {threads}", rate, f"{1e3 * request:.1f}", *times])
    header = [
        "Data",
        "Workers × threads",
        "Mbit/s",
        "A request, ms",
        "Predicted",
        "Measured",
        "Error",
    ]
    results.print_table(header, rows)


def _at_scale(rates: Rates) -> None:
    rows, jobs = (
        [],
        {
            "KDD12": Job.by_zipf(73_209_277, 12 * 73_209_277, 1_427_495),
            "A billion columns": Job.by_zipf(4 * 10**9, 26 * 4 * 10**9, 10**9),
        },
    )
    clusters = (16, 1, 10), (16, 32, 10), (16, 32, 100), (128, 32, 100)
    for (name, job), (workers, threads, rate) in itertools.product(jobs.items(), clusters):
        request, count = 2 * math.log2(workers) * _HOP, workers * threads
        parts = predict(job, Cluster(workers, count, count, rate * 1e9 / 8, request), rates)
        times = (f"{1e3 * seconds:,.0f}" for seconds in (parts[0], parts[2], parts.sum()))
        held = budget.for_own_columns(job.own(workers), threads * job.own(count), 1)
        rows.append([name, f"{workers} × {threads}", rate, *times, f"{held / 1e9:.1f}"])
    titles = ["Workers, ms", "Network", "A round", "A host's GB for its columns"]
    results.print_table(["Data", "Hosts × threads", "Gb/s", *titles], rows)


def run() -> None:
    rates = _rates()
    results.print_table([*vars(rates)], [[f"{1e9 * x:.3g} ns" for x in vars(rates).values()]])
    _against_links(rates)
    _at_scale(rates)
