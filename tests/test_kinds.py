"""What a table's columns are taken for, when no option says."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from scope_mpi import InputError, load_model, train
from tests.support import flags, orders, refused, same_model, scope

ROWS = 200
RANDOM = np.random.default_rng(0)
BASE = pd.DataFrame({"x": RANDOM.standard_normal(ROWS), "y": RANDOM.integers(2, size=ROWS)})
COUNT = np.arange(ROWS)


def trained(table, *options, path="in.csv", **keywords):
    table.to_csv(path, index=False) if path.endswith("csv") else table.to_parquet(path)
    done = scope("train", path, "--out", "m.h5", "--l2", 1e-2, *options, **keywords)
    return load_model("m.h5"), done.stderr


@pytest.mark.parametrize("path", ["in.csv", "in.parquet"])
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("contact", [f"person{k % 50}@example.com" for k in COUNT]),
        ("customer_id", COUNT + 7000),
        ("customer_id", [f"C{k}" for k in COUNT + 7000]),
        ("ticket", [f"{k * 2654435761:x}" for k in COUNT + 7000]),
    ],
)
def test_addresses_and_distinct_ids_are_left_out_unless_asked_for(name, values, path):
    table = BASE.assign(**{name: values})
    model, said = trained(table, "--log", "log", path=path)
    assert model.feature_names == ["x"] and f"{name!r} is left out" in said
    kept = Path("m.h5").read_bytes() + Path("log").read_bytes() + said.encode()
    assert b"example.com" not in kept and b"C7001" not in kept
    for option in ("--categorical", "--features"):
        model, said = trained(table, option, name, path=path)
        assert f"{name}={values[1]}" in model.feature_names and not said


@pytest.mark.parametrize("ranks", [None, 3])
def test_an_id_that_repeats_only_after_the_first_rows_is_kept(ranks):
    table = pd.DataFrame({"user_id": np.arange(36_000) % 12_000, "y": np.arange(36_000) % 2})
    assert len(trained(table, ranks=ranks)[0].feature_names) == 12_000


@pytest.mark.parametrize(
    ("name", "is_category"),
    [(name, True) for name in ("userId", "shop_id", "ID", "Store ID", "zipcode", "schoolid")]
    + [(name, False) for name in ("paid", "acid", "has_id", "lines_of_code", "width", "n_id")],
)
def test_whole_numbers_are_categories_where_the_name_says_so(name, is_category):
    table = BASE.assign(**{name: COUNT % 3})
    expected = ["x", *([f"{name}={k}" for k in range(3)] if is_category else [name])]
    assert trained(table)[0].feature_names == train(table).feature_names == expected
    assert train(table, numeric=[name]).feature_names == ["x", name]


def test_codes_with_a_leading_zero_are_categories():
    model, said = trained(BASE.assign(area=["02134", "10001"] * (ROWS // 2)))
    assert model.feature_names == ["x", "area=02134", "area=10001"] and "--numeric" in said


@pytest.mark.parametrize("path", ["in.csv", "in.parquet"])
def test_sentences_are_text_and_dates_are_dates(path):
    table = orders(ROWS)
    table["note"] += " and more words"
    told = {"label": "late", "text": ["note"], "dates": ["when"], "l2": 1e-2}
    model, said = trained(table, "--label", "late", path=path)
    same_model(model, trained(table, *flags(told), path=path)[0])
    same_model(model, train(table, label="late", l2=1e-2))
    assert {"note=slow", "when.trend"} <= {*model.feature_names} and not said


def test_dates_in_another_form_are_read_only_if_there_is_one_way():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(COUNT, "D")
    expected = trained(BASE.assign(day=days))[0]
    same_model(trained(BASE.assign(day=days.strftime("%d/%m/%Y")))[0], expected)
    BASE.assign(day=[f"0{1 + k % 9}/0{1 + k % 7}/2024" for k in COUNT]).to_csv(
        "in.csv", index=False
    )
    assert "--date-format %d/%m/%Y or" in refused("train", "in.csv", "--out", "m.h5")


def test_amounts_with_a_unit_are_refused_but_a_few_such_levels_are_not():
    with pytest.raises(InputError, match="'mass' has amounts with the unit 'kg'"):
        train(BASE.assign(mass=[f"{60 + k / 10:.1f} kg" for k in COUNT]))
    model = train(BASE.assign(term=["36 months", "60 months"] * (ROWS // 2)))
    assert model.feature_names == ["x", "term=36 months", "term=60 months"]


@pytest.mark.parametrize(
    ("features", "columns"), [(["a"], 3), (["b"], 3), (["a", "b"], 3), (["x"], 4)]
)
def test_base_levels_leave_a_cross_identified(features, columns):
    table = BASE.assign(a=np.array(["p", "q"])[COUNT % 2], b=np.array(["r", "s"])[COUNT // 2 % 2])
    options = {"features": features, "cross": [("a", "b")], "base_levels": True}
    model = train(table, loss="squared", standard_errors="model", **options)
    assert len(model.feature_names) == columns and np.isfinite(model.standard_errors).all()
    if "x" not in features:
        means = table.groupby(["a", "b"]).y.transform("mean")
        np.testing.assert_allclose(model.predict(table), means, atol=1e-9)
        np.testing.assert_allclose(model.predict(table.to_dict("records")), means, atol=1e-9)
