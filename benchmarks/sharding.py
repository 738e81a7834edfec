"""How the time and the memory of `shard` go with the size of its input."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from benchmarks import ours, problems, results, text

# The largest resident size of any process below this one, in KiB.
_METER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def _inputs(folder: Path, copies: int) -> dict[str, tuple[Path, list[str]]]:
    X, y = problems.load("clicks-tenth")
    fields = X.indices.reshape(len(y), -1).T
    words = {f"field{k}": np.char.mod("v%x", field) for k, field in enumerate(fields)}
    table = pa.concat_tables([pa.table({"label": y, **words})] * copies)
    svm, csv, parquet = (folder / f"rows.{suffix}" for suffix in ("svm", "csv", "parquet"))
    svm.write_bytes(text.libsvm_file("clicks-tenth").read_bytes() * copies)
    subprocess.run(["gzip", "-1kf", svm], check=True)
    pyarrow.csv.write_csv(table, csv)
    pyarrow.parquet.write_table(table, parquet, row_group_size=len(y))
    return {
        "LIBSVM": (svm, []),
        "LIBSVM, gzip": (Path(f"{svm}.gz"), []),
        "CSV, one-hot": (csv, []),
        "Parquet, hashed": (parquet, ["--hash-bits", "22"]),
    }


def _shard(path: Path, options: list[str]) -> tuple[int, float, float]:
    words = ["-m", "scope_mpi", "shard", path, "--out", path.with_name("out"), "--quiet", *options]
    began = time.perf_counter()
    peak = subprocess.check_output([sys.executable, "-c", _METER, *ours.command(3), *words])
    return path.stat().st_size, time.perf_counter() - began, 1024 * int(peak)


def run() -> None:
    with tempfile.TemporaryDirectory(dir=problems.path("clicks-tenth").parent) as folder:
        small, large = (
            {name: _shard(*job) for name, job in _inputs(Path(folder), copies).items()}
            for copies in (2, 20)
        )
    rows = []
    for name, (size, seconds, peak) in large.items():
        _, first_seconds, first_peak = small[name]
        times = f"{first_seconds:.1f}, {seconds:.1f}", f"{seconds / first_seconds:.1f}×"
        peaks = f"{first_peak / 1e6:.0f}, {peak / 1e6:.0f}", f"{peak / first_peak:.2f}×"
        rows.append([name, f"{size / 1e6:.0f}", *times, *peaks])
    results.print_table(["Input", "Larger, MB", "Seconds", "Ratio", "Peak, MB", "Ratio"], rows)
