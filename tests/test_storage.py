"""Inputs whose rows are not where they seem to be."""

import os
import resource
import sys
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import scope_mpi
from scope_mpi._data.read.text import chunks
from tests.support import generate, load, need, read_log, refused, scope, write, write_hdf5

TRAIN = "--out", "m.h5"


def days(first, count=6):
    x = np.arange(first, first + count, dtype=float)
    return pd.DataFrame({"x": x, "day": ["a b%", "c=d"] * (count // 2), "y": x % 3 > 0})


def xs(*paths):
    return sorted(load(paths)[0][:, 0].tolist())


@pytest.fixture
def deltalake():
    try:
        import deltalake
    except ImportError:
        need(False, "deltalake, from the extra delta")
    return deltalake


@pytest.mark.long
@pytest.mark.parametrize("partitions", [None, ["day"]])
def test_a_delta_table_gives_its_live_rows(deltalake, partitions):
    for first, mode in ((0, "error"), (10, "overwrite"), (20, "append")):
        deltalake.write_deltalake("lake/t", days(first), mode=mode, partition_by=partitions)
    deltalake.DeltaTable("lake/t").delete("x = 21")
    live = pd.concat([days(10), days(20)]).query("x != 21")
    os.symlink("lake/t", "link")
    pattern = "lake/t/*/*.parquet" if partitions else "lake/t/*.parquet"
    for path in ("lake/t", "lake", "link/", pattern, "lake/t/[!_]*", "lake/t/*"):
        assert xs(path) == sorted(live.x)
    scope("train", "lake/t", *TRAIN, ranks=3)
    assert scope_mpi.load_model("m.h5").feature_names == ["x", "day=a b%", "day=c=d"]
    assert "live files of its Delta" in refused("train", *Path().glob(pattern), *TRAIN)
    os.mkdir("links")
    for k, path in enumerate(Path().glob(pattern)):
        os.symlink(path.absolute(), f"links/{k}")
    assert "live files of its Delta" in refused("train", "links", *TRAIN)
    if partitions:
        assert xs("lake/t/*/*") == sorted(live.x)
        assert xs(next(Path("lake/t").glob("day=a*"))) == sorted(live.x[live.day == "a b%"])


@pytest.mark.long
def test_a_delta_table_may_have_a_space_in_its_path(deltalake):
    deltalake.write_deltalake("t", days(0), partition_by=["day"])
    os.renames("t", "my lake/first table")
    assert xs("my lake/first table") == list(range(6))


@pytest.mark.long
def test_what_a_delta_tables_files_do_not_tell_is_refused(deltalake):
    allowed = {"delta.enableDeletionVectors": "true"}
    deltalake.write_deltalake("t", days(0), configuration=allowed)
    assert xs("t") == list(range(6))
    (log,) = Path("t/_delta_log").glob("*.json")
    plain = log.read_text()
    # The example of Delta's protocol: rows 3, 4, 7, 11, 18 and 29, in the log itself.
    marks = "^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L"
    vector = f'"storageType":"i","pathOrInlineDv":"{marks}","sizeInBytes":44,"cardinality":6'
    marked = plain.replace('"add":{', f'"add":{{"deletionVector":{{{vector}}},')
    log.write_text(marked.replace('numRecords\\":6', 'numRecords\\":30'))
    assert "t is a Delta Lake table with deletion vectors" in refused("train", "t", *TRAIN)
    log.write_text(plain[:50])
    assert "Delta Lake table that can't be read" in refused("train", "t", *TRAIN)


@pytest.mark.parametrize(
    ("mark", "named"),
    [
        ("_delta_log/0.json", "Delta Lake table, which needs deltalake"),
        (".hoodie/hoodie.properties", "Apache Hudi table"),
        ("metadata/00001-a.metadata.json", "Apache Iceberg table"),
        ("metadata/v2.gz.metadata.json", "Apache Iceberg table"),
    ],
)
def test_a_table_with_a_log_is_refused_by_name_from_any_side(mark, named, monkeypatch):
    monkeypatch.setitem(sys.modules, "deltalake", None)
    for path in (f"lake/t/{mark}", "lake/t/data/0.parquet"):
        Path(path).parent.mkdir(parents=True)
        days(0).to_parquet(path)
    os.symlink("lake/t/data/0.parquet", "link")
    for path in ("lake", "lake/t", "lake/t/data", "lake/t/data/*", "lake/t/data/0.parquet", "link"):
        assert named in refused("train", path, *TRAIN)


def test_a_projects_own_metadata_makes_no_table_of_it():
    os.mkdir("metadata")
    Path("metadata/2024-survey.metadata.json").write_text("{}")
    days(0).to_parquet("in.parquet")
    assert xs("in.parquet") == list(range(6))


def test_folders_are_hidden_as_spark_hides_them():
    names = "_day=1/a", "_day=2/a", "_temporary/0/a", ".staging=1/a", "_day=2/b._COPYING_"
    for k, name in enumerate(names):
        Path("in", name).parent.mkdir(parents=True, exist_ok=True)
        days(10 * k, 2).drop(columns="day").to_parquet(Path("in", name))
    assert load(["in"])[0].tolist() == [[0, 1], [1, 1], [10, 2], [11, 2]]


@pytest.mark.parametrize("density", [1, 0.3])
def test_a_link_to_another_file_is_mapped_from_that_file(density):
    X, y = generate(density=density)
    os.mkdir("in")
    write_hdf5("in/real.h5", X)
    with h5py.File(write_hdf5("in/a.h5", X * 7, y), "r+") as file:  # others lie at their offset
        file.move("X", "decoy")
        file["X"] = h5py.ExternalLink("real.h5", "X")
    scope("train", "in/a.h5", *TRAIN, "--memory-map", "always", "--log", "log", "--tol", 1e-12)
    assert read_log("log")[0]["memory_mapped"]
    expected = scope_mpi.train(X, y, tol=1e-12).coef
    np.testing.assert_allclose(scope_mpi.load_model("m.h5").coef, expected, atol=1e-5)


@pytest.mark.parametrize("name", ["X", "y", "weight", "offset"])
def test_a_broken_link_is_named(name):
    with h5py.File(write_hdf5("in.h5", *generate()), "r+") as file:
        file.pop(name, None)
        file[name] = h5py.ExternalLink("gone.h5", "values")
    assert f"{name} is a link to values in gone.h5" in refused("train", "in.h5", *TRAIN)


def write_virtual(path, X, y, parts=3):
    layout, step = h5py.VirtualLayout(X.shape, X.dtype), len(X) // parts
    for k in range(parts):
        rows = slice(k * step, (k + 1) * step)
        write_hdf5(Path(path).with_name(f"part{k}.h5"), X[rows])
        source = h5py.VirtualSource(f"part{k}.h5", "X", X[rows].shape)
        layout[rows] = source[:step] if k % 2 else source
    with h5py.File(path, "w") as file:
        file["y"] = y
        file.create_virtual_dataset("X", layout)
    return path


@pytest.mark.parametrize("k", [0, 1])
@pytest.mark.parametrize(
    ("spoil", "named"),
    [
        (os.remove, "is missing"),
        (lambda path: os.truncate(path, 900), "can't be read"),
        (lambda path: h5py.File(path, "w").close(), "lacks X"),
        (lambda path: write_hdf5(path, np.ones((99, 20))), "lacks X, or a part of it"),
    ],
)
def test_a_virtual_dataset_needs_all_its_sources(spoil, named, k):
    X, y = generate()
    os.mkdir("in")
    inner = write_virtual("in/inner.h5", X, y)
    with h5py.File("outer.h5", "w") as file:
        file["y"], layout = y, h5py.VirtualLayout(X.shape, X.dtype)
        layout[:] = h5py.VirtualSource(inner, "X", X.shape)
        file.create_virtual_dataset("X", layout)
    for path in (inner, "outer.h5"):
        assert np.array_equal(load([path], 2, memory_map="always")[0], X)
    spoil(f"in/part{k}.h5")
    for path in (inner, "outer.h5"):
        assert f"part{k}.h5 {named}" in refused("train", path, *TRAIN)


def write_growing(X, writers, numbered):
    """Blocks of 50 rows go to the writers in turn: into one file, or a file for each block."""
    h5s, settings = h5py.h5s, h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    block, blocks = (50, X.shape[1]), X.reshape(-1, 50, X.shape[1])

    def space(start=0, stride=50):
        found = h5s.create_simple(X.shape, (h5s.UNLIMITED, X.shape[1]))
        found.select_hyperslab((start, 0), (h5s.UNLIMITED, 1), (stride, 1), block)
        return found

    for k in range(writers):
        own = blocks[k::writers]
        for number, rows in enumerate(own if numbered else [np.concatenate(own)]):
            write_hdf5(f"{k}%-{number}.h5", rows)
        name, taken = ("%b", h5s.create_simple(block)) if numbered else ("0", space())
        settings.set_virtual(space(50 * k, 50 * writers), f"{k}%%-{name}.h5".encode(), b"X", taken)
    with h5py.File("in.h5", "w") as file:
        h5py.h5d.create(file.id, b"X", h5py.h5t.NATIVE_DOUBLE, space(), dcpl=settings)
        file["y"] = np.arange(len(X)) % 2


@pytest.mark.parametrize(
    ("writers", "numbered", "lost"), [(1, True, 1), (2, True, 1), (2, True, 2), (2, False, 0)]
)
def test_a_virtual_dataset_that_may_grow_needs_all_its_sources(writers, numbered, lost):
    X, path = generate()[0], f"0%-{lost}.h5"
    write_growing(X, writers, numbered)
    assert np.array_equal(load(["in.h5"])[0], X)
    write_hdf5(path, X[:49])
    assert f"{path} lacks X, or a part of it" in refused("train", "in.h5", *TRAIN)
    os.remove(path)
    assert f"{path} is missing" in refused("train", "in.h5", *TRAIN)


def test_a_virtual_dataset_that_grows_with_its_source():
    (X, y), most = generate(), (None, 20)
    with h5py.File("in.h5", "w") as file:
        file["y"], layout = y, h5py.VirtualLayout((1, 20), X.dtype, most)
        source = h5py.VirtualSource(file.create_dataset("source", data=X, maxshape=most))
        layout[: h5py.h5s.UNLIMITED] = source[: h5py.h5s.UNLIMITED]
        file.create_virtual_dataset("X", layout)
    assert np.array_equal(load(["in.h5"])[0], X)


def few_files():
    resource.setrlimit(resource.RLIMIT_NOFILE, (64, 64))


def test_more_sources_than_can_be_open_are_not_read_as_zeros():
    write_virtual("in.h5", *generate(), parts=100)
    assert "Too many open files" in refused("train", "in.h5", *TRAIN, preexec_fn=few_files)


def test_more_mapped_shards_than_can_be_open():
    X, y = generate(density=0.3)
    scope("shard", write_hdf5("in.h5", X, y), "--out", "shards", "--shards", 100)
    given = "--memory-map", "always", "--log", "log", "--tol", 1e-12
    scope("train", "shards", *TRAIN, *given, preexec_fn=few_files)
    assert read_log("log")[0]["memory_mapped"]
    expected = scope_mpi.train(X, y, tol=1e-12).objective
    assert scope_mpi.load_model("m.h5").objective == pytest.approx(expected, rel=1e-11)


def test_raw_storage_that_is_cut_short_is_named():
    X, y = generate()
    X.tofile("raw")
    with h5py.File("in.h5", "w") as file:
        file["y"] = y
        file.create_dataset("X", X.shape, X.dtype, external=[("raw", 0, h5py.h5f.UNLIMITED)])
    assert np.array_equal(load(["in.h5"], memory_map="always")[0], X)
    os.truncate("raw", X.nbytes - 8)
    assert "stored in raw, which is missing or cut short" in refused("train", "in.h5", *TRAIN)


def test_a_missing_filter_is_named_with_its_cure():
    with h5py.File("in.h5", "w") as file:
        file["y"], unknown = [0, 1], {"compression": 40_000, "allow_unknown_filter": True}
        file.create_dataset("X", (2, 1), "f8", **unknown).id.write_direct_chunk((0, 0), b"packed")
    message = refused("train", "in.h5", *TRAIN)
    assert "X needs the HDF5 filter 40000" in message and "pip install hdf5plugin" in message


@pytest.mark.long
def test_the_cure_for_a_missing_filter_works():
    import hdf5plugin

    X, y = generate()
    with h5py.File("in.h5", "w") as file:
        file["y"] = y
        file.create_dataset("X", data=X.round(), **hdf5plugin.Zstd())
    scope("train", "in.h5", *TRAIN, ranks=3)
    expected = scope_mpi.train(X.round(), y).objective
    assert scope_mpi.load_model("m.h5").objective == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\n0 1:1\n", ""])
@pytest.mark.parametrize("name", ["in.svm", "in.svm.gz"])
def test_the_limit_of_a_line_is_exact(name, ending, monkeypatch):
    monkeypatch.setattr(chunks, "MAX_LINE", 5 << 20)
    for more in (0, 1):
        line = "1 2:1".ljust(chunks.MAX_LINE + more)
        with pd.io.common.get_handle(name, "wb", compression="infer", is_text=False) as file:
            file.handle.write(f"0 1:1\n{line}{ending}".encode())
        for threads in (1, 3):
            words = "inspect", name, "--threads", threads
            err = scope(*words, code=2 * more).stderr
            assert ("line 2: the line is longer than the limit, 5 MiB" in err) == more


def test_the_limit_of_the_columns_is_exact():
    assert "2,147,483,646" in scope("inspect", write("in.svm", "1 2147483646:1")).stdout
    scope("train", write("a", "1 2147483646:1 / 0 1:1"), *TRAIN, preexec_fn=small_heap)
    assert "2147483646 " in scope("coefficients", "m.h5", preexec_fn=small_heap).stdout
    for rows in ("1 2147483647:1", "1 2147483646:1 / 0 0:1"):
        assert "past the limit of 2,147,483,646 columns" in refused("inspect", write("a", rows))


def small_heap():
    resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))


@pytest.mark.parametrize("threads", [1, 3])
def test_the_limit_of_a_quoted_cell_is_exact(threads):
    for more in (0, 1):
        cell = "start" + "\n".ljust((1 << 20) + more, "a")
        Path("in.csv").write_text("x,note,y\n" + "1,b,0\n" * 50 + f'2,"{cell}",1\n3,b,1\n')
        words = "inspect", "in.csv", "--ignore", "note", "--threads", threads
        err = scope(*words, code=2 * more).stderr
        assert ("line 52" in err and "within the limit, which is 1 MiB" in err) == more


@pytest.mark.long
def test_many_classes_are_evaluated_in_less_memory_than_their_scores():
    classes, random = 1000, np.random.default_rng(0)
    model = scope_mpi.train(
        sp.eye(classes, 50), np.arange(classes), loss="logistic", l2=1, tol=1e-2
    )
    model.save("m.h5")
    X = sp.random(140_000, 50, 0.05, "csr", random_state=0)  # their scores would overflow the heap
    write_hdf5("in.h5", X, y := random.integers(classes, size=140_000))
    given = "--json", "--calibration", "--threads", 1
    out = scope("evaluate", "m.h5", "in.h5", *given, preexec_fn=small_heap).stdout
    assert f'"accuracy": {np.mean(model.predict(X) == y)}' in out
