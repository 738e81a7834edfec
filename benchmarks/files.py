"""What checksums cost, what is fetched from an object store, and a CSV file of many columns."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pandas as pd

from benchmarks import ours, problems, results, text
from tests.bucket import Bucket, serving

_TRIES = 7
_LAST_UNCHECKED_VERSION = 4
_THROUGH_PANDAS = """
import sys, pandas, scope_mpi
scope_mpi.train(pandas.read_csv(sys.argv[1]), l2=1).save(sys.argv[2])
"""


def _seconds(*words: object) -> float:
    began = time.perf_counter()
    subprocess.run(list(map(str, words)), check=True)
    return time.perf_counter() - began


def _scope(*words: object) -> list[object]:
    return [sys.executable, "-m", "scope_mpi", *words, "--quiet"]


def _least_seconds(commands: Sequence[Sequence[object]]) -> np.ndarray:
    """They take turns, so that a busy minute slows all of them."""
    return np.min([[_seconds(*words) for words in commands] for _ in range(_TRIES)], axis=0)


def _unchecked_copy(shards: Path) -> Path:
    copy = shutil.copytree(shards, shards.with_name("unchecked"))
    for path in copy.iterdir():
        with h5py.File(path, "r+") as file:
            file.attrs["format_version"] = _LAST_UNCHECKED_VERSION
    return copy


def _checksums(name: str, folder: Path) -> list[str]:
    """One solve with a strong penalty is the shortest run, where checking has its largest share.

    Whole runs vary by more than that share, so it is taken from the reading alone.
    """
    _seconds(*_scope("shard", problems.path(name), "--out", checked := folder / "checked"))
    both = _unchecked_copy(checked), checked
    row = [name, f"{sum(path.stat().st_size for path in checked.iterdir()) / 1e6:.0f}"]
    for mapping in ("never", "always"):
        options = ["--l2", "1e-4", "--memory-map", mapping]
        reads = [[ours.train(x, options).end["read_seconds"] for x in both] for _ in range(_TRIES)]
        added = np.diff(np.min(reads, axis=0))[0]
        (whole,) = _least_seconds([_scope("train", checked, "--out", folder / "m.h5", *options)])
        row.append(f"{1000 * added:.0f} of {1000 * whole:,.0f} ({added / whole:.1%})")
    return row


def _stored_forms(folder: Path) -> dict[str, tuple[str, list[str]]]:
    import deltalake

    table = problems.flights_table().dropna()
    table.to_csv(folder / "flights.csv", index=False)
    table.to_parquet(folder / "flights.parquet", row_group_size=20_000)
    deltalake.write_deltalake(folder / "delta", table, partition_by=["month"])
    shutil.copy(text.libsvm_file("wordnet"), folder / "wordnet.svm")
    _seconds(*_scope("shard", folder / "wordnet.svm", "--out", folder / "shards"))
    late = ["--label", "arr_delay", "--positive-above", "15", "--ignore", "time_hour"]
    return {
        "Shards": ("shards", []),
        "LIBSVM": ("wordnet.svm", []),
        "CSV": ("flights.csv", late),
        "Parquet": ("flights.parquet", late),
        "Delta Lake": ("delta", late),
    }


def _fetched(folder: Path) -> None:
    rows = []
    with serving() as (server, settings), mock.patch.dict(os.environ, settings):
        for form, (name, options) in _stored_forms(folder).items():
            server.bucket = bucket = Bucket()
            files = [x for x in (folder / name, *(folder / name).rglob("*")) if x.is_file()]
            for path in files:
                bucket.put(path.relative_to(folder).as_posix(), path.read_bytes())
            there, here = (
                ours.train(data, [*options, "--l2", "1e-4"], ranks=3).coef
                for data in (bucket.url(name), folder / name)
            )
            size = sum(path.stat().st_size for path in files)
            share = f"{bucket.sent.total() / size:.2f}"
            rows.append([form, f"{size / 1e6:.0f}", share, np.array_equal(there, here)])
    results.print_table(["Input", "MB", "Bytes sent, over its size", "The disk's model"], rows)


def _wide_csv(folder: Path) -> None:
    values = np.random.default_rng(0).normal(size=(300, 20_000)).round(4)
    table = pd.DataFrame(values).add_prefix("x").assign(y=np.arange(300) % 2)
    table.to_csv(path := folder / "wide.csv", index=False)
    own = _scope("train", path, "--out", model := folder / "model.h5", "--l2", 1)
    seconds = _least_seconds([own, [sys.executable, "-c", _THROUGH_PANDAS, path, model]])
    results.print_table(["The command, s", "Through pandas, s"], [[f"{x:.2f}" for x in seconds]])


def run() -> None:
    rows, beside = [], problems.path("wordnet").parent
    for name in ("fashion", "wordnet", "clicks", "dense"):
        with tempfile.TemporaryDirectory(dir=beside) as folder:
            rows.append(_checksums(name, Path(folder)))
    results.print_table(["Shards", "MB", "Read, ms", "Mapped, ms"], rows)
    for measure in (_fetched, _wide_csv):
        with tempfile.TemporaryDirectory(dir=beside) as folder:
            measure(Path(folder))
