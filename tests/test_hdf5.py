"""HDF5 as users write it, and shards."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse as sp

from scope_mpi import InputError
from scope_mpi._comm.local import LocalTeam
from scope_mpi._data import arrays
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions
from tests.support import generate, load, refused, scope, write, write_hdf5, write_libsvm


def replace(path, name, change):
    with h5py.File(path, "r+") as file:
        values = change(file[name][()])
        del file[name]
        if values is not None:
            file[name] = values


@pytest.mark.parametrize("index_type", ["int64", "uint64", "uint32", "uint8", ">i4"])
def test_any_integer_type_of_index(index_type):
    X, y = generate(rows=40, density=0.2)
    write_hdf5("in.h5", X, y.astype(np.float32))
    for name in ("X/indices", "X/indptr"):
        replace("in.h5", name, lambda values: values.astype(index_type))
    found, labels, _ = load(["in.h5"], 3)
    np.testing.assert_array_equal(found, X.toarray())
    np.testing.assert_array_equal(labels, y)


@pytest.mark.parametrize("dtype", ["float16", ">f8", "uint8", "int64", "bool"])
def test_any_real_type_of_value_also_compressed(dtype, monkeypatch):
    monkeypatch.setattr(arrays, "BATCH_VALUES", 50)
    X = np.random.default_rng(0).integers(0, 200, (30, 7)).astype(dtype)
    with h5py.File("in.h5", "w") as file:
        file.create_dataset("X", data=X, compression="gzip")
        file["y"] = np.array(["a", "é"] * 15, h5py.string_dtype())
    found, labels, _ = load(["in.h5"], 2)
    np.testing.assert_array_equal(found, X)
    assert labels.tolist() == ["a", "é"] * 15


def test_h5sparse_attributes_with_unsorted_and_repeated_indices():
    X = sp.csr_matrix(([1.0, 2.0, 4.0, 8.0], [2, 0, 2, 1], [0, 3, 3, 4]), (3, 3))
    with h5py.File(write_hdf5("in.h5", X, [0, 1, 0]), "r+") as file:
        file["X"].attrs.update(h5sparse_format="csr", h5sparse_shape=file["X"].attrs.pop("shape"))
    assert load(["in.h5"])[0].tolist() == [[2, 0, 5], [0, 0, 0], [0, 8, 0]]


def put(position, value):
    def change(values):
        values = values.astype(type(value))
        values[position] = value
        return values

    return change


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("X/indices", put(-1, 20), "row 99: the column index 20 is outside the width"),
        ("X/indices", put(0, -1), "outside the width"),
        ("X/indices", put(0, 2**32), "outside the width"),
        ("X/indices", lambda v: v * 1.0, "must be integers"),
        ("X/indptr", put(50, 1), "indptr falls"),
        ("X/indptr", put(50, -5), "indptr"),
        ("X/indptr", put(50, 10**12), "indptr"),
        ("X/indptr", lambda v: v[:-1], "indptr has 100 entries"),
        ("X/indptr", lambda v: v + 1, "indptr runs from 1"),
        ("X/data", lambda v: v[:-1], "indptr runs"),
        ("X/data", lambda v: None, "no dataset /X/data"),
        ("X/data", put(-1, np.nan), "row 99: column .* is nan"),
        ("X/data", lambda v: v * 1j, "real numbers"),
        ("y", lambda v: v[:-1], "y has the shape"),
        ("y", lambda v: None, "no dataset y"),
        ("y", put(7, np.inf), "row 7: the label is inf"),
        ("weight", put(7, -1.0), "row 7: the weight is -1"),
        ("offset", put(7, np.nan), "row 7: the offset is nan"),
    ],
)
@pytest.mark.parametrize("workers", [1, 7])
def test_a_malformed_file_is_refused(name, change, cause, workers):
    write_hdf5("in.h5", *generate(rows=100, density=0.3), weight=np.ones(100), offset=np.ones(100))
    replace("in.h5", name, change)
    with pytest.raises(InputError, match=rf"in\.h5.*{cause}"):
        load(["in.h5"], workers)


def test_truncated_and_column_major_files_are_refused():
    X, y = generate(density=0.3)
    os.truncate(write_hdf5("cut.h5", X, y), 9000)
    assert "cut.h5 is damaged" in refused("train", "cut.h5", "--out", "m.h5", ranks=3)
    with h5py.File(write_hdf5("csc.h5", X.tocsc(), y), "r+") as file:
        file["X"].attrs["encoding-type"] = "csc_matrix"
    assert "as CSR" in refused("train", "csc.h5", "--out", "m.h5")


def test_files_of_mixed_layouts_are_read_in_natural_order():
    X, y = generate(rows=30, density=0.2)
    os.mkdir("data")
    write_hdf5("data/day_1.h5", X[:10].toarray(), y[:10])
    write_libsvm("data/day_2.svm", X[10:20], y[10:20])
    write_hdf5("data/day_10.h5", X[20:], y[20:])
    Path("data/_SUCCESS").touch()
    for path in ("data", "data/day_*"):
        np.testing.assert_array_equal(load([path], 4, dtype="float64")[0], X.toarray())


def test_runs_are_balanced_by_work():
    lengths = np.r_[np.full(100, 96), np.full(2000, 1)]  # equal work in the two parts
    X = sp.csr_matrix(np.arange(1000) < lengths[:, None], dtype=np.float32)
    team = LocalTeam([None] * 2)
    data = loader.from_files(team, [write_hdf5("in.h5", X, lengths)], ReadOptions())
    assert [len(context.objects[data.shares.number].rows) for context in team._contexts] == [
        100,
        2000,
    ]


@pytest.mark.parametrize(("ranks", "shards"), [(None, 3), (4, 2), (3, 70)])
def test_shards_hold_the_rows_in_order(ranks, shards):
    X, y = generate(rows=60, density=0.2)
    X, y = X.astype(np.float32), np.array(["no", "sí"])[y]
    scope(
        "shard",
        write_libsvm("in.svm", X, y, base=0),
        "--out",
        "out",
        "--shards",
        shards,
        ranks=ranks,
    )
    assert sorted(os.listdir("out")) == [f"part-{k:05d}.h5" for k in range(shards)]
    parts, ids = [], set()
    for index in range(shards):
        with h5py.File(f"out/part-{index:05d}.h5") as file:
            csr, marks = file["X"], dict(file.attrs)
            parts.append(
                sp.csr_matrix((csr["data"], csr["indices"], csr["indptr"]), csr.attrs["shape"])
            )
            assert csr["data"].chunks is None and csr.attrs["encoding-type"] == "csr_matrix"
        assert [
            marks[k] for k in ("format_version", "shard_index", "shard_count", "index_base")
        ] == [8, index, shards, 0]
        ids.add(marks["dataset_id"])
    assert len(ids) == 1 and (sp.vstack(parts) != X).nnz == 0
    np.testing.assert_array_equal(load(["out"], 5)[1], y)


def test_shards_keep_dense_rows_weights_and_offsets():
    X, y = generate(loss="squared")
    columns = {"weight": np.arange(300) / 7, "offset": np.arange(300) / 3}
    scope("shard", write_hdf5("in.h5", X, y, **columns), "--out", "out")
    with h5py.File("out/part-00000.h5") as file:
        for name, values in (columns | {"X": X, "y": y}).items():
            np.testing.assert_array_equal(file[name], values)


def test_a_missing_or_foreign_shard_is_noticed():
    data = write_libsvm("in.svm", *generate())
    for out in ("a", "b"):
        scope("shard", data, "--out", out, "--shards", 3)
    assert "only 1 of the 3" in load(["a/part-00001.h5"])[2].warnings[0]
    os.replace("b/part-00002.h5", "a/part-00002.h5")
    with pytest.raises(InputError, match=r"a/part-00002\.h5 is from another data set"):
        load(["a"])
    with pytest.raises(InputError, match=r"b/part-00002\.h5 is missing"):
        load(["b"])


def test_sharding_again_replaces_shards_and_nothing_else():
    good, bad = write("good.svm", "1 1:1 / 0 2:1"), write("bad.svm", "1 1:x")
    refused("shard", bad, "--out", "out")
    assert not os.path.exists("out")
    scope("shard", good, "--out", "out", "--shards", 3)
    refused("shard", bad, "--out", "out")
    assert len(load(["out"])[1]) == 2
    scope("shard", good, "--out", "out", "--shards", 1)
    assert os.listdir("out") == ["part-00000.h5"]
    assert "holds the input" in refused("shard", "out", "--out", "out")
    write("out/notes.txt", "mine")
    assert "notes.txt" in refused("shard", good, "--out", "out")
