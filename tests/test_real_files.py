"""Files as people and their tools leave them: each is read rightly, or refused with its cause."""

import datetime
import decimal
import gzip
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from scope_mpi import InputError, load_model, train
from tests.support import load, refused, same_model, scope, write
from tests.test_storage import deltalake  # noqa: F401

OUT = "--out", "m.h5"
EXACTLY = "--loss", "squared", "--l2", 1e-10, "--tol", 1e-3


def names(*paths, **options):
    X, _, data = load(paths, 3, **options)
    return list(data.layout.encoding.names(X.shape[1]))


def predicted(data, *options):
    scope("predict", "m.h5", data, "--out", "out.csv", *options)
    return pd.read_csv("out.csv")["prediction"].tolist()


@pytest.mark.parametrize(
    "copy", ["a.csv.gz", "a.csv~", "a.csv.bak", "a (1).csv", "a - Copy.csv", "a.parquet"]
)
def test_a_copy_in_the_folder_is_refused(copy):
    os.mkdir("in")
    data = Path(write("in/a.csv", "x,y / 1,0 / 2,1")).read_bytes()
    Path("in", copy).write_bytes(gzip.compress(data) if "gz" in copy else data)
    if "parquet" in copy:
        pd.read_csv("in/a.csv").to_parquet("in/a.parquet")
    assert "would count twice" in (message := refused("train", "in", *OUT)) and copy in message


def test_a_file_counts_once_and_does_not_validate_itself():
    os.mkdir("in")
    os.symlink(write("in/a.csv", "x,y / 1,0 / 2,1"), "link")
    for words in (["in/a.csv"] * 2, ["in", "in/a.csv"], ["in/*", "link"]):
        assert "would count twice" in refused("train", *words, *OUT)
    assert "holds the training rows" in refused("train", "in", "--validation", "link", *OUT)
    write("in/a (1).csv", "x,y / 10,0 / 20,1")
    assert len(load(["in"])[1]) == 4


@pytest.mark.parametrize("delimiter", "\t;|,")
@pytest.mark.parametrize("sign", ["", " €"])
def test_points_that_may_mark_thousands_are_refused_until_it_is_said(delimiter, sign):
    write("in.csv", f"x,y / 950,0 / 1.200{sign},1 / 12.500{sign},1".replace(",", delimiter))
    assert "line 3" in (message := refused("train", "in.csv", *OUT)) and "--decimal" in message
    for mark, values in ((",", [950, 1200, 12500]), (".", [950, 1.2, 12.5])):
        assert load(["in.csv"], 2, decimal=mark)[0].ravel().tolist() == values


@pytest.mark.parametrize("mark", ".,")
def test_one_columns_fractions_do_not_settle_anothers_thousands(mark):
    write("in.csv", "x;z;y / 950;0.5;0 / 1.200;2.25;1".replace(".", mark))
    assert "line 3" in (message := refused("train", "in.csv", *OUT)) and "--decimal" in message
    write("in.csv", "x;y / 950;0 / 1.200;1 / 0.125;1".replace(".", mark))
    assert load(["in.csv"])[0].ravel().tolist() == [950, 1.2, 0.125]


def test_points_are_taken_where_the_file_or_its_model_shows_what_they_are():
    assert load([write("in.csv", "x,y / 1.234,0 / 12.500,1")])[0].ravel().tolist() == [1.234, 12.5]
    scope("train", write("in.tsv", "x\ty / 0.5\t0.5 / 1.200\t1.2"), *OUT, *EXACTLY)
    assert predicted(write("one.tsv", "x\tz / 1.200\ta")) == pytest.approx([1.2], abs=1e-3)
    with pytest.raises(InputError, match=r"may be 1\.2 or 1200"):
        train(pd.DataFrame({"x": ["950 €", "1.200 €"], "y": [0, 1]}))


@pytest.mark.parametrize("workers", [1, 4])
@pytest.mark.parametrize("cells", [["$100", "€100", "¥100"], ["5%", "5"], ["$5", "5%"]])
def test_units_that_differ_are_refused(cells, workers):
    rows = [f"{cell},{k % 2}" for cell in cells for k in range(20)]
    with pytest.raises(InputError, match=r"the numbers of 'x' have .* in one unit"):
        load([write("in.csv", " / ".join(["x,y", *rows]))], workers)


def test_units_that_agree_are_read_and_a_model_keeps_its_currency():
    assert load([write("in.csv", "x,y / 5%,0 / 0,1")])[0].ravel().tolist() == [0.05, 0]
    scope("train", write("in.csv", "x,y / $100,100 / 50,50"), *OUT, *EXACTLY)
    assert predicted(write("new.csv", "x / $70 / 60")) == pytest.approx([70, 60], abs=1e-2)
    assert "$ in training" in refused("predict", "m.h5", write("new.csv", "x / ¥70"), "--out", "o")
    for given in ({"x": "¥70"}, pd.DataFrame({"x": ["¥70"]})):
        with pytest.raises(InputError, match="in one unit"):
            load_model("m.h5").predict(given)


def test_a_minus_may_follow_an_amount_as_in_accounts():
    write("in.csv", "x;age;y / 1.234,50-;18-;0 / 0,25-;65-;1 / 3,00;65-;1")
    assert load(["in.csv"])[0].tolist() == [[-1234.5, 1, 0], [-0.25, 0, 1], [3, 0, 1]]


def test_an_ip_address_is_a_word():
    write("in.csv", "ip,x,y / 10.100.200.100,1.500,0 / 192.168.100.101,2.250,1")
    assert load(["in.csv"])[0].tolist() == [[1.5, 1, 0], [2.25, 0, 1]]
    assert load([write("in.csv", "x;y / 1.200.000.000;0 / 1;1")])[0][0, 0] == 1.2e9


@pytest.mark.parametrize(
    ("encoding", "word"),
    [
        ("gbk", "北京"),
        ("windows-1252", "Köln"),
        ("cp932", "表ソ"),
        ("utf-16le", "Köln"),
        ("latin-1", "é"),
    ],
)
@pytest.mark.parametrize("name", ["in.csv", "in.csv.gz"])
def test_another_encoding_is_refused_until_it_is_named_and_is_then_remembered(encoding, word, name):
    pd.DataFrame({"c": ["a", word] * 20, "y": [0, 1] * 20}).to_csv(
        name, index=False, encoding=encoding
    )
    assert "--encoding" in refused("train", name, *OUT)
    scope("shard", name, "--out", "shards", "--encoding", encoding, "--threads", 3)
    scope("train", "shards", *OUT)
    assert load_model("m.h5").feature_names == sorted(["c=a", f"c={word}"])
    Path("bom.csv").write_text(f"c\n{word}\n", "utf-8-sig")
    assert predicted(name) == [0, 1] * 20 and predicted("bom.csv") == [1]


def test_bytes_that_are_no_text_are_named_wherever_they_are():
    Path("in.csv").write_bytes(b"c,y\n" + b"a,0\nb,1\n" * 40_000 + b"K\xf6ln,1\n")
    assert "in.csv, line 80002 is not UTF-8" in refused("train", "in.csv", *OUT, "--threads", 2)
    assert "in.csv is not ISO-2022-JP" in refused(
        "train", "in.csv", *OUT, "--encoding", "iso-2022-jp"
    )
    Path("in.svm").write_bytes(b"no 1:1\ns\xed 1:2\n")
    assert "line 2 is not UTF-8" in refused("train", "in.svm", *OUT)
    assert load(["in.svm"], encoding="windows-1252")[1].tolist() == ["no", "sí"]
    pq.write_table(pa.table({"c": [b"a", b"K\xf6ln"], "y": [0, 1]}), "in.parquet")
    assert "the column 'c' is not UTF-8" in refused("train", "in.parquet", *OUT)
    assert names("in.parquet", encoding="windows-1252") == ["c=Köln", "c=a"]
    assert "an encoding of text" in refused("train", "in.csv", *OUT, "--encoding", "base64")


SHOPS = "shop,x,y / a,1,10 / b,2,10 / a,3,10 / b,4,10"


@pytest.mark.parametrize("workers", [1, 9])
@pytest.mark.parametrize(
    "last", ["Total,10,40", "Grand Total,10,40 / ,, / ", "Summe,10,10", "合计,10,40"]
)
def test_a_last_row_of_totals_is_refused_with_its_line(last, workers):
    with pytest.raises(InputError, match="line 6: this last row is a total"):
        load([write("in.csv", f"{SHOPS} / {last}")], workers)
    assert load(["in.csv"], workers, skip_bad_rows=True)[1].tolist() == [10] * 4


def test_totals_with_no_word_and_in_one_of_many_files():
    assert "line 8: this last row" in refused(
        "inspect", write("in.csv", f"{SHOPS} / a,5,1 / b,6,1 / ,21,42")
    )
    os.mkdir("in")
    for k in range(40):
        write(f"in/{k}.csv", SHOPS + " / Total,10,40" * (k == 7))
    assert "7.csv, line 6: this last row" in refused("inspect", "in")


@pytest.mark.parametrize("last", ["Total,7,10", ",10,40", "Total,10,40 / a,1,1"])
def test_a_row_that_may_be_data_is_kept(last):
    assert load([write("in.csv", f"{SHOPS} / {last}")], 3)[1][4] in (10, 40)


@pytest.mark.parametrize(
    "lines",
    [
        "height,shop,y / cm,name,sold" + " / 170,a,no / 180,b,yes" * 10,
        "q1,q2,y / Your age?,Your town?,Buy again?" + " / old,a,no / young,b,yes" * 10,
        "q1,q2,y / Q1,Q2,Y / old,a,no / young,b,yes",
    ],
)
def test_a_second_header_row_is_refused_with_its_line(lines):
    assert "line 2: this looks like a second header" in refused(
        "train", write("in.csv", lines), *OUT
    )
    assert set(load(["in.csv"], 3, skip_bad_rows=True)[1]) == {"no", "yes"}


def test_libsvm_is_scored_in_the_type_of_training():
    x = 1.7e9 + np.arange(40) / 4
    write("in.svm", " / ".join(f"{value - 1.7e9} 1:{value!r}" for value in x.tolist()))
    scope("train", "in.svm", *OUT, "--loss", "squared", "--l2", 0)
    assert predicted(write("new.svm", "0 1:1700000000.5")) == pytest.approx([0.5], abs=1e-5)
    scope("train", write("in.svm", "0.1 1:0.1 / 0.7 1:0.7"), *OUT, *EXACTLY, "--dtype", "float64")
    assert predicted("in.svm") == pytest.approx(
        load_model("m.h5").predict([[0.1], [0.7]]), rel=1e-14
    )


@pytest.mark.parametrize("more", [[], ["--hash-bits", 12], ["--cross", "c:d"]])
def test_na_beside_empty_cells_is_a_level_of_its_own(more):
    filler = "" if "--hash-bits" in more else " / EU,a,0" * 10_050
    scope(
        "train", write("in.csv", f"c,d,y{filler} / NA,a,10 / ,a,5 / EU,a,0"), *OUT, *EXACTLY, *more
    )
    assert predicted(write("new.csv", "c,d / NA,a / ,a")) == pytest.approx([10, 5], abs=1e-2)
    records = [{"c": "NA", "d": "a"}, {"c": None, "d": "a"}]
    assert load_model("m.h5").predict(records) == pytest.approx([10, 5], abs=1e-2)


def test_na_alone_is_the_missing_level():
    scope("train", write("in.csv", "c,y / NA,10 / EU,0"), *OUT, *EXACTLY)
    assert load_model("m.h5").feature_names == ["c=", "c=EU"]
    assert load_model("m.h5").predict([{"c": None}, {"c": "null"}]) == pytest.approx(
        [10, 10], abs=1e-2
    )


@pytest.mark.parametrize(
    "ids",
    [
        pa.array(["-Nx3_a", "007", "=1"]),
        pa.array([2**62 + 1, None, -3]),
        pa.array([0.1, 2.0, 1e-7]),
        pa.array([decimal.Decimal("1.50")] * 3),
        pa.array([datetime.datetime(2024, 1, 31, 12)] * 3, pa.timestamp("us", "Europe/Oslo")),
    ],
    ids=lambda ids: str(ids.type),
)
def test_parquet_has_ids_and_classes_as_they_came_and_csv_says_what_it_changed(ids):
    pq.write_table(pa.table({"key": ids, "x": [1, -1, 2], "y": ["+", "b", "+"]}), "in.parquet")
    scope("shard", "in.parquet", "--out", "shards", "--id", "key")
    scope("train", "shards", *OUT, "--l2", 1e-3)
    for data in ("in.parquet", "shards"):
        assert not scope("predict", "m.h5", data, "--out", "p.parquet", "--threads", 2).stderr
        found = pq.read_table("p.parquet")
        assert found["key"].combine_chunks().equals(ids)
        assert found["prediction"].to_pylist() == ["+", "b", "+"]
    err = scope("predict", "m.h5", "in.parquet", "--out", "p.csv").stderr
    assert f"{4 if ids.type == pa.string() else 2} id(s) or class(es) start with" in err
    np.testing.assert_allclose(pd.read_csv("p.csv").probability, found["probability"])


def test_a_skipped_row_keeps_its_place_or_its_shards_are_refused():
    write("in.csv", "k,x,y / a,1,1 / b,,0 / c,-1,0")
    reading = "--missing", "skip", "--features", "x"
    for out, more in (("bare", []), ("named", ["--id", "k"])):
        scope("shard", "in.csv", "--out", out, *reading, *more)
    scope("train", "bare", *OUT)
    assert "make the shards with --id" in refused("predict", "m.h5", "bare", "--out", "p.csv")
    assert (
        "match the lines by their ids" in scope("predict", "m.h5", "named", "--out", "p.csv").stderr
    )
    scope("predict", "m.h5", "in.csv", "--out", "p.parquet")
    assert pq.read_table("p.parquet")["prediction"].to_pylist() == [1, None, 0]


@pytest.mark.parametrize("name", ["__null_dask_index__", "row", None])
def test_an_index_is_no_feature_unless_it_is_named(name):
    table = pd.DataFrame({"x": [1.0, 2, 3], "y": [0, 1, 1]}, pd.Index([5, 7, 20], name=name))
    table.to_parquet("in.parquet")
    assert names("in.parquet") == ["x"]
    stored = pa.Table.from_pandas(table)
    assert train(stored).feature_names == train(stored.drop(["y"]), table.y).feature_names == ["x"]
    assert name is None or names("in.parquet", features=["x", name]) == ["x", name]


def test_sparks_times_past_the_years_of_nanoseconds():
    times = [datetime.datetime(9999, 12, 31), datetime.datetime(2024, 1, 1)]
    pq.write_table(
        pa.table({"t": times, "y": [0, 1]}),
        "in.parquet",
        use_deprecated_int96_timestamps=True,
        store_schema=False,
    )
    assert names("in.parquet", categorical=["t"]) == ["t=2024-01-01", "t=9999-12-31"]


@pytest.mark.long
def test_a_delta_table_has_the_columns_values_and_types_of_its_log(deltalake):  # noqa: F811
    table = pa.table({"x": [1.0, 2, 3, 4], "p": ["NA", None, "250.10", "250.1"], "y": [0, 1, 0, 1]})
    deltalake.write_deltalake("t", table, partition_by=["p"])
    for k, path in enumerate(sorted(Path("t").glob("p=*/*.parquet"))):
        hidden = "_change_type" if k % 2 else "_row-id-col-7f3a"
        pq.write_table(pq.ParquetFile(path).read().append_column(hidden, pa.array([k])), path)
    for given in (["t"], ["t/p=*"], sorted(Path("t").glob("p=*"))):
        scope("train", *given, *OUT, "--l2", 0.1, "--tol", 1e-12)
        same_model(load_model("m.h5"), train(table, l2=0.1, tol=1e-12))
    wider = table.append_column("new", pa.array(["a", "b"] * 2))
    deltalake.write_deltalake("t", wider, mode="append", schema_mode="merge")
    assert {"new=", "new=a"} < set(names("t"))


def test_partitions_that_a_glob_or_a_shell_picks_are_columns():
    pd.DataFrame({"x": range(4), "p": list("abab"), "y": [0, 1, 1, 0]}).to_parquet(
        "y=1/t", partition_cols=["p"]
    )
    for given in (["y=1/t"], ["y=1/t/p=*"], ["y=1/t/*/*.parquet"], ["y=1/t/p=a", "y=1/t/p=b"]):
        assert names(*given) == ["x", "p=a", "p=b"]
    assert names("y=1/t/p=a") == ["x"]
    scope("train", "y=1/t", *OUT)
    assert predicted("y=1/t/p=b") == predicted("y=1/t")[2:]


def test_a_streams_folder_has_the_files_that_its_log_has_committed():
    def commit(name, *batches):
        entries = (
            json.dumps({"path": f"file:///moved/s/d=a%20b/part-{k}-u.csv", "action": "add"})
            for k in batches
        )
        write(f"s/_spark_metadata/{name}", " / ".join(["v1", *entries]))

    for folder in ("s/_spark_metadata", "s/d=a b"):
        os.makedirs(folder)
    for k in range(5):
        write(f"s/d=a b/part-{k}-u.csv", f"x,y / {k},{k % 2}")
    commit("0", 0), commit("1.compact", 0, 1), commit("2", 3)
    for path in ("s", "s/*/*.csv", "s/d=a b"):
        assert load([path])[0][:, 0].tolist() == [0, 1, 3]
    assert "not among the live files" in refused("train", "s/d=a b/part-2-u.csv", *OUT)
    shutil.move("s/_spark_metadata/2", "s/_spark_metadata/3")
    assert "_spark_metadata/2 can't be read" in refused("train", "s", *OUT)


@pytest.mark.parametrize("inside", [",", "\n", ",\n", "\r\n", '"'])
@pytest.mark.parametrize("rows", [4, 40])
def test_quoted_cells_are_the_same_in_a_file_with_more_columns_than_rows(inside, rows):
    table = pd.DataFrame(np.arange(rows * 9).reshape(rows, 9)).add_prefix("x")
    table = table.assign(y=[0, 1] * (rows // 2), c=[f"a{inside}b", ""] * (rows // 2))
    table.to_csv("in.csv", index=False)
    assert names("in.csv")[9:] == ["c=", f"c=a{inside}b".replace("\r", "")]
    assert np.array_equal(load(["in.csv"])[0], np.c_[table.iloc[:, :9], table.y, 1 - table.y])


def test_a_wide_csv_file_gives_the_rows_that_pandas_reads():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.normal(size=(30, 1200)).round(3)).add_prefix("x")
    table = table.assign(x5="a", x6="007", shop_id=3, y=np.arange(30) % 2)
    table.to_csv("in.csv", index=False)
    X, _, data = load(["in.csv"], 2)
    assert list(data.layout.encoding.names(1201))[-3:] == ["x5=a", "x6=007", "shop_id=3"]
    assert np.array_equal(X[:, :-3], table.drop(columns=["x5", "x6", "shop_id", "y"]))


@pytest.mark.parametrize("row", [1, 50])
def test_a_closed_cell_past_the_limit_names_the_limit(row):
    rows = ["1,b,0"] * 60
    rows[row] = '2,"' + "a line\n" * 300_000 + '",1'
    assert "the limit, which is 1 MiB" in refused(
        "inspect", write("in.csv", " / ".join(["x,t,y", *rows]))
    )


def test_words_go_on_through_vowel_signs_and_have_one_sigma():
    table = pd.DataFrame({"t": ["हिन्दी भाषा", "தமிழ் மொழி", "ΟΔΟΣ ☺️ok", "οδος"], "y": [0, 1, 0, 1]})
    model = train(table, text="t", l2=1)
    expected = {"हिन्दी", "भाषा", "தமிழ்", "மொழி", "οδοσ", "ok"}
    assert {name[2:] for name in model.feature_names} == expected
    np.testing.assert_allclose(
        model.predict_proba(table.to_dict("records")), model.predict_proba(table)
    )
