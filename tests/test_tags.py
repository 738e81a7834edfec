"""Columns whose cells hold several words are features, and can be crossed."""

import numpy as np
import pandas as pd
import pytest

import scope_mpi
from tests.support import scope

TAGS, TIGHT = np.array(["a b", "p", "q", "é"]), {"loss": "squared", "l2": 1e-2, "tol": 1e-12}


def tagged(rows=200):
    random = np.random.default_rng(0)
    marks = random.random((rows, len(TAGS))) < 0.4
    table = pd.DataFrame({"t": [TAGS[row].tolist() for row in marks], "x": random.random(rows)})
    table["c"] = random.choice(["u", "v"], rows)
    y = marks @ [1, 2, -1, 0] + marks[:, 1] * table.x + marks[:, 2] * (table.c == "u")
    return marks, table.assign(y=y + random.standard_normal(rows))


def by_hand(marks, table, crosses=()):
    sides = {"x": table[["x"]].to_numpy(), "c": pd.get_dummies(table.c).to_numpy()}
    pairs = [(marks[:, :, None] * sides[x][:, None]).reshape(len(marks), -1) for x in crosses]
    X = np.hstack([marks, *sides.values(), *pairs]).astype(float)
    return scope_mpi.train(X, table.y.to_numpy(), **TIGHT).predict(X)


@pytest.mark.parametrize("hash_bits", [None, 20])
@pytest.mark.parametrize("crosses", ["", "c", "x", "cx"])
def test_tags_are_a_column_each(crosses, hash_bits):
    marks, table = tagged()
    given = {"cross": [("t", x) for x in crosses], "hash_bits": hash_bits, "tags": ["t"]}
    scope_mpi.train(table, label="y", **given, **TIGHT).save("m.h5")
    model, expected = scope_mpi.load_model("m.h5"), by_hand(marks, table, crosses)
    joined = table.assign(t=table.t.map("|".join))
    for rows in (table, joined, table.to_dict("records"), joined.to_dict("records")):
        np.testing.assert_allclose(model.predict(rows), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("spell", "options"),
    [
        ("|".join, ""),
        (lambda x: " | ".join(x[::-1] + x[:1]), "--tags t"),
        (";".join, "--tags t --separator ;"),
        (str, ""),
        (lambda x: str(tuple(x)), ""),
        (lambda x: str(set(np.array(x))), ""),
        (lambda x: str(np.array(x)), ""),
    ],
)
def test_cells_as_people_save_them(spell, options):
    marks, table = tagged()
    table.assign(t=table.t.map(spell)).to_csv("in.csv", index=False)
    words = "--loss", "squared", "--l2", 1e-2, "--tol", 1e-12, *options.split()
    scope("train", "in.csv", "--out", "m.h5", *words)
    assert scope_mpi.load_model("m.h5").feature_names[1:5] == [f"t={tag}" for tag in TAGS]
    scope("predict", "m.h5", "in.csv", "--out", "out.csv")
    np.testing.assert_allclose(pd.read_csv("out.csv").score, by_hand(marks, table), atol=1e-5)


def test_a_column_of_lists_needs_no_option_and_a_named_category_stays_one():
    table = tagged()[1]
    assert "t=p" in scope_mpi.train(table, label="y", **TIGHT).feature_names
    joined = table.assign(t=table.t.map("|".join))
    assert "t=p|q" in scope_mpi.train(joined, label="y", categorical=["t"], **TIGHT).feature_names


def test_a_new_tag_counts_for_nothing_and_is_reported():
    model = scope_mpi.train(tagged()[1], label="y", **TIGHT)
    with pytest.warns(UserWarning, match="'t'"):
        found = model.predict(pd.DataFrame({"t": ["p|new", "p"], "x": 0.5, "c": "u"}))
    assert found[0] == found[1]
