"""Crosses, text, bins and dates, against pandas and scikit-learn."""

import re
import subprocess
import sys
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfVectorizer

import scope_mpi
from scope_mpi import InputError, load_model, train
from scope_mpi._data.features import histogram, vocabulary
from scope_mpi._data.learn import census
from scope_mpi._data.read.text import chunks
from scope_mpi._kernels import words
from tests.support import ORDERS, flags, load, orders, refused, same_model, scope, write

READING = {name: x for name, x in ORDERS.items() if name not in ("l2", "tol")}


def encoded(table, workers=1, **options):
    """The rows that the Workers make of a table's CSV, as a frame by the columns' names."""
    table.to_csv("in.csv", index=False)
    options["bins"] = list(options.get("bins", {}).items())
    X, _, data = load(["in.csv"], workers, **options)
    return pd.DataFrame(X, columns=list(data.layout.encoding.names(X.shape[1])))


def dummies(name, values):
    return pd.get_dummies(values, prefix=name, prefix_sep="=").astype(float)


def test_each_kind_of_feature_agrees_with_pandas_and_scikit_learn():
    table = orders()
    found, city, day = (
        encoded(table, 3, **READING),
        table.city.fillna(""),
        table.when.dt.strftime("%a"),
    )
    edges = [float(x[1]) for x in map(re.compile(r"size=([\d.]+) ").match, found) if x]
    levels = [name.removeprefix("size=") for name in found if name.startswith("size=")]
    size = pd.cut(table["size"], [-np.inf, *edges, np.inf], right=False, labels=levels).astype(str)
    assert len(levels) == 4 and size.value_counts().between(95, 105).all()
    tfidf = TfidfVectorizer(ngram_range=(1, 2)).fit(table.note)
    middle = table.when.min() + (table.when.max() - table.when.min()) / 2
    parts = [
        table.price,
        ((table.when - middle) / pd.Timedelta(days=365.2425)).rename("when.trend"),
        *(dummies(name, x) for name, x in (("size", size), ("city", city), ("shop", table.shop))),
        dummies("when.month", table.when.dt.month),
        dummies("when.weekday", day),
        dummies("when.hour", table.when.dt.hour),
        dummies("city:shop", city.str.replace(":", "\\:") + ":" + table.shop.astype(str)),
        dummies("shop:price", table.shop).mul(table.price, axis=0),
        dummies("size:when.weekday", size + ":" + day),
        pd.DataFrame(
            tfidf.transform(table.note).toarray(), columns="note=" + tfidf.get_feature_names_out()
        ),
    ]
    pd.testing.assert_frame_equal(found, pd.concat(parts, axis=1), check_like=True, atol=1e-12)


@pytest.mark.parametrize("more", [{}, {"hash_bits": 7}, {"base_levels": True}, {"missing": "mean"}])
def test_nothing_depends_on_the_workers(more, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK", 4000)
    monkeypatch.setattr(histogram, "_BUCKETS", 30)
    table = orders()
    if "missing" in more:
        table.loc[::9, ["price", "size", "when", "note"]] = None
    first, other = (encoded(table, workers, **READING, **more) for workers in (1, 7))
    pd.testing.assert_frame_equal(first, other, check_exact=True)
    if "missing" in more:
        assert (first["when.hour="][::9] == 1).all() and first["size="].sum() == len(table[::9])
        assert first["when.trend"][0] == pytest.approx(first["when.trend"].mean())


@pytest.mark.parametrize("seed", range(5))
def test_words_are_cut_as_scikit_learn_cuts_them(seed):
    random, signs = np.random.default_rng(seed), [*"aB1_ ,.'-\n\0éÜßжЖ漢字٣Ⱥ𐐀😀²", " "]
    sentences = ["".join(random.choice(signs, n)) for n in random.integers(40, size=200)]
    (letters, starts, ends), indptr = words.terms(vocabulary.packed(sentences), 3, None)
    found = [letters[a:b].tobytes().decode() for a, b in zip(starts, ends, strict=True)]
    theirs = TfidfVectorizer(ngram_range=(1, 3)).build_analyzer()
    assert [found[a:b] for a, b in pairwise(indptr)] == list(map(theirs, sentences))
    lexicon, numbers = words.Lexicon(), {word: k for k, word in enumerate(dict.fromkeys(found))}
    assert lexicon.add(vocabulary.packed(found)).tolist() == [numbers[word] for word in found]
    assert lexicon.find(vocabulary.packed(["?", *numbers])).tolist() == [-1, *numbers.values()]


@pytest.mark.parametrize("length", [0, 5, 300])
def test_rows_are_tidied_as_scipy_does(length):
    random = np.random.default_rng(length)
    indptr = np.cumsum([0, *random.integers(length + 1, size=20)])
    indices, values = (
        random.integers(-2, 50, indptr[-1], np.int32),
        random.integers(3, size=indptr[-1]) * 1.0,
    )
    expected = sp.csr_matrix((values * (indices >= 0), indices.clip(0), indptr.copy()), (20, 50))
    expected.sum_duplicates()
    expected.eliminate_zeros()
    found = vocabulary.tidied(values, indices, indptr)
    for ours, theirs in zip(vars(found).values(), ("data", "indices", "indptr"), strict=True):
        assert np.array_equal(ours, getattr(expected, theirs))


@pytest.mark.parametrize("kind", ["normal", "times", "skewed", "mostly 0", "three"])
def test_bins_are_of_about_equal_size_however_the_rows_are_split(kind):
    z = np.random.default_rng(0).standard_normal(100_000)
    values = {
        "normal": z,
        "times": 1.7e9 + z,
        "skewed": np.exp(9 * z),
        "mostly 0": z * (z > 0.5),
        "three": np.sign(z.round()),
    }[kind]
    whole, merged = histogram.Histogram.of(values), histogram.Histogram()
    for part in np.array_split(np.sort(values), 7)[::-1]:
        merged.add(histogram.Histogram.of(part))
    assert whole.edges(10) == merged.edges(10) and whole.buckets.shape[1] <= 1 << 15
    sizes = np.bincount(np.searchsorted(whole.edges(10), values, side="right"))
    assert len(sizes) == (3 if kind == "three" else 10)
    sizes = sizes[kind == "mostly 0" :]
    assert kind == "three" or sizes.max() < 1.02 * sizes.min()


MOMENT = datetime(1969, 12, 31, 23, 30, tzinfo=timezone.utc)


@pytest.mark.parametrize(
    ("written", "pattern"),
    [
        ("1969-12-31 23:30", None),
        ("1969-12-31T23:30:00.25Z", None),
        ("1970-01-01 01:00:00+01:30", None),
        ("1969/12/31 23:30:00 UTC", None),
        ("31.12.1969 23:30", "%d.%m.%Y %H:%M"),
        ("12/31/69 11:30 PM", "%m/%d/%y %I:%M %p"),
        (196912312330, "%Y%m%d%H%M"),
        (MOMENT.astimezone(timezone(timedelta(hours=-5))), None),
    ],
)
def test_spellings_of_one_time(written, pattern):
    options = {"dates": "t", "date_format": pattern, "loss": "squared"}
    model = train(pd.DataFrame({"t": [written] * 2}), [1, 2], **options)
    assert model.feature_names == ["t.trend", "t.month=12", "t.weekday=Wed", "t.hour=23"]
    model.coef[0, 0] = 365.2425 * 86400
    alike, other = MOMENT.replace(tzinfo=None), MOMENT
    if re.search(r"(Z|UTC|[-+]0\d:\d\d)$", str(written)):
        alike, other = other, alike
    for given in ({"t": written}, {"t": alike}, pd.DataFrame({"t": [alike]})):
        assert model.predict(given) == pytest.approx(1.5, abs=1e-3)
    for given in ({"t": other}, pd.DataFrame({"t": [other]}), pd.DataFrame({"t": [str(other)]})):
        with pytest.raises(ValueError, match="time zone, but the times for training have"):
            model.predict(given)


def unix_times(unit, kind):
    """From 1980 to 2099, and the same instants as pandas writes them."""
    ticks, random = pd.Timedelta("1s") // pd.Timedelta(1, unit), np.random.default_rng(0)
    first, end = (int(pd.Timestamp(year, tz="UTC").timestamp()) for year in ("1980", "2100"))
    numbers = random.integers(first * ticks, end * ticks, 40)
    numbers[:3] = first * ticks, 1706745600 * ticks, 1706745600 * ticks - 1
    numbers = numbers + 0.75 * (ticks == 1) if kind is float else numbers
    moments = pd.to_datetime(numbers.astype(np.int64), unit=unit, utc=True)
    return numbers, moments.strftime("%Y-%m-%dT%H:%M:%SZ")


@pytest.mark.parametrize("kind", [int, float])
@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_unix_times_are_the_instants_that_pandas_finds(unit, kind):
    (numbers, written), y = unix_times(unit, kind), np.random.default_rng(1).normal(size=40)
    unix, iso = (pd.DataFrame({"t": t, "y": y}) for t in (numbers, written))
    pd.testing.assert_frame_equal(
        encoded(unix, 3, dates=["t"]), encoded(iso, dates=["t"]), check_exact=True
    )
    options = {"loss": "squared", "l2": 0.1}
    reference = train(iso, **options)
    expected = reference.predict(iso)
    exact = [{"t": Decimal(x)} for x in numbers.tolist()]
    forms = [unix, iso, unix.astype(str), unix.convert_dtypes(), unix.astype({"t": "category"})]
    forms += [exact, [{"t": x} for x in numbers], *(x.to_dict("records") for x in forms[:3])]
    by_formula = train(unix, formula="y ~ dates(t)", **options)
    for model in (reference, train(unix, dates="t", **options), by_formula):
        wanted = model.predict(iso) if model is by_formula else expected
        for given in forms:
            np.testing.assert_allclose(model.predict(given), wanted, atol=1e-12)
    assert list(encoded(unix)) == ["t"]


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        (20240131, "digits are a date's, give date_format='%Y%m%d'"),
        (202401312359, "date_format='%Y%m%d%H%M'"),
        (20240131235959, "date_format='%Y%m%d%H%M%S'"),
        (20240131235959123, "from 1980 to 2099"),
        *((x, "from 1980 to 2099.*na_values") for x in (2024, 7, 0, -1706745600, 0.5, 45322.5)),
        *((x, "from 1980 to 2099") for x in (315532799, 4102444800, 2**64 - 1, 1e30)),
        ("1.70675E+12", "a spreadsheet has rounded it"),
        (np.inf, "is no time"),
        (True, "is no time"),
        (pd.Timedelta(1706745600), "is no time|needs a time"),
    ],
)
def test_a_number_that_may_be_no_unix_time_is_refused(value, cause):
    options, bad = {"dates": "t", "loss": "squared"}, pd.DataFrame({"t": [value] * 2})
    with pytest.raises(InputError, match=cause):
        train(bad, [1, 2], **options)
    model = train(pd.DataFrame({"t": [1706745600, 1716745600]}), [1, 2], **options)
    for given in (bad, bad.astype(str), {"t": value}):
        with pytest.raises(InputError, match=cause):
            model.predict(given)


@pytest.mark.parametrize("pattern", ["%Y%m%d%H", "%y%m%d%H%M"])
def test_ten_digits_that_may_be_dates_need_a_pattern_which_then_wins(pattern):
    moments = pd.date_range("2024-01-30", periods=50, freq="7h")
    digits = pd.DataFrame({"t": moments.strftime(pattern).astype(int), "y": np.arange(50) % 2})
    for read in (train, encoded):
        with pytest.raises(InputError, match=f"Unix times or the digits of dates.*{pattern}"):
            read(digits, dates=["t"])
    found = encoded(digits, dates=["t"], date_format=pattern)
    pd.testing.assert_frame_equal(found, encoded(digits.assign(t=moments)))
    model = train(digits, dates="t", date_format=pattern)
    for given in ({"t": 1706745600}, pd.DataFrame({"t": [1706745600]})):
        with pytest.raises(InputError, match="no number is read as a Unix time"):
            model.predict(given)


def test_a_unix_time_is_in_utc_and_may_stand_beside_other_forms():
    table = pd.DataFrame({"u": [1706745600, 1716745600000], "d": ["31/01/2024", "13/02/2024"]})
    model = train(table, [1, 2], dates=["u", "d"], date_format="%d/%m/%Y", loss="squared")
    for change, cause in (
        ({"u": "2024-02-01 00:00"}, "has no time zone, but the times for training have one"),
        ({"d": 1706745600}, "is a Unix time, which is in UTC, but .* have no time zone"),
    ):
        for given in (table.assign(**change), table.assign(**change).to_dict("records")):
            with pytest.raises(InputError, match=cause):
                model.predict(given)
    mixed = table.assign(u=["2024-02-01T01:00+01:00", "1716745600.5"])
    assert model.predict(mixed).tolist() == model.predict(table).tolist()


@pytest.mark.filterwarnings("ignore:missing numbers")
def test_a_unix_time_may_be_missing():
    table = pd.DataFrame({"t": [1706745600.5, 1716745600, 0, np.nan], "y": [1, 2, 3, 3]})
    options = {"dates": "t", "na_values": ["0"], "missing": "mean", "loss": "squared", "l2": 1e-9}
    model, text = train(table, **options), table.assign(t=["1706745600.5", "1716745600", "0.0", ""])
    for given in (table, table.to_dict("records"), text, text.to_dict("records")):
        np.testing.assert_allclose(model.predict(given), table.y, atol=1e-3)
    model.save("m.h5")
    program = (
        "import sys; sys.modules['pyarrow'] = None; import scope_mpi; "
        "print(*scope_mpi.load_model('m.h5').predict([{'t': 1706745600.5}, {'t': 1.7167456e18}]))"
    )
    found = subprocess.check_output([sys.executable, "-c", program], timeout=60)
    assert list(map(float, found.split())) == pytest.approx([1, 2], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--dates d", "line 2: '01/02/2024' in column 'd' is no time.*--date-format"),
        ("--dates d --date-format %m/%d/%Y", "line 3: '13/02/2024' in column 'd' is no time"),
        (
            "--dates e --ignore d --date-format %d.%m.%Y",
            "line 3: '30.02.2023' in column 'e' is no time",
        ),
        ("--dates x", "'1' in column 'x' is no time"),
        ("--dates d --date-format %d", "--date-format must be"),
        ("--dates d --date-format %d/%m/%Y%Z", "can't read a zone's name"),
        ("--cross c:y", "can't take the label"),
        ("--cross c:c", "with itself"),
        ("--cross c", "--cross must be pairs"),
        ("--cross c:x:n", "two columns at a time"),
        ("--cross c:nn", "no column 'nn', for --cross; did you mean 'n'"),
        ("--cross c:d --dates d", "a part of the time 'd': 'd.trend'"),
        ("--cross c:d --text d", "'d' is neither"),
        ("--text c --categorical c", "--categorical and --text both name 'c'"),
        ("--text y", "--text names the label"),
        ("--bins c=3", "'a' in column 'c' is not a number"),
        ("--bins x=1", "--bins must be a whole number from 2 to 1000"),
        ("--bins x", "--bins must be NAME=N"),
        ("--ngrams 2", "--ngrams goes with --text"),
    ],
)
def test_what_cannot_be_made_is_refused(options, cause):
    write("in.csv", "x,n,c,d,e,y / 1,2,a,01/02/2024,1.2.2023,0 / 2,1,b,13/02/2024,30.02.2023,1")
    assert re.search(cause, refused("train", "in.csv", "--out", "m.h5", *options.split()))


def test_a_column_may_serve_only_in_a_cross_and_a_part_of_a_time_may_be_left_out():
    options = {"features": ["price"], "dates": ["when"], "ignore": ["when.hour", "when.month"]}
    found = encoded(orders(), label="late", cross=["city:when.trend"], **options)
    assert {name.split("=")[0] for name in found} == {
        "price",
        "when.trend",
        "when.weekday",
        "city:when.trend",
    }


def test_with_base_levels_crosses_leave_every_column_identified():
    table = orders()[["price", "city", "shop", "late"]]
    options = {"label": "late", "categorical": ["shop"], "cross": ORDERS["cross"][:2]}
    whole, less = (encoded(table, base_levels=x, **options).assign(one=1) for x in (False, True))
    assert np.linalg.matrix_rank(whole) == np.linalg.matrix_rank(less) == less.shape[1]
    model = train(
        table, base_levels=True, **options
    )  # a warning of unseen levels would be an error
    expected = less.drop(columns="one") @ model.coef[0] + model.intercept
    for given in (table, table.to_dict("records")):
        np.testing.assert_allclose(model.decision_function(given), expected)


@pytest.mark.parametrize("option", [{"text": "note"}, {"cross": [("city", "shop")]}])
def test_past_the_limit_the_cure_is_hashing(option, monkeypatch):
    monkeypatch.setattr(census, "MAX_CATEGORIES", 5)
    options = {"label": "late", "features": "price", "categorical": "shop", **option}
    with pytest.raises(
        InputError, match=r"the limit, 5, most of them in '(note|city:shop)'.*hash_bits"
    ):
        train(orders(), **options)
    assert train(orders(), hash_bits=8, **options).coef.shape == (1, 257)


def test_hashed_text_is_its_counts_at_length_one():
    found = encoded(pd.DataFrame({"t": ["aa bb aa", ""], "y": [0, 1]}), text=["t"], hash_bits=10)
    assert sorted(found.iloc[0])[-3:] == pytest.approx([0, 5**-0.5, 2 * 5**-0.5])
    assert not found.iloc[1].any()


@pytest.mark.parametrize("more", [{}, {"hash_bits": 8}])
def test_shards_and_like(more):
    orders().to_csv("in.csv", index=False)
    orders(50, seed=1).to_csv("test.csv", index=False)
    scope("shard", "in.csv", "--out", "shards", "--shards", 3, *flags(READING | more))
    scope("train", "shards", "--out", "m.h5", "--l2", 1e-2, "--tol", 1e-12)
    same_model(load_model("m.h5"), train(orders(), **ORDERS, **more))
    scope("shard", "test.csv", "--out", "test", "--like", "shards", *flags(READING))
    for name in ("test", "test.csv"):
        scope("predict", "m.h5", name, "--out", f"{name}.out")
    assert Path("test.out").read_text() == Path("test.csv.out").read_text()
    for option in (["--text", "city"], ["--cross", "city:price"], ["--ngrams", 3]):
        assert "goes against" in refused("evaluate", "m.h5", "test.csv", *option)


@pytest.mark.parametrize("option", [["--text", "note"], ["--dates", "when"], ["--bins", "size=3"]])
def test_shards_that_learnt_their_features_apart_from_a_prior_are_refused(option):
    orders().to_csv("in.csv", index=False)
    orders(50, seed=1).to_csv("day.csv", index=False)
    reading = "--label", "late", "--features", "price", *option
    scope("train", "in.csv", "--out", "m.h5", *reading)
    scope("shard", "day.csv", "--out", "day", *reading)
    assert "--like it" in refused("train", "day", "--out", "m.h5", "--prior", "m.h5")
    scope("shard", "day.csv", "--out", "day", "--like", "m.h5")
    scope("train", "day", "--out", "m.h5", "--prior", "m.h5")


def test_a_prior_keeps_what_its_features_mean():
    """So strong a pull leaves the predictions as they were, but for the intercept."""
    before, day = train(orders(), **ORDERS), orders(30, seed=1).assign(note="slow unheard")
    after, rows = train(day, prior=before, l2=1e7), orders()
    assert set(after.feature_names) > {*before.feature_names, "note=slow unheard"} - {"note=slow"}
    after.save("m.h5")
    change = scope_mpi.load_model("m.h5").decision_function(rows) - before.decision_function(rows)
    assert np.ptp(change) < 1e-5
