"""The language of formulas: what each term makes, wherever a table is read or scored."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.model_selection import cross_val_score
from statsmodels.genmod import families

import scope_mpi
from scope_mpi import InputError, train
from scope_mpi.sklearn import ScopeClassifier, ScopeRegressor
from tests.support import orders, refused, same_model, scope
from tests.terms import by_name, panel
from tests.test_serving import run_onnx

pytestmark = pytest.mark.filterwarnings("ignore:.*unseen categories")
FREE = {"loss": "squared", "standard_errors": "model"}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("x + z", None),
        ("x*z", None),
        ("kind*x", None),
        ("kind:x", None),
        ("kind*side", None),
        ("kind/side", None),
        ("kind:side", None),
        ("kind*side*x", None),
        ("kind*side*C(w)", None),
        ("kind:side:C(w)", None),
        ("kind:side:x", None),
        ("x + kind:side:x", None),
        ("x*z*kind - x:z:kind", None),
        ("kind + x - 1", None),
        ("0 + kind*side", None),
        ("kind:side - 1", None),
        ("(x + z + side)^2", "(x + z + side)**2"),
        ("log(z) + sqrt(z) + log1p(w)", "np.log(z) + np.sqrt(z) + np.log1p(w)"),
        ("poly(x, 3)*side", "(x + I(x**2) + I(x**3))*side"),
        ("log(clip(z, 1, 3)) + clip(x, -1e-1, 1)", "np.log(z.clip(1, 3)) + x.clip(-0.1, 1)"),
        ("w + cut(w, [2]):x + cut(z, [1, 2.5])", "w + I(w >= 2):x + I(z >= 1) + I(z >= 2.5)"),
        ("year + C(year):x", None),
    ],
)
def test_terms_span_what_patsy_makes_of_them_with_no_column_to_spare(ours, theirs):
    table = panel(400)
    model = train(table, formula=f"squared ~ {ours}", **FREE)
    reference = smf.ols(f"squared ~ {theirs or ours}", table).fit()
    np.testing.assert_allclose(model.predict(table), reference.fittedvalues, atol=1e-7)
    errors = list(by_name(model, "standard_error").values())
    assert len(errors) == reference.df_model + reference.k_constant and np.isfinite(errors).all()
    if "- 1" not in ours and "0 +" not in ours:
        assert model.summary().fit["r2"] == pytest.approx(reference.rsquared)


def test_names_and_their_order_are_the_formulas():
    formula = 'log(gamma) ~ side*x + poly(z, 2) + C(kind, base="a") + log(w) + cut(year, [2013])'
    model = train(panel(), formula=formula, **FREE)
    assert list(by_name(model)) == [
        *("(intercept)", "side=right", "x", "side:x=right", "z", "z^2"),
        *("kind=b", "kind=c:d", "log(w)", "year=below 2013"),
    ]
    assert model.summary().splitlines()[1:3] == [formula, "900 rows"]


@pytest.mark.parametrize("loss", ["logistic", "poisson", "gamma"])
def test_the_deviance_and_aic_are_statsmodels(loss):
    table = panel()
    family = {"logistic": families.Binomial, "poisson": families.Poisson}.get(loss)
    family = family() if family else families.Gamma(families.links.Log())
    reference = smf.glm(f"{loss} ~ x + kind", table, family=family).fit(tol=1e-12)
    fit = train(table, formula=f"{loss} ~ x + kind", loss=loss, l2=0, tol=1e-12).summary().fit
    aic = reference.aic
    if loss == "gamma":  # R counts the dispersion, and takes it from the deviance
        aic = 10 - 2 * family.loglike(table.gamma, reference.mu, scale=reference.deviance / 900)
    assert (fit["rows"], fit["deviance"], fit["aic"]) == pytest.approx(
        (900, reference.deviance, aic)
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (
            "late ~ price + C(shop) + text(note)",
            {"features": ["price"], "categorical": ["shop"], "text": ["note"]},
        ),
        (
            "late ~ cut(size, 4) + dates(when)",
            {"features": ["size"], "bins": {"size": 4}, "dates": ["when"]},
        ),
        ("late ~ cut(size, [21, 26])", {"features": ["size"], "bins": {"size": [21, 26]}}),
        (
            "late ~ city*price + price:size",
            {"features": ["city", "price"], "cross": ["city:price", "price:size"]},
        ),
        ("late ~ . - size - note - when", {"ignore": ["size", "note", "when"]}),
        (
            "late ~ price + city:when.weekday",
            {"features": ["price"], "cross": ["city:when.weekday"]},
        ),
    ],
)
def test_options_are_other_spellings_of_the_same_terms(formula, options):
    table, settings = orders(), {"l2": 1e-2, "tol": 1e-12}
    theirs = train(table, label="late", base_levels=True, **options, **settings)
    same_model(train(table, formula=formula, **settings), theirs)


def test_bins_take_edges_on_the_command_line():
    orders().to_csv("t.csv", index=False)
    scope(
        "train",
        "t.csv",
        "--label",
        "late",
        "--features",
        "size",
        "--bins",
        "size=21:26",
        "--out",
        "m",
    )
    assert scope_mpi.load_model("m").feature_names == [
        *("size=below 21", "size=21 to 26", "size=26 and up")
    ]


def test_a_point_leaves_out_what_other_terms_have_spent():
    table = panel()[["squared", "x", "z", "w", "firm", "year", "kind"]]
    formula = "squared ~ . + log(w) + s(z) + random(firm) | year"
    model = train(table, formula=formula, loss="squared")
    assert list(by_name(model)) == ["x", "w", "kind=a", "kind=c:d", "log(w)"]


def test_the_default_base_has_the_most_exposure_or_else_weight_or_else_rows():
    table = pd.DataFrame({"g": list("aaabbc"), "y": [1, 2, 1, 2, 3, 1]})
    table = table.assign(w=[1, 1, 1, 2, 2, 1], e=[1, 1, 1, 1, 1, 9])
    for terms, options, base in (
        ("g", {}, "a"),
        ("g", {"weight": "w"}, "b"),
        ("g", {"weight": "w", "exposure": "e"}, "c"),
        ("g", {"exposure": table.e}, "c"),
        ("g + offset(log(e))", {}, "c"),
    ):
        model = train(table, formula=f"y ~ {terms}", loss="poisson", l2=0, **options)
        assert model.feature_names == [f"g={x}" for x in "abc" if x != base]


def test_an_event_study_is_read_against_its_base_year():
    table = panel().assign(on=lambda t: 1 * (t.groupby("firm").ngroup() % 2))
    years = sorted(set(table.year) - {2012})
    by_hand = table.assign(**{f"in{year}": table.on * (table.year == year) for year in years})
    terms = " + ".join(f"in{year}" for year in years)
    wanted = train(by_hand, formula=f"squared ~ {terms} | firm + year", loss="squared")
    formula = "squared ~ C(year, base=2012)*on | firm + year"
    with pytest.warns(UserWarning, match="left out: 'on'"):
        found = by_name(train(table, formula=formula, loss="squared"))
    for year in years:
        assert found[f"year:on={year}"] == pytest.approx(by_name(wanted)[f"in{year}"])
    with pytest.raises(InputError, match="base level of 'year' does nothing"):
        train(table, formula=formula.replace("*", ":"), loss="squared")


def test_a_missing_label_is_not_said_to_have_become_a_mean():
    table = panel(100).assign(squared=lambda t: t.squared.mask(t.index < 3))
    with pytest.warns(UserWarning) as said:
        train(table, formula="squared ~ x", missing="mean", **FREE)
    assert [str(x.message)[:16] for x in said] == ["skipped 3 row(s)"]


def test_names_that_python_or_a_parser_would_trip_on():
    names = {"squared": "net (€)", "x": "Sepal.Length", "z": "lambda", "kind": "größe", "w": "2"}
    table = panel(200).rename(columns=names)
    table["größe"] = table["größe"].replace("a", "(0, 1]")
    formula = '`net (€)` ~ Sepal.Length + log( lambda ) +\n C(größe, base="(0, 1]") + poly(`2`, 2)'
    assert list(by_name(train(table, formula=formula, **FREE)))[1:] == [
        *("Sepal.Length", "log(lambda)", "größe=b", "größe=c:d", "2", "2^2")
    ]


@pytest.mark.parametrize(
    ("formula", "marked", "cause"),
    [
        ("squared ~ x + zz", "zz", "no column 'zz'.*did you mean 'z'"),
        ("sqared ~ x", "sqared", "did you mean 'squared'"),
        ("squared ~ x + lg(z)", "lg", "did you mean log"),
        ("squared ~ I(x)", "I", "did you mean poly"),
        ("squared ~ x^2", "x^2", "poly"),
        ("squared ~ x | firm^year", "firm^", "a:b"),
        ("squared ~ log(x + z)", "x + z", "no arithmetic"),
        ("squared ~ x + (1|firm)", "|", "random"),
        ("squared ~ s(z, bs='cr')", "s(z, bs='cr')", "not the arguments of s"),
        ("squared ~ s(z, k=2)", "2", "from 4 to 200"),
        ("squared ~ s(z, monotone='up')", "'up'", "increasing"),
        ("squared ~ s(z):kind", "s(z)", "by=g"),
        ("squared ~ cut(z, [2, 1])", "[2, 1]", "rising"),
        ("squared ~ clip(z, 2, x)", "x", "a number"),
        ("squared ~ x z", "x z", r"a \+ is missing"),
        ("squared ~ x + log(z", "(", "not closed"),
        ("squared ~ x + `z", "`", "not closed"),
        ("squared ~ x + 'z'", "'z'", "backticks"),
        ("squared ~ x + 2", "2", "can't be a number"),
        ("squared ~ x +", "+", "can't be read"),
        ("squared ~ x | firm | year", "|", "one |"),
        ("squared ~ x | log(z)", "log(z)", "only categories"),
        ("squared ~ x:z:w:kind", "kind", "up to 3"),
        ("squared ~ log(squared)", "log(squared)", "is the label"),
        ("squared ~ firm + random(firm)", "firm", "both plain and random"),
        ("squared ~ offset(x) + offset(z) + w", "offset(z)", "one offset"),
        ("C(kind) ~ x", "C(kind) ", "left side"),
        ("x + z", "x", "one ~"),
        ("squared ~ " + "*".join(["(x + z + w)"] * 30), "s", "up to 20,000 terms"),
    ],
)
def test_a_mistake_is_shown_at_its_place(formula, marked, cause):
    with pytest.raises(InputError, match=cause) as caught:
        train(panel(50), formula=formula, loss="squared")
    _, line, marks = str(caught.value).splitlines()
    assert line[marks.index("^") : len(marks)] == marked


@pytest.mark.parametrize(
    "term",
    [
        "open('made', 'w')",
        "__import__('pathlib').Path('made').touch()",
        "{open('made', 'w')}",
        "log(open('made', 'w'))",
        "cut(z, [open('made', 'w')])",
        "s(z, **open('made', 'w'))",
        "log(" * 300 + "z" + ")" * 300,
    ],
)
def test_nothing_in_a_formula_is_run(term):
    with pytest.raises(InputError, match="in formula"):
        train(panel(50), formula=f"squared ~ x + {term}", loss="squared")
    assert not Path("made").exists()


def test_any_jumble_is_trained_or_refused():
    words = [*"~+-*:/^|().,=[]`'01", "x", "kind", "z", "log(", "s(", "C(", "random(", "k=5", " "]
    random, table, trained = np.random.default_rng(0), panel(60), 0
    for _ in range(400):
        formula = "squared ~ x" + "".join(random.choice(words, random.integers(1, 6)))
        try:
            trained += train(table, formula=formula, loss="squared", l2=1).status == "converged"
        except InputError as error:
            assert "formula" in str(error) or "no column left" in str(error), formula
    assert trained


def test_a_bad_value_is_refused_with_its_row_wherever_it_comes():
    table = panel(50)
    model = train(table, formula="log(gamma) ~ log(z) + offset(sqrt(w))", **FREE)
    for column, cause in (("gamma", "above 0"), ("z", "above 0"), ("w", "of at least 0")):
        bad = table.assign(**{column: table[column].mask(table.index == 7, -3)})
        bad.to_csv("t.csv", index=False)
        said = refused("train", "t.csv", "--formula", model.summary().splitlines()[1], "--out", "m")
        assert "line 9" in said and f"{column!r} is -3" in said and cause in said
        for given in (bad, bad.to_dict("records")) if column != "gamma" else ():
            with pytest.raises(InputError, match=f"7: '{column}' is -3"):
                model.predict(given)
    with pytest.warns(UserWarning, match="skipped 1 row"):
        fit = train(bad, formula="gamma ~ log(w)", skip_bad_rows=True, **FREE).summary().fit
    assert fit["rows"] == 49


def test_a_base_that_is_no_level_is_refused():
    for terms in ('C(kind, base="q")', 'x + C(kind, base="q"):x'):
        with pytest.raises(InputError, match="no level 'q' for a base; it has 'a', 'b'"):
            train(panel(50), formula=f"squared ~ {terms}", loss="squared")


EVERYTHING = (
    "log(gamma) ~ poly(x, 2)*side + kind:side:cut(log(z), 3) + x:clip(w, 1, 2) + year"
    ' + s(z, by=kind, k=6) + s(sqrt(w), monotone="increasing", k=4) + random(year)'
    " + random(firm, x) + offset(log1p(w)) | state:side"
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("missing", ["error", "mean"])
def test_a_table_a_record_a_file_and_onnx_score_alike(missing):
    model = train(panel(), formula=EVERYTHING, loss="squared", missing=missing)
    new = panel(60, seed=1, firms=70).assign(z=lambda t: 2 * t.z - 0.9)
    new.loc[:3, ["kind", "year"]] = "new", 2030
    if missing == "mean":
        new.loc[5:8, ["x", "z"]] = np.nan
    wanted = model.predict(new)
    np.testing.assert_allclose(model.predict(new.to_dict("records")), wanted, rtol=1e-11)
    np.testing.assert_allclose(run_onnx(model, new)["prediction"], wanted, rtol=1e-9)
    new.drop(columns="gamma").to_csv("new.csv", index=False)
    scope("predict", "m.h5", "new.csv", "--out", "p.csv")
    np.testing.assert_allclose(pd.read_csv("p.csv").iloc[:, 0], wanted, rtol=1e-9)
    assert scope_mpi.load_model("m.h5").summary() == model.summary()


@pytest.mark.filterwarnings("ignore")
def test_any_ranks_and_shards_give_the_same_model():
    table, given = panel(), ["--loss", "squared", "--out", "m.h5"]
    table.to_csv("t.csv", index=False)
    wanted = train(table, formula=EVERYTHING, loss="squared")
    scope("shard", "t.csv", "--formula", EVERYTHING, "--shards", 5, "--out", "s", ranks=3)
    for words, ranks in ((["t.csv", "--formula", EVERYTHING], 4), (["s", "--threads", 3], None)):
        scope("train", *words, *given, ranks=ranks)
        same_model(found := scope_mpi.load_model("m.h5"), wanted)
        assert found.variances == pytest.approx(wanted.variances)
    mean = np.mean((np.log(table.gamma) - wanted.predict(table)) ** 2)
    for data in ("t.csv", "s"):
        measured = json.loads(scope("evaluate", "m.h5", data, "--json").stdout)
        assert measured["rmse"] ** 2 == pytest.approx(mean)
    assert "goes against the columns" in refused("train", "s", "--formula", "gamma ~ x", *given)


def test_shards_of_another_left_side_are_not_scored():
    panel(50).to_csv("t.csv", index=False)
    scope("shard", "t.csv", "--formula", "gamma ~ x", "--out", "s")
    scope("train", "t.csv", "--formula", "log(gamma) ~ x", "--loss", "squared", "--out", "m")
    assert "Shard it again" in refused("evaluate", "m", "s")


def test_scikit_learn_takes_a_formula_with_or_without_y():
    table, formula = panel(), "log(gamma) ~ x + s(z) + random(firm)"
    wanted, rest = train(table, formula=formula, loss="squared"), table.drop(columns="gamma")
    for given, workers in (((table,), 1), ((rest, table.gamma), 1), ((table, table.gamma), 2)):
        found = ScopeRegressor(formula=formula, n_workers=workers).fit(*given)
        np.testing.assert_allclose(found.predict(rest), wanted.predict(rest), atol=1e-7)
    assert found.score(rest, table.gamma) == pytest.approx(wanted.summary().fit["r2"])
    classifier = ScopeClassifier(formula="~ x + s(z) + random(firm)")
    assert cross_val_score(classifier, table, table.logistic, cv=2).min() > 0.55
    assert ScopeClassifier(formula="side ~ x").fit(table).classes_.tolist() == ["left", "right"]


def test_a_prior_and_a_start_bring_their_formula():
    table, formula = panel(), "poisson ~ log(z) + C(w)*x + cut(year, 3) + offset(log(z))"
    first = train(table, formula=formula, loss="poisson", l2=0)
    later = train(panel(seed=1), prior=first, l2=1e6)
    assert later.feature_names == first.feature_names
    np.testing.assert_allclose(later.coef, first.coef, atol=1e-4)
    mixed = train(table, formula="squared ~ x + year + random(year)", loss="squared")
    same_model(train(table, init=mixed, loss="squared"), mixed)


def test_a_formula_with_no_options_has_its_penalty_chosen():
    model = train(orders(), formula="late ~ . + log(size)")
    assert model.curve is not None and model.l2 > 0
    assert set(model.summary().fit) == {"rows", "deviance"}


def test_the_fit_of_a_wide_model_is_measured():
    table = orders()
    model = train(table, formula="late ~ price + text(note)", hash_bits=22, l2=1e-3)
    right = model.predict_proba(table)[np.arange(len(table)), 1 * (table.late == "yes")]
    assert model.summary().fit["deviance"] == pytest.approx(-2 * np.log(right).sum())


@pytest.mark.parametrize(
    ("terms", "options", "cause"),
    [
        ("x", {"features": ["z"]}, "formula or features"),
        ("x", {"label": "z"}, "its own label"),
        ("kind", {"fit_intercept": False}, "add - 1"),
        ("x | firm", {"loss": "huber"}, "need a likelihood"),
        ("x | firm", {"l2": "auto"}, "one number"),
        ("x | firm", {"cv": 3}, "can't go with smooth"),
        ("x | firm", {"lower": {"firm": 0}}, "for plain terms"),
        ("x + s(z)", {"hash_bits": 8}, "hash_bits"),
        ("x + random(firm)", {"cluster": "firm"}, "absorb the groups"),
        ("z + random(x)", {}, "only one row"),
        ("z | x", {}, "no row is left"),
    ],
)
def test_what_cannot_go_together_is_refused(terms, options, cause):
    with pytest.raises(InputError, match=cause):
        train(panel(), formula=f"squared ~ {terms}", **{"loss": "squared"} | options)
