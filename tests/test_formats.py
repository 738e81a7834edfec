"""The same rows, in every format that can be read."""

import bz2
import gzip
import lzma
import zipfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse as sp

import scope_mpi
from scope_mpi import InputError
from scope_mpi._data.read.text import chunks
from tests.reference import Objective
from tests.support import generate, load, long, refused, scope, write, write_hdf5, write_libsvm

SPARSE, Y = generate(rows=400, columns=12, density=0.4)
SPARSE.data = np.round(SPARSE.data * 1024) / 1024  # exact in float32, and in text
X = SPARSE.toarray()
FRAME = pd.DataFrame(X).add_prefix("x").assign(label=Y)


def packed(suffix, pack, name="libsvm"):
    def make():
        plain = Path(FORMATS[name]())
        Path(f"{plain}.{suffix}").write_bytes(pack(plain.read_bytes()))
        return f"{plain}.{suffix}"

    return make


def saved(name, save):
    return lambda: (save(name), name)[1]


def zipped(name):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rows.csv", FRAME.to_csv(index=False))


def as_spark_writes(name):
    Path(name).mkdir()
    for marker in ("_SUCCESS", ".part-00000.parquet.crc"):
        Path(name, marker).write_bytes(b"crc")
    rows = [
        {"type": 0, "size": 12, "indices": np.flatnonzero(x), "values": x[x != 0]}
        if i % 3
        else {"type": 1, "size": None, "indices": None, "values": x}
        for i, x in enumerate(X)
    ]
    table = pa.table({"id": np.arange(400), "features": rows, "label": 1.0 * Y})
    for k, (start, count) in enumerate([(0, 150), (150, 0), (150, 250)]):
        pq.write_table(table.slice(start, count), f"{name}/part-0000{k}.parquet", row_group_size=70)


def h5ad(matrix):
    obs = pd.DataFrame({"label": Y, "batch": pd.Categorical(["a"] * 400)}, map(str, range(400)))
    return saved("in.h5ad", lambda name: anndata.AnnData(matrix, obs).write_h5ad(name))


CSR = {"data": SPARSE.data, "indices": SPARSE.indices, "indptr": SPARSE.indptr, "shape": X.shape}
FORMATS = {
    "libsvm": lambda: write_libsvm("in.svm", X, Y),
    "gzip": packed("gz", gzip.compress),
    "joined gzip": packed("gz", lambda data: gzip.compress(data[:999]) + gzip.compress(data[999:])),
    "bzip2": packed("bz2", bz2.compress),
    "xz": packed("xz", lzma.compress),
    "zstd": packed("zst", lambda data: pa.compress(data, "zstd", asbytes=True)),
    "csv": saved("in.csv", lambda name: FRAME.to_csv(name, index=False)),
    "tsv with row numbers": saved("in.tsv", lambda name: FRAME.to_csv(name, sep="\t")),
    "gzip csv": packed("gz", gzip.compress, "csv"),
    "zip csv": saved("in.zip", zipped),
    "parquet": saved("in.parquet", lambda name: FRAME.to_parquet(name, row_group_size=90)),
    "parquet lists": saved(
        "in.parquet", lambda name: pq.write_table(pa.table({"v": X.tolist(), "y": Y}), name)
    ),
    "spark": saved("folder", as_spark_writes),
    "h5ad": h5ad(X),
    "h5ad csr": h5ad(SPARSE),
    "h5ad csc": h5ad(sp.csc_matrix(SPARSE)),
    "npz": saved("in.npz", lambda name: np.savez(name, X=X, y=Y)),
    "npz by columns": saved("in.npz", lambda name: np.savez(name, X=np.asfortranarray(X), y=Y)),
    "npz deflated": saved("in.npz", lambda name: np.savez_compressed(name, X=X, y=Y)),
    "npz csr": saved("in.npz", lambda name: np.savez_compressed(name, y=Y, **CSR)),
    "hdf5": lambda: write_hdf5("in.h5", SPARSE, Y),
}


@pytest.mark.parametrize("name", FORMATS)
def test_any_number_of_workers_reads_each_row_once(name, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK", 3000)
    path = FORMATS[name]()
    for workers in (1, 3, 11):
        rows, labels, _ = load([path], workers)
        assert np.array_equal(rows, X) and np.array_equal(labels, Y)


@pytest.mark.parametrize("ranks", [None, long(4)])
@pytest.mark.parametrize("name", ["xz", "zstd", "csv", "parquet", "spark", "h5ad csr", "npz"])
def test_the_model_is_the_same(name, ranks):
    path = FORMATS[name]()
    if ranks and name in ("csv", "spark"):
        scope("shard", path, "--out", (path := "shards"), ranks=ranks)
    scope("train", path, "--out", "m.h5", "--l2", 1e-4, "--tol", 1e-11, ranks=ranks)
    objective = Objective(X, Y)
    assert objective.of(scope_mpi.load_model("m.h5")) == pytest.approx(objective.optimum(), 1e-10)


@pytest.mark.parametrize("name", ["gzip", "bzip2", "xz", "zstd", "zip csv", "parquet", "npz"])
def test_a_file_that_is_cut_short_is_refused(name):
    path = Path(FORMATS[name]())
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(InputError, match=f"{path} is damaged"):
        load([path], 2)


def test_a_pickle_is_never_loaded():
    np.savez("in.npz", X=SPARSE, y=Y)
    assert "pickle" in refused("train", "in.npz", "--out", "m.h5")


def test_a_bad_line_of_a_packed_file_is_named(monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK", 100)
    Path("in.bz2").write_bytes(bz2.compress(b"1 1:1\n" * 500 + b"0 1:x\n"))
    with pytest.raises(InputError, match=r"in\.bz2, line 501: "):
        load(["in.bz2"], 3)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_many_small_tables_are_read_as_few(suffix):
    """Their folders' values and their own rows' numbers stay with them."""
    for k in range(40):
        Path(f"in/day={k}").mkdir(parents=True)
        part = FRAME[10 * k : 10 * k + 10 * (k != 7)]
        getattr(part.assign(x3=np.nan) if k == 33 else part, f"to_{suffix}")(
            f"in/day={k}/a.{suffix}"
        )
    kept = ~np.isin(np.arange(400) // 10, [7, 33])
    for workers in (1, 3):
        rows, labels, data = load(["in"], workers, missing="skip")
        assert np.array_equal(rows, np.c_[X, np.arange(400) // 10][kept])
        assert np.array_equal(labels, Y[kept])
        assert f"day=33/a.{suffix}, {'line 2' if suffix == 'csv' else 'row 0'}" in data.warnings[0]


def test_an_open_quote_does_not_reach_into_the_next_file():
    paths = [
        write(f"{k}.csv", "y,c / 0,a / 1," + {5: '"b', 6: 'c"'}.get(k, "d")) for k in range(40)
    ]
    with pytest.raises(InputError, match=r"5\.csv, line 3: a quote opens"):
        load(paths)


def test_partition_folders_are_columns():
    FRAME.to_parquet("folder", partition_cols=["label"])
    rows, labels, _ = load(["folder"], 3)
    assert np.array_equal(rows, X[np.argsort(Y, kind="stable")]) and list(labels) == sorted(Y)
