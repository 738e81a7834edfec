"""Data, models and checkpoints in an object store: a mock of S3 that the tests start."""

import gzip
import io
import itertools
import os
import sys
import threading
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import scope_mpi
from tests.bucket import KEY_ID, SECRET, Bucket, serving
from tests.support import (
    finish,
    generate,
    load,
    long,
    read_log,
    refused,
    scope,
    start,
    write_hdf5,
    write_libsvm,
)

X, Y = generate(rows=400, columns=6)
TRAIN = "--out", "m.h5", "--l2", 1e-3


@pytest.fixture(scope="module")
def server():
    with serving() as running:
        yield running


@pytest.fixture
def bucket(server, monkeypatch):
    for name, value in server[1].items():
        monkeypatch.setenv(name, value)
    server[0].bucket = Bucket()
    return server[0].bucket


def written(form, X=X, y=Y):
    table = pd.DataFrame(X).add_prefix("x").assign(c=np.arange(len(y)) % 7, y=y)
    table["c"] = "level " + table.c.astype(str)
    if form == "shards":
        scope("shard", write_hdf5("in.h5", X, y), "--out", "shards", "--shards", 3)
        return "shards"
    name = f"in.{form}"
    if form == "delta":
        import deltalake

        deltalake.write_deltalake(name, table.head(50), partition_by=["c"])
        deltalake.write_deltalake(name, table, partition_by=["c"], mode="overwrite")
    elif form == "parquet":
        table.to_parquet(name, row_group_size=len(y) // 20)
    elif form.startswith("csv"):
        table.to_csv(name, index=False)
    elif form == "npz":
        np.savez(name, X=X, y=y)
    else:
        (write_libsvm if form == "svm" else write_hdf5)(name, X, y)
    return name


@pytest.mark.parametrize(
    "form", ["svm", "csv", "csv.gz", "parquet", "h5", "npz", "shards", long("delta")]
)
def test_every_format_gives_the_rows_that_it_gives_from_a_disk(form, bucket):
    name = written(form)
    for ours, theirs in zip(load([bucket.upload(name)], 3)[:2], load([name])[:2], strict=True):
        assert np.array_equal(ours, theirs)


def test_features_and_labels_in_files_of_their_own(bucket):
    np.save("X.npy", X)
    np.save("y.npy", Y)
    found = load([bucket.upload("X.npy")], 2, labels=[bucket.upload("y.npy")])
    assert np.array_equal(found[0], X) and np.array_equal(found[1], Y)


@pytest.mark.parametrize("form", ["shards", *map(long, ["svm", "csv", "parquet", "delta"])])
def test_three_ranks_give_the_model_of_the_disk_and_read_each_byte_about_once(form, bucket):
    name = written(form, *generate(rows=60_000, columns=40))
    scope("train", bucket.upload(name), "--out", bucket.url("m.h5"), "--l2", 1e-3, ranks=3)
    data = [key for key in bucket.keys(name) if "_delta_log" not in key]
    size, sent = sum(len(bucket.get(key)) for key in data), sum(bucket.sent[key] for key in data)
    assert 0.99 * size < sent < 1.25 * size
    scope("train", name, *TRAIN, ranks=3)
    assert np.array_equal(
        scope_mpi.load_model(bucket.url("m.h5")).coef, scope_mpi.load_model("m.h5").coef
    )


def test_every_output_can_be_an_object(bucket):
    data, shards, model = bucket.upload(written("csv")), bucket.url("a b/sh%41"), bucket.url("m.h5")
    for count in (3, 2):
        scope("shard", data, "--out", shards, "--shards", count, "--id", "x0")
    assert len(bucket.keys("a b/sh%41/")) == 2
    scope("train", shards, "--out", model, "--l2", 1e-3, "--max-rounds", 1, "--log", "log", code=3)
    assert "resuming" in scope("train", f"{shards}/*.h5", "--out", model, "--l2", 1e-3).stdout
    expected = scope_mpi.load_model(model).predict_proba(pd.read_csv("in.csv"))[:, 1]
    for name, read in (("p.csv", pd.read_csv), ("p.parquet", pd.read_parquet)) * 2:
        scope("predict", model, shards, "--out", bucket.url(name), "--threads", 2)
        np.testing.assert_allclose(read(io.BytesIO(bucket.get(name))).probability, expected)
    scope("export", model, "--to", "csv", "--out", bucket.url("w.csv"))
    scope("report", bucket.upload("log"), "--out", bucket.url("r.html"))
    scope_mpi.load_model(model).save(bucket.url("copy.h5"))
    names = ["copy.h5", "in.csv", "log", "m.h5", "p.csv", "p.parquet", "r.html", "w.csv"]
    assert bucket.keys()[2:] == names
    assert "exists, and is no model" in refused("train", shards, "--out", data)
    assert "also an input" in refused("predict", model, data, "--out", data, "--overwrite")
    assert "give a path on a disk" in refused("train", shards, *TRAIN, "--log", bucket.url("l"))


def test_a_paths_checkpoint_and_its_folder_of_solves(bucket, monkeypatch):
    monkeypatch.setattr("scope_mpi._run.points._WORTH_A_FILE", 1)
    given = {"l2": [1, 0.1, 1e-5], "tol": 1e-12, "checkpoint": bucket.url("kept")}
    with pytest.warns(UserWarning):
        scope_mpi.train(X, Y, max_rounds=1, **given)
    assert len(bucket.keys("kept.solves/")) == 1
    assert scope_mpi.train(X, Y, log="log", **given).status == "converged"
    assert read_log("log")[0]["resumed"] and not bucket.keys()


def test_a_listing_of_many_pages(bucket):
    bucket.page = 4
    for k in range(22):
        bucket.put(f"in/day={k % 2}/{k}.csv", f"x,y\n{k},{k % 2}\n".encode())
    bucket.put("in/_SUCCESS", b"")
    bucket.put("in-old/0.csv", b"x,y\n99,1\n")
    expected = sorted([k, k % 2] for k in range(22))
    for path in ("in", "in/", "in/day=*", "in/*/*.csv"):
        assert sorted(load([bucket.url(path)], 2)[0].tolist()) == expected
    assert "no such file or folder" in refused("train", bucket.url("in/*.svm"), *TRAIN)
    assert "no such file or folder" in refused("train", "s3://no-such-bucket/in", *TRAIN)


@pytest.mark.parametrize("form", ["csv", "parquet", "shards"])
def test_a_connection_that_drops_now_and_then_costs_nothing(form, bucket):
    url, expected = bucket.upload(name := written(form)), load([name])[0]
    dropped = set()
    bucket.fault = lambda *asked: None if asked in dropped else dropped.add(asked) or "drop"
    assert np.array_equal(load([url], 2)[0], expected) and len(dropped) >= 2


@pytest.mark.parametrize("form", ["csv.gz", *map(long, ["parquet", "shards"])])
def test_a_connection_that_always_drops_is_no_damage(form, bucket):
    url = bucket.upload(written(form))
    bucket.fault = lambda method, key: "drop" if method == "GET" and key else None
    (message,) = scope("train", url, *TRAIN, code=1).stderr.splitlines()
    assert url in message and "can't be read" in message and "damaged" not in message


@pytest.mark.parametrize(("width", "fault"), [(6, "deny"), (4_000_000, "deny"), long(6, "drop")])
def test_an_upload_that_fails_leaves_the_earlier_model(width, fault, bucket):
    """A wide one goes up in several parts, of which only the first fails."""
    scope_mpi.train(X, Y).save(bucket.url("m.h5"))
    before, parts = bucket.get("m.h5"), itertools.count()
    wide = np.ones((2, width))

    def failing(method, key):
        if (method, key) == ("PUT", "m.h5") and (next(parts) == 0 or fault == "drop"):
            return fault

    bucket.fault = failing
    with pytest.raises(Exception, match=r"m\.h5 can't be written"):
        scope_mpi.train(wide * [[1], [-1]], [0, 1], l2=width, steps="local").save(
            bucket.url("m.h5")
        )
    assert bucket.keys() == ["m.h5"] and bucket.get("m.h5") == before
    assert (next(parts) > 1) == (width > 6 or fault == "drop")


@pytest.mark.parametrize(
    ("form", "denied", "named"),
    [
        ("csv", ("GET", "HEAD"), "in.csv can't be read"),
        ("shards", ("GET",), "shards can't be read"),
        ("parquet", ("GET",), "in.parquet can't be read"),
        ("csv", ("PUT", "POST"), "m.h5 can't be written"),
    ],
)
def test_a_missing_permission_is_named_before_the_work(form, denied, named, bucket):
    url = bucket.upload(written(form))
    bucket.fault = lambda method, key: "deny" if method in denied else None
    done = scope("train", url, "--out", bucket.url("m.h5") if "PUT" in denied else "m.h5", code=2)
    assert f"{named}: permission is denied" in done.stderr and "training" not in done.stdout
    assert SECRET not in done.stderr and KEY_ID not in done.stderr


@pytest.mark.parametrize(
    "path",
    [f"s3://{KEY_ID}:{SECRET}@b/in.csv", f"abfs://c@a/in.csv?sv=1&sig={SECRET}"],
)
def test_a_credential_in_a_path_is_refused_and_not_shown(path):
    for words in (
        ["train", path, *TRAIN],
        ["train", "in", f"--out={path}"],
        ["inspect", "in", "--no", path],
    ):
        assert "has a password or a query" in (message := refused(*words)) and SECRET not in message
    with pytest.raises(scope_mpi.InputError, match="has a password") as caught:
        scope_mpi.load_model(path)
    assert SECRET not in str(caught.value)


def test_no_credential_is_stored(bucket):
    scope("train", bucket.upload(written("csv")), "--out", bucket.url("m.h5"), "--log", "log")
    for data in (bucket.get("m.h5"), Path("log").read_bytes()):
        assert SECRET.encode() not in data and KEY_ID.encode() not in data


@pytest.mark.parametrize("change", ["same size", "shorter", "removed"])
def test_an_object_that_changes_is_named(change, bucket):
    url = bucket.upload(written("svm", *generate(rows=3000)))
    data, reads = bucket.get("in.svm"), itertools.count()

    def changing(method, key):
        if (method, key) == ("GET", "in.svm") and next(reads) == 1:
            new = data.replace(b"1", b"2") if change == "same size" else data[:1000]
            bucket.remove(key) if change == "removed" else bucket.put(key, new)

    bucket.fault = changing
    assert (
        "in.svm " in (message := refused("train", url, *TRAIN)) and "while it was in use" in message
    )


@pytest.mark.parametrize("nth", [0, long(2), 4, long(6), long(7)])
def test_a_set_of_shards_is_whole_wherever_its_writer_is_killed(nth, bucket):
    """It writes 5 shards, and then removes the 3 old ones."""
    out, steps, reached = bucket.url("out"), itertools.count(), threading.Event()
    scope("shard", write_hdf5("old.h5", X, Y), "--out", out, "--shards", 3)
    words = "shard", write_hdf5("new.h5", -X, Y), "--out", out, "--shards", 5

    def killing(method, key):
        if method in ("PUT", "DELETE") and key.startswith("out/part-") and next(steps) >= nth:
            process.kill()
            reached.set()
            return "deny"

    bucket.fault = killing
    process = start([sys.executable, "-m", "scope_mpi", *words], env={"TMPDIR": os.getcwd()})
    finish(process, code=None)
    bucket.fault = lambda method, key: None
    assert reached.is_set()
    for path in (out, f"{out}/*.h5")[: 1 + (nth > 0)]:
        assert np.array_equal(load([path])[0], X if nth < 5 else -X)
    scope(*words)
    assert len(bucket.keys("out/part")) == 5 and np.array_equal(load([out])[0], -X)


def test_shards_that_are_copied_to_a_disk_are_whole_or_refused(bucket):
    scope("shard", write_hdf5("in.h5", X, Y), "--out", bucket.url("out"), "--shards", 2)
    os.mkdir("out")
    for key in bucket.keys("out/"):
        if os.listdir("out"):
            assert "did not finish: it has 1 of 2 shards" in refused("train", "out", *TRAIN)
        Path(key).write_bytes(bucket.get(key))
    assert np.array_equal(load(["out"])[0], X)


def test_what_only_a_disk_can_hold_is_refused(bucket):
    write_hdf5("real.h5", X)
    with h5py.File("in.h5", "w") as file:
        file["y"], file["X"] = Y, h5py.ExternalLink("real.h5", "X")
    assert "only on a disk" in refused("train", bucket.upload("in.h5"), *TRAIN)
    bucket.put("in.csv.gz", gzip.compress(b"x,y\n1,0\n2,1\n")[:-9])
    assert "in.csv.gz is damaged or cut short" in refused("train", bucket.url("in.csv.gz"), *TRAIN)
    assert "ftp:// is not supported" in refused("train", "ftp://127.0.0.1/in.csv", *TRAIN)
