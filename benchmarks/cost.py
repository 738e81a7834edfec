"""The cost model of docs/performance.md, against rounds over slow links. It needs root.

Its rates come from generated problems in one process. It then predicts real ones on many hosts.
"""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from benchmarks import network, ours, problems, results
from scope_mpi._base import cores

_HOP, _SEGMENT = 50e-6, 20e-6  # seconds: a small message's way, and a segment's handling
_PREDICTED = (  # the data, its options, and whether the round sums the block
    ("wordnet", "--l2 1e-5", False),
    ("pixels-raw", "--l2 1e-4", True),
    ("flights", "--l2 1e-4", False),
    ("diamonds", "--loss squared --l2 1e-4", True),
)


@dataclass(frozen=True)
class Job:
    rows: int
    values: int
    columns: int
    """Those that are in use."""
    head: int = 0
    """The columns of the block, in a round that sums it."""
    value_bytes: int = 4

    @property
    def triangle(self) -> int:
        """Its bytes, in float32."""
        return 2 * self.head**2


@dataclass(frozen=True)
class Cluster:
    hosts: int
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
    masters_column: float
    dense_byte: float
    """In a round that sums the block."""
    product: float
    """For each row and each entry of the block."""
    threads_entry: float
    """Each thread clears, packs and hands on a block of its own."""
    factor: float
    """For the cube of its columns."""


def _network(arrays: list[int], requests: int, cluster: Cluster) -> float:
    levels, seconds = math.ceil(math.log2(cluster.hosts)), 0.0
    for size in arrays:
        segment = min(max(size / 16 / levels, 2**14), 2**21, size)
        seconds += (size / segment + 2 * levels) * max(segment / cluster.bytes_a_second, _SEGMENT)
    return seconds + requests * cluster.request


def predict(job: Job, cluster: Cluster, rates: Rates) -> np.ndarray:
    """A round's seconds: the Workers', the Master's and the network's."""
    d = job.columns
    work, master = rates.threads_column * d * cluster.threads, rates.masters_column * d
    if job.head:
        work += rates.dense_byte * job.value_bytes * job.values
        work += (rates.product * job.rows + rates.threads_entry * cluster.threads) * job.head**2
        master += rates.factor * job.head**3
        wire = _network([job.triangle, 8 * d, 8 * d], 5, cluster)
    else:
        work += rates.value * job.values
        wire = _network([4 * d, 4 * d, 4 * d, 8 * d], 4, cluster)
    return np.array([work / min(cluster.threads, cluster.cores), master, wire])


def _job(name: str, has_block: bool) -> Job:
    X = problems.load(name)[0]
    if has_block:
        return Job(len(X), X.size, X.shape[1], X.shape[1] + 1, X.itemsize)
    return Job(X.shape[0], X.nnz, int(np.count_nonzero(X.getnnz(axis=0))))


def _round(name: str, job: Job, options: str, **how: Any) -> np.ndarray:
    """The median of those of the job's kind: the Workers' seconds, the Master's, and all."""
    rounds = ours.train(problems.path(name), options.split(), 5, **how).rounds
    least, most = (job.triangle, 2 * job.triangle) if job.head else (0, 26 * job.columns)
    found = [
        (now["compute_seconds"], now["master_seconds"], now["seconds"] - before["seconds"])
        for before, now in itertools.pairwise(rounds)
        if least < now["bytes"] < most
    ]
    return np.median(found, axis=0)


def _best(name: str, job: Job, options: str, **how: Any) -> np.ndarray:
    return np.min([_round(name, job, options, **how) for _ in range(3)], axis=0)


def _rates() -> Rates:
    sparse, busy = _job("clicks-tenth", False), cores.usable()  # cores are slower when all work
    few, many = (_best("clicks-tenth", sparse, f"--l2 1e-6 --threads {n * busy}") for n in (1, 4))
    column = (many[0] - few[0]) / 3 / sparse.columns
    value = (few[0] - column * sparse.columns) * busy / sparse.values
    narrow, wide = _job("dense-narrow", True), _job("dense-tenth", True)
    runs = ("dense-narrow", narrow, busy), *(("dense-tenth", wide, n * busy) for n in (1, 4))
    blocks = np.array(
        [_best(x, job, f"--loss squared --l2 1e-9 --threads {n}") for x, job, n in runs]
    )
    sizes = [[x.value_bytes * x.values, x.rows * x.head**2, n * x.head**2] for _, x, n in runs]
    dense = np.linalg.solve(sizes, blocks[:, 0] * busy)
    return Rates(value, column, few[1] / sparse.columns, *dense, blocks[1, 1] / wide.head**3)


def _request(launcher: list[str]) -> float:
    rounds = ours.train(
        problems.path("dense-tiny"), ["--l2", "1e-4"], 10, launcher=launcher
    ).rounds[1:]
    return float(np.median([record["comm_seconds"] / record["requests"] for record in rounds]))


def _against_links(rates: Rates) -> None:
    rows = []
    for name, options, has_block in _PREDICTED:
        job = _job(name, has_block)
        for workers, threads, rate in ((4, 2, 25), (4, 2, 100), (16, 1, 25), (16, 1, 100)):
            with network.hosts(workers + 1, f"{rate}mbit") as hosts:
                launcher = hosts.launcher(ours.command(1)[0], [1] * (workers + 1))
                found = _best(name, job, f"{options} --threads {threads}", launcher=launcher)[2]
                request = _request(launcher)
            cluster = Cluster(
                workers + 1, workers * threads, cores.usable(), rate * 1e6 / 8, request
            )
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
    rows, job = [], Job(73_209_277, 12 * 73_209_277, 1_427_495)
    for workers, threads, rate in ((16, 1, 10), (16, 32, 10), (16, 32, 100), (128, 32, 100)):
        request, count = 2 * math.log2(workers) * _HOP, workers * threads
        cluster = Cluster(workers + 1, count, count, rate * 1e9 / 8, request)
        parts = predict(job, cluster, rates)
        block = predict(replace(job, rows=0, head=2048), cluster, rates)[1:].sum()
        times = (f"{1e3 * seconds:,.0f}" for seconds in (*parts, parts.sum(), block))
        rows.append([f"{workers} × {threads}", rate, *times])
    titles = ["Workers, ms", "Master", "Network", "A round", "Master and network, with a block"]
    results.print_table(["Hosts × threads", "Gb/s", *titles], rows)


def run() -> None:
    rates = _rates()
    results.print_table([*vars(rates)], [[f"{1e9 * x:.3g} ns" for x in vars(rates).values()]])
    _against_links(rates)
    _at_scale(rates)
