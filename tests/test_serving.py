"""A record, a table and onnxruntime give one prediction."""

import pickle
import warnings
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest

from scope_mpi import InputError, train
from tests.support import ORDERS, generate, orders, policies, refused, scope

pytestmark = pytest.mark.filterwarnings("ignore:(ignored|missing numbers|the rows whose)")
NO_TEXT = {"text": (), "ngrams": None, "ignore": ["note"]}


def trained(options):
    """A model, and new rows: with unseen levels and words, and all that it lets be missing."""
    table, new = orders(), orders(60, seed=1)
    new.loc[::7, ["city", "shop", "size", "note"]] = "Rome", 3, 999, "Tre\u0300s unheard BIEN"
    new.loc[1, "when"] = pd.Timestamp("1931-02-28 23:59:59")
    for each in (table, new):
        each.loc[3::9, ["size", "shop", "note", *["price", "when"] * ("missing" in options)]] = None
    return train(table, **ORDERS | {"tol": 1e-4} | options), new


@pytest.mark.parametrize(
    "options",
    [{}, {"hash_bits": 5}, {"missing": "mean"}, {"base_levels": True, "normalize_rows": True}],
)
def test_records(options):
    model, new = trained(options)
    expected, records = model.predict_proba(new), new.to_dict("records")
    as_text = new.astype(str).mask(new.isna()).rename(columns=str.upper).to_dict("records")
    for given in (records, as_text):
        np.testing.assert_allclose(model.predict_proba(given), expected, rtol=1e-12)
    model = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(model.predict_proba(records[3]), expected[3:4], rtol=1e-12)
    assert model.predict([]).shape == (0,)


JOBS = {
    "options": ORDERS | {"tags": "kinds", "cross": [*ORDERS["cross"], ("kinds", "city")]},
    "hashed": ORDERS | {"hash_bits": 6, "tags": "kinds", "cross": [("kinds", "price")]},
    "bases": {"label": "late", "base_levels": True, "cross": ["city:code"], "ignore": "note"},
    "formula": {
        "formula": "late ~ s(price, by=code) + log(size) + size + cut(price, 3) + dates(when)"
        " + log(size):price + random(city) + offset(log(years))"
    },
}


def mixed_table(rows, seed):
    random = np.random.default_rng(seed)
    return orders(rows, seed).assign(
        code=random.choice(["a1", "B:2", "x\\y"], rows),
        kinds=random.choice(["p|q", "q", "", "r|p|a:b"], rows),
        vector=random.normal(size=(rows, 3)).tolist(),
        years=random.uniform(0.5, 2, rows),
    )


def respelt(record, random):
    """The same row, with other types, and with its keys in another order or case."""
    ways = {
        int: [int, float, str, np.int64, " {} ".format],
        float: [float, np.float64, str],
        str: [str, np.str_, "{} ".format],
        pd.Timestamp: [pd.Timestamp, str, pd.Timestamp.to_pydatetime, pd.Timestamp.to_datetime64],
    }
    found = {}
    for name in random.permutation(list(record)).tolist():
        value, own = record[name], ways.get(type(record[name]), [lambda x: x])
        found[name.upper() if random.random() < 0.1 else name] = random.choice(own)(value)
    return found


def scored(model, given):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return model.decision_function(given), [str(x.message) for x in caught]


@pytest.mark.parametrize("job", JOBS)
def test_a_list_of_records_is_read_as_a_table_and_as_each_alone(job):
    model = train(mixed_table(300, 0), **JOBS[job] | {"missing": "mean", "tol": 1e-3})
    for seed in range(1, 6):
        new, random = mixed_table(40, seed).astype(object), np.random.default_rng(seed)
        new.loc[random.random(40) < 0.2, ["city", "code", "kinds"]] = "Rome", "TRUE", "p|new"
        for name in ("price", "size", "city", "shop", "when", "note", "kinds"):
            new.loc[random.random(40) < 0.1 * (seed % 3), name] = None
        (expected, told), plain = scored(model, new), new.to_dict("records")
        for records in (plain, [respelt(record, random) for record in plain]):
            found, warned = scored(model, records)
            np.testing.assert_allclose(found, expected, atol=1e-12)
            assert warned == told
            alone = [scored(model, record)[0][0] for record in records]
            np.testing.assert_allclose(found, alone, atol=1e-12)


def test_the_first_bad_record_is_named_with_the_message_that_it_has_alone():
    model = train(mixed_table(300, 0), **JOBS["formula"], tol=1e-3)
    faults = [{"price": None}, {"price": "cheap"}, {"size": 0}, {"size": np.inf}, {"years": -1}]
    faults += [{"when": "soon"}, {"when": "2024-01-31T00:00Z"}, {"city": ["Oslo"]}]
    good, random = mixed_table(50, 0).to_dict("records"), np.random.default_rng(0)
    for _ in range(30):
        records, places = list(good), random.choice(50, 3, replace=False)
        for place in places:
            records[place] = good[place] | random.choice(faults)
        with pytest.raises(InputError) as alone:
            model.predict(records[places.min()])
        with pytest.raises(InputError) as together:
            model.predict(records)
        assert str(together.value) == str(alone.value).replace("0", str(places.min()), 1)
    with pytest.raises(InputError, match="record 4100: it is a list"):
        model.predict([*good * 82, [1]])


@pytest.mark.filterwarnings("ignore:.*levels that differ")
@pytest.mark.parametrize("na_values", [None, ["a", "1"]])
@pytest.mark.parametrize("is_verbatim", [False, True])
def test_odd_words_are_the_same_levels_in_a_list_as_in_a_table(na_values, is_verbatim):
    random, signs = (
        np.random.default_rng(0),
        [*'a1_- ."\xa0é', ".0", "\r\n", "True", "NA", "e\u0301"],
    )
    words = ["".join(random.choice(signs, n)) for n in random.integers(4, size=1000)]
    table = pd.DataFrame({"c": ["p", *["p "] * is_verbatim, "q"]})
    options = {"categorical": "c", "hash_bits": 4, "na_values": na_values, "loss": "squared"}
    model = train(table, np.arange(len(table)), **options)
    model.coef[:] = random.normal(size=model.coef.shape)
    table = pd.DataFrame({"c": [*words, np.nan]})
    assert model.predict(table.to_dict("records")).tolist() == model.predict(table).tolist()


def test_equal_values_of_two_types_or_zones_may_be_two_levels():
    moment = datetime(2024, 1, 31, 12, tzinfo=timezone.utc)
    values = [1, True, 1.0, moment, moment.astimezone(timezone(timedelta(hours=1)))]
    table = pd.DataFrame({"c": ["1", "true", "2024-01-31 12:00:00"]})
    model = train(table, [1, 2, 3], categorical="c", loss="squared")
    alone = [model.predict({"c": x})[0] for x in values]
    assert model.predict([{"c": x} for x in values]).tolist() == alone and len(set(alone)) == 4


@pytest.mark.parametrize(
    "values",
    [
        [True, False],
        [0.1, 1e-7, 1e21, 123456789012.5, -0.0, 2.0**53],
        np.float32([0.1, 5]),
        [2**62, -1],
        [Decimal("1.50"), Decimal("2.00")],
        [date(2024, 1, 31), date(2024, 2, 1)],
        [datetime(2024, 1, 31), datetime(2024, 1, 31, 1, 2, 3, 400)],
        [b"p", b"\xc3\xa9"],
        [" p ", "o\u0308", "TRUE", "5.0", "2024-01-31T00:00Z", '"q"', None],
        ["NA", "5", "5.0", " 5", None],
    ],
)
def test_a_records_value_is_the_level_that_a_tables_is(values):
    model = train(
        pd.DataFrame({"c": values}),
        np.arange(len(values)),
        categorical="c",
        loss="squared",
        l2=1e-9,
    )
    found = model.predict([{"c": x} for x in values])
    np.testing.assert_allclose(found, np.arange(len(values)), atol=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"price": None}, "record 1: the value of 'price' is missing"),
        ({"price": "cheap"}, "'cheap' in column 'price' is not a number"),
        ({"price": [1, 2]}, "'price' needs a number"),
        ({"price": 10**400}, "'price' is not finite"),
        ({"city": ["Oslo"]}, "'city' needs one value"),
        ({"when": "2023-02-30"}, "'2023-02-30' in column 'when' is no time"),
        ({"city": ..., "cty": "Oslo"}, "no column 'city', which is a feature; did you mean 'cty'"),
    ],
)
def test_a_bad_record_is_named(change, cause):
    good = (table := orders(20)).to_dict("records")[0]
    with pytest.raises(InputError, match=cause):
        train(table, **ORDERS).predict(
            [good, {k: x for k, x in (good | change).items() if x is not ...}]
        )


@pytest.mark.parametrize(
    "column",
    [
        pd.date_range("2020-01-01", periods=3, tz="Europe/Berlin"),
        pd.to_timedelta([1, 2, 3], unit="s"),
        pd.period_range("2020", periods=3, freq="Y"),
        np.float32([0.1, 0.2, 3]),
        [Decimal("1.5"), Decimal("2.25"), Decimal(3)],
    ],
)
def test_a_record_need_not_have_its_columns_precision(column):
    table = pd.DataFrame({"c": column, "x": 1.0})
    model = train(table, [0, 10, 5], categorical="c", ignore="c", cross="x:c", loss="squared")
    np.testing.assert_allclose(model.predict(table.to_dict("records")), [0, 10, 5], atol=0.01)


def test_a_record_warns_of_an_unseen_level_and_needs_a_model_with_names():
    with pytest.warns(UserWarning, match="unseen categories: 1 in 'c'"):
        train(pd.DataFrame({"c": ["p", "q"]}), [0, 1]).predict({"c": "r"})
    with pytest.raises(InputError, match="this model's columns have none"):
        train(*generate()).predict({"0": 1})


def run_onnx(model, table):
    """The outputs, by their names."""
    model.save("m.h5")
    scope("export", "m.h5", "--to", "onnx", "--named-inputs", "--out", "m.onnx")
    onnx.checker.check_model("m.onnx", full_check=True)
    session, feed = onnxruntime.InferenceSession("m.onnx"), {}
    for given in session.get_inputs():
        column = table[given.name]
        if given.type == "tensor(string)":
            feed[given.name] = column.astype(str).mask(column.isna(), "NaN").to_numpy()
        elif column.dtype.kind == "M":
            feed[given.name] = (column - pd.Timestamp(0)).dt.total_seconds().to_numpy()
        else:
            feed[given.name] = np.array(column.tolist(), float)
    return dict(zip((x.name for x in session.get_outputs()), session.run(None, feed), strict=True))


@pytest.mark.parametrize(
    "options", [{}, {"missing": "mean"}, {"base_levels": True, "normalize_rows": True}]
)
def test_onnx_has_the_encoding(options):
    model, new = trained(options | NO_TEXT)
    found = run_onnx(model, new)
    np.testing.assert_allclose(found["probability"], model.predict_proba(new), rtol=1e-11)
    assert found["prediction"].tolist() == model.predict(new).tolist()


@pytest.mark.parametrize("ticks", [1, 10**3, 10**6, 10**9])
def test_onnx_takes_a_unix_time_in_any_unit(ticks):
    table = orders(100)[["when", "late"]]
    unix = table.assign(when=(table.when - pd.Timestamp(0)) // pd.Timedelta("1s") * ticks)
    model = train(unix, label="late", dates="when", l2=0.01)
    expected = model.predict_proba(table.assign(when=table.when.dt.tz_localize("UTC")))
    np.testing.assert_allclose(run_onnx(model, unix)["probability"], expected, rtol=1e-11)


def test_onnx_takes_offsets_exposures_vectors_and_a_column_called_score():
    table = policies(200).assign(
        score=lambda t: t.age / 99, v=lambda t: t[["age", "years"]].values.tolist()
    )
    options = {"features": ["v", "region"], "offset": "score", "exposure": "years"}
    model = train(table, "claims", loss="poisson", **options)
    found = run_onnx(model, table)
    np.testing.assert_allclose(found["prediction"], model.predict(table), rtol=1e-11)
    np.testing.assert_allclose(
        found["score_"][:, 0], model.decision_function(table.to_dict("records"))
    )


def test_what_onnx_cannot_express_is_refused_by_name(tmp_path):
    for model, cause in (
        (trained({})[0], "the text of 'note'"),
        (trained(NO_TEXT | {"hash_bits": 5})[0], "hash 'size'"),
        (train(*generate()), "trained on a table"),
    ):
        model.save("m.h5")
        assert cause in refused("export", "m.h5", "--to", "onnx", "--named-inputs", "--out", "o")
    assert "goes with --to onnx" in refused(
        "export", "m.h5", "--to", "csv", "--named-inputs", "--out", "o"
    )
    assert [path.name for path in tmp_path.iterdir()] == ["m.h5"]
