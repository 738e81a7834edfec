"""pandas, Polars and Arrow tables, in `train` and in the estimators."""

import pickle
import sys
import uuid
from datetime import timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from sklearn.model_selection import GridSearchCV

from scope_mpi import InputError, load_model, train
from scope_mpi.sklearn import ScopeClassifier, ScopeRegressor
from tests.support import (
    OPEN_MPI_PERMISSIONS,
    ORDERS,
    PROGRAMS,
    finish,
    flags,
    generate,
    long,
    orders,
    policies,
    same_model,
    scope,
    start,
)

LIBRARIES = pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.table])
X, Y = generate(columns=4)
PLAIN = pd.DataFrame(X, columns=list("abcd"))


@pytest.fixture(scope="module")
def model():
    return train(orders(), **ORDERS)


@LIBRARIES
def test_every_library_gives_the_same_model(convert, model):
    table, options = orders(), ORDERS | {"label": None}
    same_model(train(convert(table), threads=3, **ORDERS), model)
    same_model(train(convert(table.drop(columns="late")), table.late, **options), model)
    found = model.predict_proba(convert(table.iloc[:, ::-1]), threads=3)
    np.testing.assert_allclose(found, model.predict_proba(table), rtol=1e-14)


@pytest.mark.parametrize("ranks", [None, long(4)])
def test_its_csv_and_its_parquet_give_the_same_model(ranks, model):
    orders().to_csv("in.csv", index=False)
    orders().to_parquet("in.parquet")
    for name in ("in.csv", "in.parquet"):
        scope("train", name, "--out", "m.h5", *flags(ORDERS), ranks=ranks)
        same_model(load_model("m.h5"), model)


def test_ranks_that_hold_tables_give_the_same_model(model):
    finish(start([sys.executable, PROGRAMS / "with_tables.py"], ranks=4))
    same_model(load_model("held.h5"), model)


@LIBRARIES
def test_plain_numbers_are_matched_by_name(convert):
    turned = convert(PLAIN.iloc[:, ::-1])
    model, bare = (train(x, Y, validation=(v, Y)) for x, v in ((convert(PLAIN), turned), (X, X)))
    assert model.feature_names == list("abcd") and np.array_equal(model.coef, bare.coef)
    assert model.held_out_loss == bare.held_out_loss
    assert np.array_equal(model.predict_proba(turned), bare.predict_proba(X))
    assert np.array_equal(model.predict_proba(convert(PLAIN)), bare.predict_proba(X))
    assert np.array_equal(model.predict_proba(X), bare.predict_proba(X))
    pulled = train(turned, Y, prior=model, l2=1e9, penalty_factor={"a": 2})
    np.testing.assert_allclose(pulled.coef, model.coef, atol=1e-7)
    with pytest.raises(InputError, match="no column 'b', which is a feature"):
        model.predict(convert(PLAIN.rename(columns={"b": "z"})))
    with pytest.raises(InputError, match="row 3: the value of 'c' is missing; use missing="):
        train(convert(PLAIN.assign(c=PLAIN.c.mask(PLAIN.index == 3))), Y)


def test_columns_that_have_no_names_go_by_their_order():
    named, counted, twice = PLAIN, pd.DataFrame(X), PLAIN.set_axis(list("aabc"), axis=1)
    expected = train(X, Y).predict_proba(X)
    assert np.array_equal(train(counted, Y).predict_proba(counted[[3, 1, 2, 0]]), expected)
    assert np.array_equal(train(twice, Y).predict_proba(twice), expected)
    for one, other in ((named, counted), (counted, named)):
        with pytest.warns(UserWarning, match="by their order"):
            assert np.array_equal(train(one, Y).predict_proba(other), expected)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("labels", [Y, np.where(Y, "yes", "no")], ids=["numbers", "words"])
def test_a_column_that_is_the_labels_is_left_out(library, labels):
    table = library({name: PLAIN[name].to_numpy() for name in PLAIN} | {"won": labels})
    for y in (pd.Series(labels, name="won"), pd.Series(Y * 2, name="won"), labels):
        with pytest.warns(UserWarning, match="'won' is left out"):
            assert train(table, y).feature_names == list(PLAIN)
    assert (
        ScopeClassifier().set_params(features=["won"]).fit(table, labels).score(table, labels) == 1
    )


def test_a_column_that_the_prior_lacks_joins_it():
    wider = pl.from_pandas(PLAIN).with_columns(pl.col("d").cast(pl.Int128))
    assert train(wider, Y, prior=train(PLAIN[["b"]], Y)).feature_names == list("bacd")


def test_a_duration_is_in_seconds_and_no_stand_in_for_a_plain_number():
    numbers = pd.DataFrame({"c": [1.5, 3, 60], "y": [1, 2, 4]})
    spans = numbers.apply(pd.to_timedelta, unit="s")
    same_model(train(spans, loss="squared"), model := train(numbers, loss="squared"))
    for given in (spans, spans.to_dict("records")):
        with pytest.raises(InputError, match="'c' holds durations"):
            model.predict(given)


def test_plain_numbers_need_no_pyarrow():
    program = """if True:
        import sys
        sys.modules["pyarrow"] = None
        import pandas as pd, polars as pl, pytest, scope_mpi
        for kind in (pd.DataFrame, pl.DataFrame):
            table = kind({"a": [1.0, -1, 2], "b": [True, True, False], "y": [1, 0, 1]})
            model = scope_mpi.train(table)
            assert model.feature_names == ["a", "b"] and model.predict(table).tolist() == [1, 0, 1]
            assert model.predict({"b": True, "a": -1}) == 0
            with pytest.raises(scope_mpi.InputError, match="pip install pyarrow"):
                scope_mpi.train(kind({"a": ["x", "y"]}), [0, 1])
    """
    finish(start([sys.executable, "-c", program]))


@pytest.mark.parametrize("features", [["age"], ["age", "region"]])
def test_a_name_does_what_its_column_does(features):
    table = policies(300).assign(w=lambda t: 1 + t.age % 3, o=lambda t: t.age / 99)
    roles = {"weight": "w", "offset": "o", "exposure": "years", "cluster": "town"}
    named = train(table, "claims", features=features, loss="poisson", validation=table, **roles)
    by_row = {role: table[name] for role, name in roles.items()}
    rows = table[features], table.claims
    given = train(
        *rows, loss="poisson", validation=(*rows, table.w, table.o, table.years), **by_row
    )
    same_model(named, given)
    assert named.held_out_loss == pytest.approx(given.held_out_loss)
    np.testing.assert_allclose(named.standard_errors, given.standard_errors)
    expected = given.predict(table, offset=table.o, exposure="years")
    np.testing.assert_allclose(named.predict(table), expected)
    np.testing.assert_allclose(named.predict(table.to_dict("records")), expected)
    with pytest.raises(ValueError, match="trained with an exposure"):
        given.predict(table)


def test_a_skipped_row_takes_its_label_and_weight_with_it():
    holed, labels = (
        PLAIN.mask(PLAIN > 1.1),
        np.where(np.arange(300) % 50, np.array(["p", "q"])[Y], None),
    )
    kept, weights = holed.notna().all(axis=1) & pd.notna(labels), np.arange(300.0)
    with pytest.warns(UserWarning, match=f"skipped {(~kept).sum()} row"):
        found = train(holed, labels, weight=weights, missing="skip")
    same_model(found, train(PLAIN[kept], labels[kept], weight=weights[kept]))


@pytest.mark.parametrize(
    ("given", "keywords", "cause"),
    [
        ((X, Y), {"text": "a"}, "text is for a table"),
        ((X, "a"), {}, "y names a column"),
        ((PLAIN, Y), {"label": "a"}, "give y or label, not both"),
        ((PLAIN,), {}, "so name one with label"),
        ((PLAIN, Y[1:]), {}, "y has the shape"),
        ((PLAIN, Y), {"weight": "w"}, "no column 'w', for weight"),
        ((PLAIN, Y), {"bins": ["a"]}, "bins must be a dict"),
        ((PLAIN, Y), {"cross": ("a", "b")}, "cross must be pairs"),
        ((PLAIN.assign(k=["p", "q"] * 150), Y), {"validation": (X, Y)}, "no named columns"),
        ((PLAIN.assign(k=1j), Y), {}, "'k' can't hold complex"),
        ((PLAIN.assign(k=[{"a": 1}] * 300), Y), {}, "'k' can't hold struct"),
        ((pd.DataFrame({"k": ["\ud800"] * 300}, dtype=object), Y), {}, "'k' can't hold"),
        ((pl.DataFrame({"k": pl.Series([{1}] * 300, dtype=pl.Object)}), Y), {}, "'k' can't hold"),
        ((pa.table({"k": [pa.MonthDayNano([1, 0, 0])] * 300}), Y), {}, "'k' can't hold"),
        ((PLAIN[:0], Y[:0]), {}, "no rows"),
    ],
)
def test_bad_input_is_named(given, keywords, cause):
    with pytest.raises(InputError, match=cause):
        train(*given, **keywords)


IDS = [uuid.UUID(int=k) for k in (1, 2)]
JSON = getattr(pa, "json_", pa.string)()  # the type came with pyarrow 19
TYPES = {
    "string_view": (pa.array(["p", "q"], pa.string_view()), ["c=p", "c=q"]),
    "json": (pa.array(['{"a":1}', "[]"], JSON), ["c=[]", 'c={"a":1}']),
    "uuid": (pa.array([x.bytes for x in IDS], pa.uuid()), [f"c={x}" for x in IDS]),
    "duration": (pa.array([timedelta(seconds=1.5), timedelta(0)]), ["c"]),
    "tensor": (pa.FixedShapeTensorArray.from_numpy_ndarray(np.eye(2)), ["c[0]", "c[1]"]),
    "half": (pa.array(np.float16([1, 2])), ["c"]),
    "coded integers": (pa.table(pd.DataFrame({"c": pd.Categorical([7, 10])})), ["c=10", "c=7"]),
    "polars": (
        pa.table(pl.DataFrame({"c": pl.Series(["p", "q"], dtype=pl.Categorical)})),
        ["c=p", "c=q"],
    ),
}


@pytest.mark.parametrize("kind", TYPES)
def test_arrows_types_in_memory_and_in_parquet(kind):
    column, names = TYPES[kind]
    table = column if isinstance(column, pa.Table) else pa.table({"c": column})
    table = table.append_column("y", pa.array([0, 1])).append_column("id", TYPES["uuid"][0])
    if by_polars := kind in ("polars", "string_view"):  # pyarrow 18 can't write a view
        pl.from_arrow(table.drop("id")).write_parquet("in.parquet")
    else:
        pq.write_table(table, "in.parquet")
    scope("train", "in.parquet", "--out", "m.h5", *["--id", "id"] * (not by_polars))
    for model in (train(table, id="id"), load_model("m.h5")):
        assert model.feature_names == names
        np.testing.assert_allclose(
            model.decision_function(table.to_pylist()), model.decision_function(table)
        )
        assert model.predict(table).tolist() == [0, 1]
    if kind == "uuid":
        scope("predict", "m.h5", "in.parquet", "--out", "out.csv")
        assert pd.read_csv("out.csv")["id"].tolist() == list(map(str, IDS))


@pytest.mark.parametrize(
    ("column", "names"),
    [
        (pd.Categorical([1, "a"]), ["c=1", "c=a"]),
        (pd.Series([1, 2.5], dtype=object), ["c"]),
        (pd.Series([1, 2], dtype="Int64"), ["c"]),
        (pd.Series([0, 2], dtype="Sparse[float]"), ["c"]),
        (pd.Series(["p", None], dtype="string"), ["c=", "c=p"]),
        (pd.cut([1, 3], [0, 2, 4]), ["c=(0, 2]", "c=(2, 4]"]),
        (pd.Series(list(pd.interval_range(0, 2))), ["c=(0, 1]", "c=(1, 2]"]),
        (pd.period_range("2020", periods=2, freq="M"), ["c"]),
        (np.array([1, 2], ">f8"), ["c"]),
        (np.array([1, 2], np.longdouble), ["c"]),
        (pd.Series(IDS), [f"c={x}" for x in IDS]),
    ],
)
def test_pandas_types(column, names):
    table = pd.DataFrame({"c": column})
    model = train(table, [0, 1])
    assert model.feature_names == names
    assert (
        model.predict(table).tolist() == model.predict(table.to_dict("records")).tolist() == [0, 1]
    )


@pytest.mark.parametrize("workers", [1, 2])
def test_the_classifier_takes_a_table(workers, model, monkeypatch):
    for name, value in OPEN_MPI_PERMISSIONS.items():
        monkeypatch.setenv(name, value)
    table, options = orders(), {name: x for name, x in ORDERS.items() if name != "label"}
    labels = table.pop("late")
    fitted = pickle.loads(
        pickle.dumps(ScopeClassifier(**options, n_workers=workers).fit(table, labels))
    )
    same_model(fitted.model_, model)
    assert list(fitted.feature_names_in_) == list(table)
    assert fitted.predict(table.iloc[:, ::-1]).tolist() == model.predict(table).tolist()


def test_a_search_over_the_features():
    table = policies(600)
    estimator = ScopeRegressor(features=["age", "region"], l2=1e-3)
    search = GridSearchCV(estimator, {"cross": [(), [("region", "age")]]}, cv=2)
    search.fit(pl.from_pandas(table), table.age * (table.region == "r2"))
    assert search.best_params_["cross"] and search.best_score_ > 0.999
