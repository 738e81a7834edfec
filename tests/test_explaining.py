"""`explain`, `transform`, `plot`, `relativities`, the largest terms, and a notebook's tables."""

import io
import warnings

import matplotlib
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from matplotlib.figure import Figure

import scope_mpi
from tests.support import ORDERS, generate, orders, policies, refused, scope
from tests.test_judging import NASTY

FREQUENCY = {"loss": "poisson", "exposure": "years", "standard_errors": "model"}


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


@pytest.mark.parametrize(
    "options",
    [{}, {"normalize_rows": True}, {"hash_bits": 3}, {"hash_bits": 22, "normalize_rows": True}],
    ids=str,
)
def test_the_terms_add_up_to_the_score_and_the_command_names_the_largest(options):
    (table := orders().set_axis(range(400, 0, -1))).to_parquet("t.parquet", index=False)
    (
        model := scope_mpi.train(
            table, **ORDERS | options | {"text": [], "ngrams": None, "ignore": ["note"]}
        )
    ).save("m.h5")
    parts, scores = model.explain(table), model.decision_function(table)
    assert parts.index.equals(table.index) and {"city", "city:shop", "when.hour"} < {*parts}
    np.testing.assert_allclose(parts.sum(axis=1), scores, atol=1e-12)
    np.testing.assert_allclose(
        model.transform(table) @ model.coef[0] + model.intercept, scores, atol=1e-12
    )
    np.testing.assert_allclose(model.explain(table[:2].to_dict("records")), parts[:2], atol=1e-12)
    if "normalize_rows" not in options:
        assert parts.city.groupby(table.city).nunique().max() == 1
        np.testing.assert_allclose(parts.price, table.price * model.coef[0, 0])
    for out, read, ranks in (
        ("p.csv", pd.read_csv, None),
        ("p.parquet", pd.read_parquet, 3 * (not options)),
    ):
        scope("predict", "m.h5", "t.parquet", "--explain", 3, "--out", out, ranks=ranks or None)
        found, terms = read(out), parts.drop(columns="(intercept)")
        np.testing.assert_allclose(found.score, scores, atol=1e-12)
        for k in range(3):
            own = terms.to_numpy()[
                np.arange(400), terms.columns.get_indexer(found[f"term_{k + 1}"])
            ]
            np.testing.assert_allclose(found[f"effect_{k + 1}"], own)
            np.testing.assert_allclose(abs(own), np.sort(abs(terms))[:, -1 - k])


def test_a_text_is_parted_into_its_words():
    (table := orders()).to_csv("t.csv", index=False)
    (model := scope_mpi.train(table, label="late", features=["note"], text=["note"], l2=1e-3)).save(
        "m.h5"
    )
    words = model.explain(table, term="note")
    np.testing.assert_allclose(words.filter(like="note=").sum(axis=1), model.explain(table).note)
    scope("predict", "m.h5", "t.csv", "--explain", 2, "--out", "p.csv")
    found = pd.read_csv("p.csv")
    assert (found.term_1[table.note == "slow"] == "note=slow").all()
    assert found.term_2[table.note == "slow"].isna().all() and (table.note == "slow").any()


def test_special_terms_and_the_exposure_each_have_their_column():
    table = policies()
    model = scope_mpi.train(
        table, formula="claims ~ fuel + s(age) + random(town) | region", **FREQUENCY
    )
    parts = model.explain(table)
    assert list(parts) == ["fuel", "s(age)", "town", "region", "(intercept)", "(offset)"]
    np.testing.assert_allclose(parts.sum(axis=1), model.decision_function(table), atol=1e-12)
    np.testing.assert_allclose(parts["(offset)"], np.log(table.years))
    assert model.transform(table.drop(columns="years")).shape == (1500, len(model.feature_names))
    axes = model.plot(ax=Figure().subplots())
    sizes = {
        x.get_text(): bar.get_width()
        for x, bar in zip(axes.get_yticklabels(), axes.patches, strict=True)
    }
    assert sizes == pytest.approx(parts.iloc[:, :4].std().to_dict(), rel=0.1)


@pytest.mark.parametrize("density", [1.0, 0.2])
def test_an_array_has_a_term_for_each_column_and_a_score_for_each_class(density):
    X, y = generate(density=density, classes=3)
    model = scope_mpi.train(X, y, l2=0.01)
    scores = model.decision_function(X)
    np.testing.assert_allclose(model.explain(X).sum(axis=1), scores.max(axis=1))
    np.testing.assert_allclose(model.explain(X, output=1).iloc[:, :-1], dense(X) * model.coef[1])
    assert sp.issparse(model.transform(X)) == sp.issparse(X)


def test_the_largest_coefficients_do_not_depend_on_units():
    X, y = generate(columns=8)
    units = 10.0 ** np.arange(-4, 4)
    scope_mpi.train(X * units, y, l2=0).save("m.h5")
    one, other = (
        x.summary(top=4).rows[1:]
        for x in (scope_mpi.train(X, y, l2=0), scope_mpi.load_model("m.h5"))
    )
    assert [row["name"] for row in one] == [row["name"] for row in other]
    wanted = [row["coefficient"] * X[:, int(row["name"])].std() for row in one]
    assert [row["effect"] for row in other] == pytest.approx(wanted, rel=1e-4)


def test_a_tariffs_table_gives_every_premium():
    (table := policies().replace({"r3": "=r3"})).to_csv("t.csv", index=False)
    claims = table[table.claims > 0].assign(size=lambda x: x.amount / x.claims)
    claims[claims.region.ne("r1") | (claims.age > 60)].to_csv("claims.csv", index=False)
    words = "--standard-errors", "model", "--formula", "claims ~ cut(age, 3) + region + fuel"
    scope("train", "t.csv", "--loss", "poisson", "--exposure", "years", *words, "--out", "often.h5")
    severity = "train", "claims.csv", "--loss", "gamma", "--weight", "claims", *words[:2], "--out"
    scope(*severity, "alone.h5", "--formula", "size ~ cut(age, 3) + region")
    assert "--like" in refused("relativities", "often.h5", "alone.h5", "--out", "r.csv")
    for how in (("--label", "size"), ("--formula", "size ~ cut(age, 3) + region")):
        assert not scope(*severity, "large.h5", "--like", "often.h5", *how).stderr
        assert not scope("relativities", "often.h5", "large.h5", "--out", "r.csv").stderr
    found = pd.read_csv("r.csv").fillna({"level": ""})
    assert "'=r3" in found.level.tolist()
    found["level"] = found.level.str.lstrip("'")
    pd.testing.assert_frame_equal(found, scope_mpi.relativities("often.h5", "large.h5"))
    regions = found[found.term == "region"].set_index("level")
    assert regions.exposure.to_dict() == pytest.approx(
        table.groupby("region").years.sum().to_dict()
    )
    assert (regions.loc["r1"].iloc[2:] == 1).all()
    often, large = map(scope_mpi.load_model, ("often.h5", "large.h5"))
    (row,) = (x for x in often.summary().rows if x["name"] == "region=r2")
    np.testing.assert_allclose(
        regions.loc["r2", ["often_lower", "often_upper"]].tolist(),
        np.exp([row["lower"], row["upper"]]),
    )
    products = found.set_index(["term", "level"])["product"]
    premium = (
        products["(intercept)", ""]
        * products["age"].iloc[0]
        * products["region", "r2"]
        * products["fuel", "diesel"]
    )
    record = {"age": 18, "region": "r2", "fuel": "diesel", "years": 1}
    assert premium == pytest.approx((often.predict(record) * large.predict(record)).item())


def test_what_has_no_relativities_is_refused():
    table = policies()
    for said, options in (
        ("do not multiply", {"loss": "squared"}),
        ("hashed", {"loss": "poisson", "hash_bits": 4}),
    ):
        with pytest.raises(scope_mpi.InputError, match=said):
            scope_mpi.train(table, "claims", features=["town"], l2=1, **options).relativities()


def test_plots_show_the_effects_with_their_intervals():
    matplotlib.use("agg")
    table = policies().replace({"r2": NASTY}).assign(x=np.linspace(0, 1, 1500))
    model = scope_mpi.train(
        table, formula="claims ~ region + x + s(age, by=fuel) + town", **FREQUENCY
    )
    rows = {row["name"]: row for row in model.summary().rows}
    axes = {term: model.plot(term) for term in (None, "region", "x", "s(age, by=fuel)", "town")}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        for each in axes.values():
            each.figure.savefig(io.BytesIO(), dpi=30)
    assert axes["s(age, by=fuel)"].get_legend().get_title().get_text() == "fuel"
    assert axes["region"].get_title() == "region"
    matplotlib.pyplot.close("all")
    (dots, _, (bars,)), labels = (
        axes["region"].containers[0],
        [x.get_text() for x in axes["region"].get_yticklabels()],
    )
    own, wanted = labels.index("r3"), rows["region=r3"]
    assert (
        dots.get_xdata()[own] == wanted["coefficient"] and dots.get_xdata()[labels.index("r1")] == 0
    )
    np.testing.assert_allclose(bars.get_segments()[own][:, 0], [wanted["lower"], wanted["upper"]])
    x, y = axes["x"].lines[0].get_data()
    assert np.diff(y) / np.diff(x) == pytest.approx(rows["x"]["coefficient"])
    x, y = axes["s(age, by=fuel)"].lines[0].get_data()
    np.testing.assert_allclose(
        y,
        [row["coefficient"] for row in model.summary(term="s(age, by=fuel)", at=x).rows[: len(x)]],
    )
    assert len(axes["town"].lines[0].get_ydata()) == 60
    with pytest.raises(scope_mpi.InputError, match="did you mean 'region'"):
        model.plot("regoin")
    for page in (model._repr_html_(), model.summary()._repr_html_()):
        assert "<table>" in page and "<script" not in page and "region" in page
    assert "&lt;script&gt;" in page
