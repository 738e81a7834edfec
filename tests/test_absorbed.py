"""Absorbed effects, against regressions that have a column for each level."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.genmod import families

import scope_mpi
from scope_mpi import ConvergenceWarning, train
from scope_mpi._solver.terms import errors
from tests.support import scope
from tests.terms import by_name, dummies, panel

pytestmark = pytest.mark.filterwarnings("ignore:with only . clusters")
FAMILIES = {
    "squared": families.Gaussian(),
    "logistic": families.Binomial(),
    "poisson": families.Poisson(),
    "gamma": families.Gamma(families.links.Log()),
    "tweedie": families.Tweedie(var_power=1.5),
}


def with_columns(table, loss, plain, *effects, **more):
    """The plain columns come first."""
    levels = (dummies(table, *x.split(":"))[:, bool(k) :] for k, x in enumerate(effects))
    X = np.column_stack([table[plain], *levels])
    return sm.GLM(table[loss], X, FAMILIES[loss], **more).fit(tol=1e-13), X


def squared_sums(scores, table, *columns):
    sums = dummies(table, *columns).T @ scores
    return sums.T @ sums


@pytest.mark.parametrize("loss", FAMILIES)
def test_coefficients_and_errors_follow_fixest(loss, elimination):
    table = panel(1500, firms=30)
    reference, X = with_columns(table, loss, ["x", "z"], "firm", "year:side")
    (n, k), family, means = X.shape, FAMILIES[loss], reference.mu
    slopes = 1 / family.link.deriv(means)
    bread = np.linalg.inv(X.T * (slopes**2 / family.variance(means)) @ X)
    scores = X * ((table[loss].to_numpy() - means) * slopes / family.variance(means))[:, None]
    by_firm, by_year = (squared_sums(scores, table, x) for x in ("firm", "year"))
    both = by_firm + by_year - squared_sums(scores, table, "firm", "year")
    has_dispersion = loss not in ("logistic", "poisson")
    for options, meat in (
        ({}, np.linalg.inv(bread) * (reference.scale if has_dispersion else (n - 1) / (n - k))),
        ({"standard_errors": "robust"}, scores.T @ scores * n / (n - k)),
        ({"cluster": "firm"}, by_firm * 30 / 29 * (n - 1) / (n - k + 29)),
        ({"cluster": "kind"}, squared_sums(scores, table, "kind") * 3 / 2 * (n - 1) / (n - k)),
        ({"cluster": ["firm", "year"]}, both * 8 / 7 * (n - 1) / (n - k + 29 + 15)),
    ):
        model = train(table, formula=f"{loss} ~ x + z | firm + year:side", loss=loss, **options)
        np.testing.assert_allclose(model.coef[0, :2], reference.params[:2], rtol=1e-7)
        wanted = np.sqrt((bread @ meat @ bread).diagonal()[:2])
        np.testing.assert_allclose(model.standard_errors[0, :2], wanted, rtol=1e-5)
    scored = model.predict_proba(table)[:, 1] if loss == "logistic" else model.predict(table)
    np.testing.assert_allclose(scored, means, rtol=1e-5, atol=1e-6)
    assert list(by_name(model)) == ["x", "z"] and model.l2 == 0
    assert (model.gap is None) == (elimination == "iterated")


def test_the_fit_is_given_in_all_and_within_the_effects(elimination):
    table = panel(firms=20)
    fit = train(table, formula="squared ~ x + z | firm + year", loss="squared").summary().fit
    left, before = (
        with_columns(table, "squared", plain, "firm", "year")[0].deviance
        for plain in (["x", "z"], [])
    )
    whole = len(table) * table.squared.var(ddof=0)
    assert (fit["r2"], fit["within_r2"]) == pytest.approx((1 - left / whole, 1 - left / before))
    counts = train(table, formula="poisson ~ x | firm + year", loss="poisson").summary().fit
    reference, _ = with_columns(table, "poisson", ["x"], "firm", "year")
    assert (counts["deviance"], counts["aic"]) == pytest.approx((reference.deviance, reference.aic))


def test_the_gap_bounds_the_distance_from_the_optimum():
    table, options = panel(), {"formula": "poisson ~ x | firm + year", "loss": "poisson"}
    best = with_columns(table, "poisson", ["x"], "firm", "year")[0].deviance / 2 / len(table)
    with pytest.warns(ConvergenceWarning, match="max_rounds"):
        short = train(table, max_rounds=2, **options)
    assert 1e-12 < short.objective - best <= short.gap
    assert train(table, **options).objective == pytest.approx(best, rel=1e-11)


@pytest.mark.parametrize("options", [{}, {"standard_errors": "robust"}, {"cluster": "state"}])
def test_whole_weights_are_repeated_rows(options):
    table = panel(300, firms=120).assign(w=lambda t: t.w - (t.index % 9 == 0))
    options |= {"formula": "poisson ~ x + offset(log(z)) | firm + year", "loss": "poisson"}
    one, other = (
        train(table, weight="w", **options),
        train(table.loc[table.index.repeat(table.w)], **options),
    )
    for what in ("coefficient", "standard_error"):
        assert by_name(one, what) == pytest.approx(by_name(other, what))


def test_singletons_and_separated_levels_are_dropped_counted_and_still_fitted(elimination):
    table = panel(500, firms=20)
    chain = table[:3].assign(firm=["one", "two", "two"], year=[1, 1, 2010], poisson=[2, 3, 1])
    idle = table[:4].assign(firm="idle", poisson=0)
    whole, formula = pd.concat([chain, table, idle]), "poisson ~ x | firm + year"
    model, wanted = (train(x, formula=formula, loss="poisson") for x in (whole, table))
    fit = model.summary().fit
    assert (fit["rows"], fit["singletons"], fit["separated"]) == (500, 3, 4)
    assert "500 rows, after dropping 3 singleton(s) and 4 of separated levels" in model.summary()
    for what in ("coefficient", "standard_error"):
        assert by_name(model, what) == pytest.approx(by_name(wanted, what))
    np.testing.assert_allclose(model.predict(chain), chain.poisson)
    assert model.predict(idle).max() < 1e-7


def test_levels_of_one_class_are_separated():
    table = panel(600, firms=15)
    table = table.assign(
        logistic=table.logistic.mask(table.firm == "f0", 0).mask(table.firm == "f1", 1)
    )
    model, kept = train(table, formula="logistic ~ x | firm"), ~table.firm.isin(["f0", "f1"])
    assert model.summary().fit["separated"] == (~kept).sum()
    reference, _ = with_columns(table[kept], "logistic", ["x"], "firm")
    assert model.coef[0, 0] == pytest.approx(reference.params.iloc[0])
    assert (model.predict(table[~kept]) == table.logistic[~kept]).all()


def test_effects_that_separate_rows_only_together_leave_the_slopes_right(elimination):
    table = panel(400, firms=8)
    island = pd.concat(
        [table[:20].assign(firm="far", year=1), table[:5].assign(firm="far", poisson=0)]
    )
    with pytest.warns(UserWarning, match="together separate 5 more rows"):
        model = train(
            pd.concat([table, island]), formula="poisson ~ x | firm + year", loss="poisson"
        )
    wanted = train(
        pd.concat([table, island[:20]]), formula="poisson ~ x | firm + year", loss="poisson"
    )
    assert model.status == "converged" and model.coef[0, 0] == pytest.approx(wanted.coef[0, 0])


@pytest.mark.filterwarnings("ignore:not identified")
def test_a_plain_column_that_separates_is_named(elimination):
    table = panel().assign(rare=lambda t: 1 * ((t.poisson == 0) & (t.index < 40)))
    with pytest.warns(ConvergenceWarning, match="separate the rows: 'rare'"):
        model = train(table, formula="poisson ~ x + rare | firm + year", loss="poisson")
    wanted = train(table[table.rare == 0], formula="poisson ~ x | firm + year", loss="poisson")
    assert model.coef[0, 0] == pytest.approx(wanted.coef[0, 0])
    assert np.isnan(model.standard_errors[0, :2]).tolist() == [False, True]


def test_regressors_that_the_effects_explain_are_named(elimination):
    table = panel().assign(
        age=lambda t: t.year - t.firm.str[1:].astype(int), twice=lambda t: 2 * t.x
    )
    formula = "squared ~ age + x + state + twice + z | firm + year"
    with pytest.warns(UserWarning) as caught:
        model = train(table, formula=formula, loss="squared")
    said = [str(x.message) for x in caught]
    assert "by the absorbed effects, and so left out: 'age', 'state=" in said[0]
    assert said[1].endswith("left out: 'twice'") and said[0] in model.summary().notes
    wanted = train(table, formula="squared ~ x + z | firm + year", loss="squared")
    for what in ("coefficient", "standard_error"):
        assert by_name(model, what) == pytest.approx(by_name(wanted, what))


@pytest.mark.filterwarnings("ignore:.*explained by")
def test_large_and_nearly_dependent_numbers_keep_their_digits(elimination):
    table = panel().assign(when=lambda t: 1.7e9 + t.x, near=lambda t: t.year + t.z / 4)
    table["small"] = table.near - 2014
    for raw, centred in (("when + poly(year, 2)", "x"), ("poly(near, 3)", "poly(small, 3)")):
        one, other = (
            train(table, formula=f"squared ~ {x} | firm + year", loss="squared")
            for x in (raw, centred)
        )
        last = [list(x.summary().rows[-1].values())[1:3] for x in (one, other)]
        np.testing.assert_allclose(*last, rtol=1e-4)
        assert len(by_name(one)) == len(by_name(other))


def test_effects_within_others_and_a_long_chain_of_them(elimination):
    random, rows = np.random.default_rng(0), 1200
    table = pd.DataFrame({"person": np.arange(rows) // 6, "x": random.normal(size=rows).cumsum()})
    table["firm"] = (table.person + random.integers(2, size=rows)) // 2
    table = table.assign(trade=table.firm // 10, squared=table.x + random.normal(size=rows))
    model = train(table, formula="squared ~ x | person + firm + trade", loss="squared")
    X = np.column_stack([table.x, dummies(table, "person"), dummies(table, "firm")])
    coef = np.linalg.lstsq(X, table.squared, rcond=1e-10)[0]
    assert model.coef[0, 0] == pytest.approx(coef[0], rel=1e-7)
    np.testing.assert_allclose(model.predict(table), X @ coef, atol=1e-5)


@pytest.mark.filterwarnings("ignore:under l2|at a bound")
@pytest.mark.parametrize("standardize", [False, True])
def test_penalties_and_bounds_are_on_the_plain_terms_alone(standardize, elimination):
    table = panel(firms=20)
    options = {"l1": 0.04, "l2": 0.1, "upper": {"x": 0.2}, "penalty_factor": {"z": 2}}
    formula = "squared ~ x + z + w + side | firm + year"
    model = train(table, formula=formula, loss="squared", standardize=standardize, **options)
    X = np.column_stack([table[["x", "z", "w"]], table.side == "right"])
    Z, units = (
        np.hstack([dummies(table, "firm"), dummies(table, "year")]),
        X.std(axis=0) ** standardize,
    )
    w, u, factors = cp.Variable(4), cp.Variable(Z.shape[1]), np.array([1, 2, 1, 1]) * units
    loss = cp.sum_squares(X @ w + Z @ u - table.squared.to_numpy()) / 2 / len(table)
    penalty = 0.04 * factors @ cp.abs(w) + 0.05 * (factors * units) @ cp.square(w)
    best = cp.Problem(cp.Minimize(loss + penalty), [w[0] <= 0.2]).solve("CLARABEL")
    assert model.objective == pytest.approx(best, rel=1e-7) and model.coef[0, 0] == 0.2
    np.testing.assert_allclose(model.coef[0, :4], w.value, atol=1e-5)
    assert 0 in model.coef[0, :4] and model.standard_errors is None


def test_an_unseen_level_is_an_average_one():
    table = panel()
    model = train(table, formula="squared ~ x | firm + year", loss="squared")
    with pytest.warns(UserWarning, match="unseen"):
        found = model.predict(table.assign(firm="new"))
    assert found.mean() == pytest.approx(table.squared.mean())


def test_rows_with_no_level_are_one_more_level_or_are_skipped():
    table = panel().assign(firm=lambda t: t.firm.mask(t.index < 9))
    options = {"formula": "squared ~ x | firm", "loss": "squared"}
    with pytest.warns(UserWarning, match="one more level"):
        assert train(table, **options).summary().fit["rows"] == 900
    with pytest.warns(UserWarning, match="skipped 9 row"):
        assert by_name(train(table, missing="skip", **options)) == pytest.approx(
            by_name(train(table[9:], **options))
        )


@pytest.mark.parametrize("terms", ["x + z | firm + year", "x + z"])
def test_two_way_clusters_are_the_same_from_ranks_shards_and_arrays(terms, monkeypatch):
    table, formula = panel(), f"squared ~ {terms}"
    table.to_csv("t.csv", index=False)
    wanted = train(table, formula=formula, loss="squared", cluster=["state", "year"])
    scope("shard", "t.csv", "--formula", formula, "--cluster", "state,year", "--out", "s")
    scope("train", "s", "--loss", "squared", "--cluster", "year,state", "--out", "m", ranks=4)
    monkeypatch.setattr(errors, "_VALUES_A_RANGE", 500)
    beside = train(table, formula=formula, loss="squared", cluster=table[["state", "year"]])
    for model in (scope_mpi.load_model("m"), beside):
        assert by_name(model, "standard_error") == pytest.approx(by_name(wanted, "standard_error"))


def test_two_way_clusters_of_plain_columns():
    table = panel()
    model = train(
        table[["x", "z"]], table.squared, loss="squared", cluster=[table.firm, table.year]
    )
    X = sm.add_constant(table[["x", "z"]].to_numpy())
    scores, bread = (
        X * sm.OLS(table.squared.to_numpy(), X).fit().resid[:, None],
        np.linalg.inv(X.T @ X),
    )
    meat = squared_sums(scores, table, "firm") + squared_sums(scores, table, "year")
    meat -= squared_sums(scores, table, "firm", "year")
    wanted = np.sqrt((bread @ meat @ bread).diagonal() * 8 / 7 * 899 / 897)
    np.testing.assert_allclose(list(by_name(model, "standard_error").values()), wanted)


@pytest.mark.parametrize(
    ("terms", "left_out"), [("kind + size", "'size'"), ("size + kind", "'kind=[^']*'")]
)
def test_of_terms_that_depend_on_each_other_the_later_is_left_out(terms, left_out):
    table = panel().assign(size=lambda t: t.groupby("kind").ngroup() ** 2)
    with pytest.warns(UserWarning, match=f"left out: {left_out}$"):
        train(table, formula=f"squared ~ {terms} | firm", loss="squared")
