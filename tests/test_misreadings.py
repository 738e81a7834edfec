"""Input that could be taken for something else is read rightly, warned of, or refused by name."""

import csv
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from scope_mpi import InputError, load_model, train
from scope_mpi._data.read.text import chunks
from scope_mpi._data.types import evidence
from scope_mpi._kernels import tables as kernels
from scope_mpi.sklearn import ScopeClassifier
from tests.support import generate, load, orders, refused, scope, write

EXACTLY = "--loss", "squared", "--l2", 1e-10, "--tol", 1e-3


def predicted(data, *options):
    scope("predict", "m.h5", data, "--out", "out.csv", *options)
    return pd.read_csv("out.csv")["prediction"].tolist()


def warned(data, *options):
    return scope("train", data, "--out", "m.h5", *options).stderr


@pytest.mark.parametrize("hashing", [[], ["--hash-bits", 12]])
@pytest.mark.parametrize(
    "values",
    [
        pd.Categorical([1, 2, 3]),
        ["250.1", "250.10", "038.1", "38.1"],
        ["7", "007", "8"],
        ["NA", "EU", None],
        ["null", "?", "nan", None],
        ["a", "a ", "5", "5.0", "b", "c", "True", "TRUE", "d", "e"],
    ],
)
def test_a_typed_files_distinct_values_stay_distinct(values, hashing, monkeypatch):
    """The first rows hold only the first value."""
    monkeypatch.setattr(evidence, "_SAMPLE_ROWS", 20)
    table = pd.DataFrame(
        {"c": values, "y": np.arange(len(values)) % 2 * 10 + np.arange(len(values))}
    )
    table.iloc[[0] * 20 + list(table.index)].to_parquet("in.parquet", index=False)
    warned("in.parquet", *EXACTLY, *hashing)
    table.to_csv("in.csv", index=False)
    assert predicted("in.csv") == pytest.approx(table.y.tolist(), abs=1e-3)
    for given in (table, table.to_dict("records")):
        assert load_model("m.h5").predict(given) == pytest.approx(table.y, abs=1e-3)


def test_typed_labels_and_groups_stay_distinct_too():
    table = pd.DataFrame(
        {"x": [1, 2, 3, 4], "y": ["NA", "EU"] * 2, "g": ["NA", "NA", "null", "null"]}
    )
    assert train(table, groups="g", cv=2).classes.tolist() == ["EU", "NA"]


def test_strings_that_are_read_as_numbers_are_warned_of():
    pd.DataFrame({"c": ["1.5", "2", "NA"], "y": [0, 1, 1]}).to_parquet("in.parquet")
    assert "If they are codes, name it in --categorical" in warned(
        "in.parquet", "--missing", "skip"
    )
    assert load_model("m.h5").feature_names == ["c"]


def test_na_values_replace_the_usual_ones_and_are_remembered():
    write("in.csv", "c,x,y / NA,1,10 / EU,-999.0,0 / -,-,5 / ,1,5")
    err = warned("in.csv", *EXACTLY, "--na-values=-,-999", "--missing", "mean")
    assert "mean: 2 in 'x'" in err and predicted("in.csv") == pytest.approx([10, 0, 5, 5], abs=1e-3)
    warned(write("in.csv", "c,y / NA,10 / EU,0 / ,5"), *EXACTLY, "--na-values", "")
    assert predicted("in.csv") == pytest.approx([10, 0, 5], abs=1e-3)


def test_a_number_that_means_missing_does_so_in_any_type():
    table = pd.DataFrame({"x": np.float32([-999.9, 1, 3]), "c": ["-1.0", "a", "b"], "y": [0, 1, 1]})
    table.to_csv("in.csv", index=False)
    table.assign(c=[-1.0, 1, 2]).to_parquet("in.parquet")
    for path in ("in.csv", "in.parquet"):
        X, _, data = load([path], na_values=["-999.9", "-1"], missing="mean", categorical=["c"])
        assert X[0, 0] == 2 and data.layout.encoding.schema.features[1].values[0] == ""


def test_a_column_that_is_empty_in_one_file_takes_its_kind_from_the_others():
    for k, column in enumerate([[np.nan] * 2, ["a", "b"], [np.nan] * 2]):
        pd.DataFrame({"c": column, "y": [0, 1]}).to_parquet(f"{k}.parquet")
    assert not warned("*.parquet") and load_model("m.h5").feature_names == ["c=", "c=a", "c=b"]


@pytest.mark.parametrize("name", ["X", "y", "weight", "offset", "groups"])
def test_a_masked_array_is_refused(name):
    X, y = generate()
    given = {"X": X, "y": y, "weight": y + 1, "offset": y, "groups": np.arange(300)}
    assert train(**given | {name: np.ma.array(given[name])}).status == "converged"
    given[name] = np.ma.masked_greater(given[name], given[name].min())
    with pytest.raises(InputError, match=f"{name} has masked values"):
        train(**given)
    with pytest.raises(InputError, match="has masked values"):
        ScopeClassifier().fit(sample_weight=given.pop("weight"), **given)


@pytest.mark.parametrize("hole", [np.nan, None, pd.NA])
def test_a_missing_value_in_a_list_is_refused(hole):
    X = [[1], [2], [3], [4]]
    with pytest.raises(InputError, match="row 2: the label is missing"):
        train(X, ["a", "b", hole, "a"])
    with pytest.raises(InputError, match="row 2: the value of groups is missing"):
        train(X, [0, 1, 0, 1], groups=["a", "b", hole, "a"], cv=2)


def test_offsets_that_are_left_out_are_refused():
    X, y = generate()
    model = train(X, y, offset=X[:, 0])
    with pytest.raises(ValueError, match=r"trained with an offset.*offset=0"):
        model.predict_proba(X)
    model.save("m.h5")
    np.save("X.npy", X)
    assert "--offset 0" in refused("predict", "m.h5", "X.npy", "--out", "o")
    scope("predict", "m.h5", "X.npy", "--out", "o", "--offset", 0)
    np.testing.assert_allclose(pd.read_csv("o").score, X @ model.coef[0] + model.intercept)


def test_the_classes_are_printed_and_amounts_need_a_loss():
    random = np.random.default_rng(0)
    for labels, is_doubted in (
        (random.integers(60, size=600) * 500, True),
        (np.arange(9), True),
        (np.arange(300) % 45, False),
    ):
        pd.DataFrame({"x": random.random(len(labels)), "y": labels}).to_csv("in.csv")
        words = ["train", "in.csv", "--out", "m.h5", "--l2", 1, "--tol", 0.1]
        if is_doubted:
            assert "use --loss squared" in refused(*words)
        done = scope(*words, *["--loss", "logistic"] * is_doubted)
        assert f"{len(set(labels))} classes: 0, " in done.stdout


@pytest.mark.parametrize(
    "pair", [("Yes", "yes"), ("<=50K", "<=50K."), ("New York", "New  york"), ("Oslo", "\uff2fslo")]
)
def test_labels_that_look_alike_are_refused_and_levels_are_named(pair):
    write(
        "in.csv", f"c,y,z / {pair[0]},{pair[0]},0 / {pair[1]},{pair[1]},1 / -1,b,0 / 1,b,1 / x,b,0"
    )
    named = " and ".join(map(repr, sorted(pair)))
    assert f"{named}. Spell each" in refused("train", "in.csv", "--out", "m.h5")
    assert named in warned("in.csv", "--label", "z", "--features", "c", "--categorical", "c")
    assert scope("inspect", "in.csv", "--categorical", "c").stderr.count(named) == 2


def test_files_that_spell_two_classes_in_two_ways_are_named():
    paths = (
        write("a.svm", "0 1:1 / 1 1:2"),
        write("b.svm", "-1 1:1 / +1 1:2"),
        write("c.svm", "2 1:1"),
    )
    for command in (["train", "--out", "m.h5"], ["shard", "--out", "shards"], ["inspect"]):
        assert "a.svm has the labels 0 and 1, but b.svm has -1" in refused(*command, *paths[:2])
        assert not scope(*command, *paths[:2], "--positive-above", 0).stderr
        err = scope(*command, paths[0], write("d.svm", "1 1:1 / 2 1:2")).stderr
        assert "a.svm has the labels 0, 1, but d.svm has the labels 1, 2" in err
    assert not scope("train", *paths[::2], "--out", "m.h5").stderr


def test_a_model_remembers_how_its_csv_was_written():
    warned(write("in.txt", "1:2,5:a / 0:-1,5:b"), "--no-header", "--label", 1, "--delimiter", ":")
    assert predicted("in.txt") == [1, 0]
    assert "had 3 and no header" in refused(
        "predict", "m.h5", write("b.txt", "2,5:a"), "--out", "o"
    )
    scope(
        "shard",
        write("in.csv", "1.234;1 / -1.000;0"),
        "--no-header",
        "--label",
        2,
        "--decimal",
        ",",
        "--out",
        "shards",
    )
    warned("shards")
    assert predicted("in.csv") == [1, 0] and predicted(write("b.csv", "-5 / 900")) == [0, 1]


def test_init_inherits_the_options_and_names_what_it_drops():
    orders().to_csv("in.csv", index=False)
    options = "--label late --categorical shop --dates when --text note --l2 1e-4 "
    options += "--ignore size,when.hour --cross city:shop"
    warned("in.csv", *options.split())
    before = load_model("m.h5")
    assert not warned("in.csv", "--l2", 1e-4, "--init", "m.h5")
    assert (
        load_model("m.h5").feature_names == before.feature_names and load_model("m.h5").rounds < 2
    )
    orders(9, seed=1).assign(extra=np.arange(9)).to_csv("day.csv", index=False)
    assert "--prior keeps them" in warned("day.csv", "--init", "m.h5")
    assert {"extra", "size"} & set(load_model("m.h5").feature_names) == {"extra"}


@pytest.mark.parametrize("cell", [r'"5\" nail"', r'"5\", long"', r'"5\""', r'"\"a\" b"'])
def test_a_quote_behind_a_backslash_needs_escape(cell):
    write("in.csv", f'item,y / {cell},1 / "C:\\\\",0 / a\\b,0')
    assert (
        "line 2" in (message := refused("train", "in.csv", "--out", "m.h5"))
        and "--escape" in message
    )
    warned("in.csv", "--l2", 1e-4, "--escape", "\\")
    expected = {cell[1:-1].replace("\\", ""), "C:\\", "a\\b"}
    assert set(load_model("m.h5").feature_names) == {f"item={x}" for x in expected}
    assert predicted("in.csv") == [1, 0, 0]


def test_a_backslash_before_a_proper_quote_is_plain_text():
    words = ["C:\\", 'a\\"b', json.dumps({"a": 'x"y'})]
    pd.DataFrame({"c": words, "y": [0, 1, 1]}).to_csv("in.csv", index=False)
    assert sorted(words) == load(["in.csv"])[2].layout.encoding.schema.features[0].values


@pytest.mark.parametrize("quoting", [csv.QUOTE_NONE, csv.QUOTE_ALL])
@pytest.mark.parametrize("far", [False, True])
def test_escaped_csv_split_at_any_byte(quoting, far, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK", 50)
    monkeypatch.setattr(chunks, "_BYTES_A_VALUE", 1)
    if far:
        monkeypatch.setattr(kernels, "LONGEST_CELL", 60)
    random, letters = np.random.default_rng(0), ["a", "\\", ",", '"', "\n", "1,2\n"]
    notes = ["x" + "".join(random.choice(letters, random.integers(6))) + "y" for _ in range(15)]
    with open("in.csv", "w", newline="") as file:
        writer = csv.writer(file, quoting=quoting, escapechar="\\", doublequote=False)
        writer.writerows([['n"o,te', "y"], *([x, i] for i, x in enumerate(notes))])
    X, y, data = load(["in.csv"], Path("in.csv").stat().st_size, escape="\\")
    names = list(data.layout.encoding.names(X.shape[1]))
    assert y.tolist() == list(range(15))
    assert [names[j] for j in X.argmax(axis=1)] == [f'n"o,te={note}' for note in notes]


@pytest.mark.parametrize(
    ("name", "lines", "options", "cause", "cure"),
    [
        ("in.svm", "0:1 1:0.5 / 1:1 1:2", [], "LIBSVM text with no label, or with weights", None),
        ("in.arff", "% x / @relation r / @attribute a numeric / @data / 1,2", [], "is ARFF", None),
        ("in.csv", "k,x,y / 4e18,1,0 / 5e18,2,1", [], "of 'k' are beyond the limit", "--id k"),
        ("in.csv", "e,x,y / ,1,0 / NA,2,1", [], "'e' has no values", "--ignore e"),
        (
            "in.csv",
            "e,x,y / ,1,0 / NA,2,1",
            ["--missing", "skip"],
            "'e' has no values",
            "--ignore e",
        ),
        ("in.csv", "e,x,y / ,1,0 / a,2,1", ["--text", "e"], "'e' has no word", "--ignore e"),
        ("in.csv", "e,x,y / ,1,0 / ,2,1", ["--bins", "e=2"], "'e' has no values", "--ignore e"),
        ("in.csv", "x,y / 1,a / 2,a / 3,a / 4,rare", ["--cv", 2], "the class 'rare'", None),
        ("in.csv", "x,y / 1,z / 2,z / 3,z / 4,rare", ["--cv", 2], "the class 'rare'", None),
        ("in.csv", "x,y / " + "1,a / 2,z / " * 9 + "4,rare", ["--cv", 2], "the class 'rare'", None),
    ],
)
def test_a_refusal_names_the_cause_and_a_cure_that_works(name, lines, options, cause, cure):
    message = refused("train", write(name, lines), "--out", "m.h5", *options)
    assert cause in message
    if cure:
        assert cure.split()[0] in message and not warned(name, *options, *cure.split())


def test_csv_may_leave_out_the_zeros():
    warned(write("in.csv", "c,y / a,0 / b,1"), "--hash-bits", 12)
    assert "--non-zeros" in scope("export", "m.h5", "--to", "csv", "--out", "all.csv").stderr
    scope("export", "m.h5", "--to", "csv", "--out", "some.csv", "--non-zeros")
    whole, some = (pd.read_csv(name, index_col=0)[1:] for name in ("all.csv", "some.csv"))
    assert len(some) == 2 and some.equals(whole[whole.coefficient != 0])


def test_every_command_takes_quiet():
    warned(write("in.csv", "x,y / 1,1 / -1,0"))
    for command in (
        ["inspect", "in.csv"],
        ["evaluate", "m.h5", "in.csv"],
        ["coefficients", "m.h5"],
    ):
        assert scope(*command, "--quiet").stdout == scope(*command).stdout != ""
