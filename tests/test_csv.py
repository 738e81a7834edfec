"""CSV, as people and spreadsheets save it."""

import csv
from pathlib import Path

import numpy as np
import pytest

from scope_mpi import InputError
from scope_mpi._data.learn import census, learner
from scope_mpi._data.read.text import chunks
from scope_mpi._kernels import tables as kernels
from tests.support import load, write

CLEAN = "bid,city,age,label\n0.5,Köln,30,1\n-1.25,Oslo,41,0\n1200.75,Köln,7,1\n2,Rome,0,0\n"
ROWS = [[0.5, 30, 1, 0, 0], [-1.25, 41, 0, 1, 0], [1200.75, 7, 1, 0, 0], [2, 0, 0, 0, 1]]
HEADER, BODY = CLEAN.split("\n", 1)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SPELLINGS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": GERMAN,
    "thousands": GERMAN.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.75", '"1,200.75"'),
    "sep line": "sep=;\n" + GERMAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "decomposed": CLEAN.replace("ö", "o\u0308", 1),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "quotes": '"' + CLEAN.rstrip().replace(",", '","').replace("\n", '"\n"') + '"\n',
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n,,,\n"),
    "title": "Bids of May,,,\nExported today\n\n" + CLEAN,
    "header": " Bid , CITY,Age,Label \n" + BODY,
    "spaces": CLEAN.replace(",", ", "),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "joined files": CLEAN.replace("1200", HEADER + "\n1200"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_rows(spelling):
    data = SPELLINGS[spelling]
    Path("in.csv").write_bytes(data if isinstance(data, bytes) else data.encode())
    for workers in (1, 2, 30):
        X, y, _ = load(["in.csv"], workers)
        assert X.tolist() == ROWS and y.tolist() == [1, 0, 1, 0]


def test_headers_are_no_rows_and_columns_match_by_name():
    paths = write("a.csv", "click,bid,age / 1,2,3"), write("b.csv", "Age,click,bid / 6,0,5")
    X, y, _ = load(paths, 2, label="click")
    assert (X.tolist(), y.tolist()) == ([[2, 3], [5, 6]], [1, 0])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("far", [False, True])
def test_a_split_at_any_byte_agrees_with_pythons_csv(seed, far, monkeypatch):
    """`far` makes the file seem too long to be followed from its start."""
    monkeypatch.setattr(chunks, "_CHUNK", 50)
    monkeypatch.setattr(chunks, "_BYTES_A_VALUE", 1)
    if far:
        monkeypatch.setattr(kernels, "LONGEST_CELL", 60)
    random, letters = np.random.default_rng(seed), ["a", "b", ",", '"', "\n", "1,2\n"]
    notes = ["x" + "".join(random.choice(letters, random.integers(6))) + "y" for _ in range(12)]
    with open("in.csv", "w", newline="") as file:
        csv.writer(file).writerows([["n", "note", "y"], *([i, x, i] for i, x in enumerate(notes))])
    X, y, data = load(["in.csv"], Path("in.csv").stat().st_size)
    assert y.tolist() == X[:, 0].tolist() == list(range(12))
    words = data.layout.encoding.schema.features[1].values
    assert [words[j] for j in X[:, 1:].argmax(axis=1)] == notes


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("oops,a,1", "'oops' in column 'x' is not a number"),
        (",a,1", "the value of 'x' is missing"),
        ("NA,a,1", "the value of 'x' is missing"),
        ("1,a,", "the value of 'y' is missing"),
        ("1e999,a,1", "not finite"),
        ("1,a", "has 2 cell"),
        ("1,a,1,7", "has 4 cell"),
        ('1,"a,1', "none closes it"),
    ],
)
def test_a_bad_row_is_named_or_skipped(line, cause):
    write("in.csv", " / ".join(["x,c,y", *["1.5,a,1", "2,b,0"] * 20, line, "3,c,0"]))
    with pytest.raises(InputError, match=r"in\.csv, line 42: ") as error:
        load(["in.csv"], 3)
    assert cause in str(error.value)
    X, _, data = load(["in.csv"], 3, skip_bad_rows=True)
    assert (
        X[-2:, 0].tolist() == [2, 3]
        and "skipped 1 row(s), such as in.csv, line 42" in data.warnings[0]
    )


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ("x;y / 1.234;1 / 2.345;0", "say --decimal"),
        ("1.5,2,1 / 3,4,0", "--no-header"),
        ("a,b / 1,2", "name one with --label"),
        ("a,a,y / 1,2,1", "2 columns named 'a'"),
        ("a,y", "no rows"),
    ],
)
def test_what_is_ambiguous_is_refused_with_its_cause(lines, cause):
    with pytest.raises(InputError, match=cause):
        load([write("in.csv", lines)])


def test_options_settle_what_is_ambiguous():
    write("in.csv", "x;y / 1.234;1 / 2.345;0")
    assert load(["in.csv"], decimal=",")[0].tolist() == [[1234], [2345]]
    X, y, _ = load([write("in.csv", "1.5,2,1 / 3,4,0")], no_header=True, label="3")
    assert (X.tolist(), y.tolist()) == ([[1.5, 2], [3, 4]], [1, 0])


def test_limits(monkeypatch):
    monkeypatch.setattr(census, "MAX_CATEGORIES", 2)
    with pytest.raises(InputError, match=r"more categories and words than the limit.*--hash-bits"):
        load([write("in.csv", CLEAN)])
    monkeypatch.setattr(learner, "MAX_TABLE_COLUMNS", 3)
    with pytest.raises(InputError, match="4 columns, and a table's limit is 3"):
        load(["in.csv"])
