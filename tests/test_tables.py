"""From a raw table to a model and back: names, categories, missing values, and inspect."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression

import scope_mpi
from tests.support import load, refused, scope, write


def table(rows=300):
    random = np.random.default_rng(0)
    x, city = random.standard_normal(rows), random.choice(["Oslo", "Rome", "=Köln"], rows)
    zone, noise = random.integers(3, size=rows), random.logistic(size=rows)
    label = np.where(x + (city == "Rome") - zone + noise > 0, "yes", "no")
    return pd.DataFrame({"key": np.arange(rows), "x": x, "city": city, "zone": zone, "y": label})


def test_predict_takes_the_raw_table_by_name_and_agrees_with_scikit_learn():
    frame = table()
    frame.to_csv("in.csv", index=False)
    options = ["--id", "key", "--categorical", "zone", "-C", 1, "--tol", 1e-12]
    scope("train", "in.csv", "--out", "m.h5", *options, ranks=3)
    dummies = pd.get_dummies(frame[["x", "city", "zone"]], columns=["city", "zone"], prefix_sep="=")
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(dummies, frame["y"])
    model, expected = scope_mpi.load_model("m.h5"), theirs.predict_proba(dummies)
    assert model.feature_names == list(dummies.columns)
    np.testing.assert_allclose(model.predict_proba(frame), expected, atol=1e-5)

    frame.loc[0, "city"] = "Atlantis"
    new = frame[["zone", "city", "key", "x"]].astype({"zone": float}).rename(columns=str.upper)
    new.to_parquet("new.parquet")
    err = scope("predict", "m.h5", "new.parquet", "--out", "out.csv", ranks=4).stderr
    assert "1 value(s) in unseen categories: 1 in 'city'" in err
    found = pd.read_csv("out.csv")
    assert found["key"].tolist() == frame["key"].tolist()
    np.testing.assert_allclose(found["probability"][1:], expected[1:, 1], atol=1e-5)
    new.drop(columns="X").to_parquet("new.parquet")
    assert "no column 'x'" in refused("predict", "m.h5", "new.parquet", "--out", "out.csv")


@pytest.mark.parametrize("options", [{}, {"hash_bits": 6}, {"missing": "mean"}])
def test_the_encoding_depends_on_neither_the_workers_nor_the_format(options):
    frame = table().assign(day=pd.Timestamp("2013-01-01"), flag=lambda f: f["zone"] > 0)
    if "missing" in options:
        frame.loc[::7, "x"] = np.nan
    frame.to_csv("in.csv", index=False)
    frame.to_parquet("in.parquet")
    first, *others = (
        load([path], workers, categorical=["zone", "day"], **options)[0]
        for path in ("in.csv", "in.parquet")
        for workers in (1, 7)
    )
    assert all(np.array_equal(first, other) for other in others)
    np.testing.assert_allclose(first[:, 1], frame["x"].fillna(frame["x"].mean()), rtol=1e-14)
    assert (first[:, 3:].sum(axis=1) == 3).all() and first.shape[1] == 3 + 7 + 57 * (
        "hash_bits" in options
    )


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("in.csv", "x,y / 1,1 / -1,0", "x / 2 / oops / -2 / NA"),
        ("in.svm", "1 1:1 / 0 1:-1", "1 1:2 / 1 1:oops / 0 1:-2 / 0 1:1 1:1"),
    ],
)
def test_a_skipped_row_keeps_its_place_in_predict(name, good, bad):
    scope("train", write(name, good), "--out", "m.h5")
    err = scope(
        "predict", "m.h5", write(name, bad), "--out", "o", "--skip-bad-rows", ranks=3
    ).stderr
    assert "skipped 2 row(s)" in err
    assert [line.split(",")[0] for line in Path("o").read_text().splitlines()[1:]] == [
        "1",
        "",
        "0",
        "",
    ]


def test_shards_keep_the_encoding_and_a_model_refuses_another():
    frame = table()
    frame.to_csv("in.csv", index=False)
    frame[frame["city"] != "Oslo"].to_csv("test.csv", index=False)
    scope("shard", "in.csv", "--out", "shards", "--id", "key", ranks=3)
    scope("train", "shards", "--out", "m.h5")
    scope("shard", "test.csv", "--out", "test", "--id", "key")
    assert "--like" in refused("evaluate", "m.h5", "test")
    scope("shard", "test.csv", "--out", "test", "--like", "shards")
    for name in ("test", "test.csv"):
        scope("predict", "m.h5", name, "--out", f"{name}.out")
    assert Path("test.out").read_text() == Path("test.csv.out").read_text()
    assert Path("test.out").read_text().startswith("key,prediction")


def test_weights_offsets_and_a_threshold():
    write("in.csv", "x,w,o,delay / 1,2,0.5,20 / 2,3,0,15 / 3,1,0,")
    options = {"label": "delay", "weight": "w", "offset": "o", "positive_above": 15}
    X, y, data = load(["in.csv"], missing="skip", **options)
    assert (X.tolist(), y.tolist(), data.layout.has_offsets) == ([[1], [2]], [1, 0], True)


def test_an_id_stays_text_in_a_spreadsheet():
    write("in.csv", 'id,x,y / =1+1,1,1 / "a,b",-1,0 / 007,2,1')
    scope("train", "in.csv", "--out", "m.h5", "--id", "id")
    scope("predict", "m.h5", "in.csv", "--out", "out.csv")
    assert pd.read_csv("out.csv", dtype=str)["id"].tolist() == ["'=1+1", "a,b", "007"]


def inspected(*arguments, **keywords):
    return json.loads(scope("inspect", *arguments, "--json", **keywords).stdout)


def test_inspect_a_table():
    write("in.csv", "a,same,big,c,y / 1,5,1000,p,0 / ,5,-1000,q,1 / 0,5,1000,r,1 / 1,5,1000,p,1")
    found = inspected("in.csv", ranks=3)
    expected = {"rows": 4, "columns": 6, "non_zeros": 14, "classes": {"0": 1, "1": 3}}
    expected |= {"missing": {"a": 1}, "constant_names": ["same"], "index_base": None}
    assert {key: found[key] for key in expected} == expected
    assert (found["scales"]["smallest"], found["scales"]["largest"]) == (1, 1000)
    assert "train will need --missing" in scope("inspect", "in.csv").stdout


def test_inspect_estimates_the_memory_by_the_columns_in_use():
    write("in.svm", "1 0:1 300000000:1 / 0 1:1")
    found = inspected("in.svm", "--workers", 8)
    assert (found["index_base"], found["columns"], found["memory"]["workers"]) == (0, 300000001, 8)
    assert all(8e7 < found["memory"][key] < 9e7 for key in ("master_bytes", "worker_bytes"))


def test_a_stored_table_model_and_its_shards():
    """They were made from these rows, one-hot and hashed. Never rewrite them."""
    shutil.copytree(Path(__file__).parent / "stored", "stored")
    write("in.csv", "id,x,city,y / a,1,Oslo,1 / b,,Köln,0 / c,-2,5.0,0 / d,0.5,Oslo,1 / e,3,Rome,0")
    for kind, options in (("table", []), ("hashed", ["--hash-bits", 8])):
        shared = ["--id", "id", "--missing", "mean", "--l2", 0.1, "--tol", 1e-13, *options]
        scope("train", "in.csv", "--out", "again.h5", *shared)
        expected = scope_mpi.load_model("again.h5")
        stored = scope_mpi.load_model(f"stored/{kind}-model-1.h5")
        assert stored.feature_names == expected.feature_names
        np.testing.assert_allclose(stored.coef, expected.coef, atol=1e-6)
    for name, data in (("shards", "stored/table-shards-1"), ("text", "in.csv")):
        scope("predict", "stored/table-model-1.h5", data, "--out", name)
    assert Path("shards").read_text() == Path("text").read_text()
