"""Random effects and smooths, against dense references that maximise the same likelihoods."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import BSpline

import scope_mpi
from scope_mpi import ConvergenceWarning, InputError, train
from scope_mpi._data.features.splines import Spline, roughness
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions
from scope_mpi._options.settings import Settings
from scope_mpi._run import training
from scope_mpi._run.supervision import supervised_run
from tests.support import MemoryLog, read_log, refused, scope, team_of
from tests.terms import by_name, dummies, laplace, panel, reml

SQUARED = {"loss": "squared"}


def levels_of(model, term):
    found = {row["name"]: row["coefficient"] for row in model.summary(term=term).rows}
    return [found[name] for name in sorted(found)]


def basis_of(x, size):
    """Eilers and Marx's, as mgcv lays it."""
    low, high = x.min() - np.ptp(x) / 1000, x.max() + np.ptp(x) / 1000
    knots = low + (high - low) / (size - 3) * np.arange(-3, size + 1)
    return BSpline.design_matrix(x, knots, 3).toarray()


def as_random(x, size):
    """The columns whose coefficients are a smooth's second differences."""
    return basis_of(x, size) @ np.linalg.pinv(np.diff(np.eye(size), 2, axis=0))


@pytest.mark.parametrize(
    "groups", [["firm"], ["firm", "year"], ["state", "state:side"], ["firm", "firm:x", "year"]]
)
def test_least_squares_has_the_variances_of_reml(groups, elimination):
    table = panel(400, seed=2, firms=25)
    terms = "".join(f" + random({x.replace(':x', ', x')})" for x in groups)
    model = train(table, formula=f"squared ~ x + z{terms}", **SQUARED)
    Zs = [
        dummies(table, "firm") * table[["x"]].to_numpy()
        if x == "firm:x"
        else dummies(table, *x.split(":"))
        for x in groups
    ]
    X = np.c_[np.ones(400), table[["x", "z"]]]
    variances, coef, errors, levels = reml(table.squared.to_numpy(), X, Zs)
    assert list(model.variances) == [*groups, "residual"]
    np.testing.assert_allclose(list(model.variances.values()), variances, rtol=2e-3, atol=1e-4)
    np.testing.assert_allclose(list(by_name(model).values()), coef, atol=1e-4)
    np.testing.assert_allclose(list(by_name(model, "standard_error").values()), errors, rtol=1e-3)
    for name, wanted in zip(groups, levels, strict=True):
        np.testing.assert_allclose(levels_of(model, name), wanted, atol=1e-3)


def test_estimated_traces_give_nearly_the_same_variances(monkeypatch):
    table, formula = panel(6000, firms=900), "squared ~ x + random(firm) + random(block)"
    table["block"] = np.arange(6000) % 500
    table["squared"] += np.random.default_rng(1).normal(0, 0.5, 500)[table.block]
    exact = train(table, formula=formula, **SQUARED)
    monkeypatch.setattr("scope_mpi._solver.terms.effects._MOST_FACTORED", 0)
    estimated = train(table, formula=formula, **SQUARED)
    assert estimated.gap is None and estimated.variances == pytest.approx(exact.variances, rel=5e-3)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_other_losses_maximise_laplaces_approximation(loss, elimination):
    table = panel(500, seed=3, firms=30)
    model = train(table, formula=f"{loss} ~ x + random(firm) + random(year)", loss=loss)
    Zs = [dummies(table, x) for x in ("firm", "year")]
    variances, coef = laplace(table[loss].to_numpy(), np.c_[np.ones(500), table.x], Zs, loss)
    assert model.variances == pytest.approx(
        dict(zip(["firm", "year"], variances, strict=True)), rel=5e-3
    )
    np.testing.assert_allclose(list(by_name(model).values()), coef, atol=5e-4)


def test_a_balanced_design_has_the_tests_of_the_analysis_of_variance():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.arange(120) // 20, "treated": np.arange(120) // 60})
    table["y"] = random.normal(size=6)[table.g] + random.normal(size=120)
    model = train(table, formula="y ~ treated + random(g)", **SQUARED)
    means, row = table.groupby("g").y.mean(), model.summary().rows[1]
    assert row["degrees_of_freedom"] == pytest.approx(4, rel=1e-2)
    assert row["p"] == pytest.approx(stats.ttest_ind(means[:3], means[3:]).pvalue, rel=1e-2)


@pytest.mark.parametrize("loss", ["squared", "poisson"])
def test_a_variance_of_zero_is_a_normal_result(loss, elimination):
    table = pd.concat([panel(150).assign(g=k) for k in range(4)])
    model = train(table, formula=f"{loss} ~ x + random(g) + random(firm)", loss=loss)
    wanted = train(table, formula=f"{loss} ~ x + random(firm)", loss=loss)
    assert model.status == "converged" and model.variances["g"] == 0
    assert levels_of(model, "g") == [0] * 4
    assert model.variances["firm"] == pytest.approx(wanted.variances["firm"], rel=2e-3)


def test_an_unseen_level_gets_zero():
    table = panel()
    model = train(table, formula="squared ~ random(firm)", **SQUARED)
    with pytest.warns(UserWarning, match="unseen"):
        assert (model.predict(table.assign(firm="new")) == model.intercept[0]).all()


def test_units_change_only_the_units():
    table, formula = panel(), "squared ~ x + s(z) + random(firm) + random(firm, x)"
    other = table.assign(squared=1e9 + 1e6 * table.squared, x=1e-5 * table.x, z=1e4 * table.z)
    one, two = (train(x, formula=formula, **SQUARED) for x in (table, other))
    np.testing.assert_allclose((two.predict(other) - 1e9) / 1e6, one.predict(table), atol=1e-6)
    assert two.variances["firm:x"] == pytest.approx(1e22 * one.variances["firm:x"])


@pytest.mark.parametrize("seed", range(4))
def test_the_basis_is_scipys_and_goes_on_straight(seed):
    knots = np.random.default_rng(seed).lognormal(size=3 + seed).cumsum()
    more = np.arange(1, 4)
    whole = np.r_[
        knots[0] - np.diff(knots)[0] * more[::-1], knots, knots[-1] + np.diff(knots)[-1] * more
    ]
    theirs, x = BSpline(whole, np.eye(len(knots) + 2), 3), np.linspace(-5, knots[-1] + 5, 200)
    inside = np.clip(x, knots[0], knots[-1])
    basis = Spline(knots).dense(x)
    np.testing.assert_allclose(
        basis, theirs(inside) + theirs(inside, 1) * (x - inside)[:, None], atol=1e-10
    )
    line = np.linalg.lstsq(theirs(grid := np.linspace(knots[0], knots[-1], 999)), grid, rcond=None)[
        0
    ]
    np.testing.assert_allclose(roughness(knots) @ np.diff(line), 0, atol=1e-8)


def test_a_smooth_is_a_random_effect_and_has_its_freedom_and_interval():
    table = panel(300)
    y, z = table.squared.to_numpy(), table.z.to_numpy()
    model = train(table, formula="squared ~ x + s(z, k=12)", **SQUARED)
    X, Z = np.c_[np.ones(300), table.x, z], as_random(z, 12)
    (variance, residual), coef, errors, (levels,) = reml(y, X, [Z])
    np.testing.assert_allclose(model.predict(table), X @ coef + Z @ levels, atol=1e-3)
    assert by_name(model, "standard_error")["x"] == pytest.approx(errors[1], rel=1e-3)
    both = np.c_[X, Z]
    inverse = np.linalg.inv(both.T @ both + np.diag([0] * 3 + [residual / variance] * 10))
    (smooth,) = model.summary().smooths
    assert smooth["degrees_of_freedom"] == pytest.approx(
        np.trace(inverse @ both.T @ both) - 2, rel=1e-3
    )
    centred = (both - both.mean(axis=0)) * (np.arange(13) > 1)
    curve = pd.DataFrame(model.summary(term="s(z)", at=z).rows)
    np.testing.assert_allclose(curve.coefficient, centred @ np.r_[coef, levels], atol=1e-3)
    wanted = np.sqrt(residual * np.einsum("ij,ij->i", centred @ inverse, centred))
    np.testing.assert_allclose(curve.upper - curve.coefficient, 1.96 * wanted, rtol=5e-3)


def test_smooths_by_a_category_beside_random_and_absorbed_effects(elimination):
    table = panel(500, seed=4, firms=25)
    model = train(table, formula="squared ~ s(z, by=side, k=8) + random(firm) | year", **SQUARED)
    z, sides = table.z.to_numpy(), dummies(table, "side")
    X = np.c_[dummies(table, "year"), sides[:, 1], sides * z[:, None]]
    Zs = [*(as_random(z, 8) * own[:, None] for own in sides.T), dummies(table, "firm")]
    variances, coef, _, levels = reml(table.squared.to_numpy(), X, Zs)
    np.testing.assert_allclose(
        model.predict(table), X @ coef + np.hstack(Zs) @ np.hstack(levels), atol=2e-3
    )
    assert model.variances["firm"] == pytest.approx(variances[2], rel=2e-3)
    assert [x["name"] for x in model.summary().smooths] == [
        f"s(z, by=side)={x}" for x in ("left", "right")
    ]


@pytest.mark.filterwarnings("ignore:with only|not identified")
def test_a_straight_smooth_has_the_robust_errors_of_its_line():
    table = panel().assign(y=lambda t: t.x + t.w + np.where(t.index % 2, t.z, -t.z))
    table = pd.concat([table.assign(w=k, y=table.y - table.w + k) for k in (1, 2, 3, 4)])
    for options in ({"standard_errors": "robust"}, {"cluster": "state"}):
        one, other = (
            train(table, formula=f"y ~ x + {x} | firm", **SQUARED, **options) for x in ("s(w)", "w")
        )
        assert one.summary().smooths[0]["degrees_of_freedom"] == pytest.approx(1, abs=0.01)
        assert by_name(one, "standard_error")["x"] == pytest.approx(
            by_name(other, "standard_error")["x"], rel=1e-4
        )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_monotone_smooth_is_the_best_one_at_the_learnt_smoothness(sign):
    table = panel(300).assign(y=lambda t: sign * (t.squared + t.z / 4))
    direction, y, z = (
        "increasing" if sign > 0 else "decreasing",
        table.y.to_numpy(),
        table.z.to_numpy(),
    )
    model = train(table, formula=f'y ~ s(z, k=12, monotone="{direction}")', **SQUARED)
    (variance, residual), *_ = reml(y, np.c_[np.ones(300), z], [as_random(z, 12)])
    w = cp.Variable(12)
    objective = cp.sum_squares(basis_of(z, 12) @ w - y) + residual / variance * cp.sum_squares(
        cp.diff(w, 2)
    )
    cp.Problem(cp.Minimize(objective), [sign * cp.diff(w) >= 0]).solve("CLARABEL")
    np.testing.assert_allclose(model.predict(table), basis_of(z, 12) @ w.value, atol=1e-3)
    rises = sign * np.diff(model.predict(pd.DataFrame({"z": np.linspace(-3, 9, 500)})))
    assert rises.min() > -1e-12 and np.abs(rises).min() < 1e-12


@pytest.mark.parametrize("loss", ["logistic", "poisson", "gamma", "tweedie"])
def test_each_loss_finds_the_curve(loss):
    table = panel(6000)
    model = train(
        table,
        formula=f"{loss} ~ x + kind + s(z) + random(firm) + random(firm, x) | year",
        loss=loss,
    )
    curve = pd.DataFrame(model.summary(term="s(z)").rows)
    truth = (np.sin(2 * curve["at"]) - np.sin(2 * table.z).mean()) / 2
    assert ((curve.lower < truth) & (truth < curve.upper)).mean() >= 0.8
    assert np.abs(curve.coefficient - truth).mean() < 0.08 and 0.2 < model.variances["firm"] < 0.6


def test_one_far_value_does_not_flatten_the_curve():
    table = panel(3000).assign(z=lambda t: t.z.mask(t.index == 0, 1e6))
    model = train(table, formula="squared ~ x + s(z) | firm", **SQUARED)
    curve = pd.DataFrame(model.summary(term="s(z)", at=np.linspace(0.6, 3.8, 20)).rows)
    assert np.ptp(curve.coefficient - np.sin(2 * curve["at"]) / 2) < 0.35


def test_a_line_beside_its_own_smooth_is_left_out():
    table = panel()
    with pytest.warns(UserWarning, match="left out: 'z'"):
        model = train(table, formula="squared ~ z + s(z)", **SQUARED)
    wanted = train(table, formula="squared ~ s(z)", **SQUARED).predict(table)
    np.testing.assert_allclose(model.predict(table), wanted, atol=1e-6)
    with pytest.raises(InputError, match="constant"):
        train(table.assign(z=2), formula="squared ~ s(z)", **SQUARED)


@pytest.mark.filterwarnings("ignore:.*(overall slope|left out)")
@pytest.mark.parametrize("terms", ["s(z, by=g)", "g + s(z) + s(z, by=g)", "g*z + s(z, by=g)"])
def test_levels_with_their_own_curves_are_compared_at_the_same_values(terms):
    random = np.random.default_rng(0)
    g = random.choice(3, 4000, p=[0.5, 0.3, 0.2])
    z = random.uniform(size=4000) ** (1 / (1 + g / 2))  # so it confounds
    y = 4 * z + np.sin(6 * z) / 2 + 2 * (g == 2) + random.normal(0, 0.2, 4000)
    table = pd.DataFrame({"y": y, "z": z, "g": np.array(list("abc"))[g]})
    found = by_name(train(table, formula=f"y ~ {terms}", **SQUARED))
    assert [found["g=b"], found["g=c"]] == pytest.approx([0, 2], abs=0.05)


def test_a_level_with_one_value_keeps_its_coefficient_and_gets_no_slope():
    table = panel().assign(z=lambda t: t.z.mask(t.kind == "b", 1.0))
    with pytest.warns(UserWarning, match="overall slope"):
        model = train(table, formula="squared ~ s(z, by=kind)", **SQUARED)
    wanted = table.squared[table.kind == "b"].mean()
    np.testing.assert_allclose(model.predict(table.assign(kind="b", z=table.x)), wanted, atol=1e-5)


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("level", ["a", "b"])
def test_a_level_with_no_events_is_named_and_leaves_the_rest_right(loss, level):
    table, formula = panel(), f'{loss} ~ x + C(kind, base="a") + random(firm)'
    table[loss] *= table.kind != level
    with pytest.warns(UserWarning) as said:
        model = train(table, formula=formula, loss=loss)
    assert any("separate the rows: 'kind=" in str(x.message) for x in said)
    assert model.gap is None
    rest = table[table.kind != level]
    wanted = train(rest, formula=f"{loss} ~ x + kind + random(firm)", loss=loss)
    assert model.variances == pytest.approx(wanted.variances, rel=5e-3)
    for what in ("coefficient", "standard_error"):
        assert by_name(model, what)["x"] == pytest.approx(by_name(wanted, what)["x"], rel=1e-3)
    np.testing.assert_allclose(model.predict(rest), wanted.predict(rest), rtol=2e-3)


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-7])
def test_labels_that_are_the_same_for_a_whole_group_are_refused(noise):
    table = panel()
    table["y"] = table.groupby("firm").squared.transform("mean") + noise * table.z
    with pytest.raises(InputError, match="no residual"):
        train(table, formula="y ~ x + random(firm)", **SQUARED)


def test_penalties_that_do_not_settle_are_said():
    with pytest.warns(ConvergenceWarning, match="had not settled"):
        model = train(panel(), formula="logistic ~ s(z) + random(firm)", max_rounds=4)
    assert model.status == "max-rounds" and not model.variances


PAUSED = 'poisson ~ x + s(z, monotone="decreasing") + random(firm) | year'


def attempt(workers, rounds, formula=PAUSED):
    """The model, or None if it paused after so many rounds."""
    team, settings = team_of(workers, panel()), Settings(loss="poisson", checkpoint="kept")

    class Pausing(MemoryLog):
        def emit(self, event, **fields):
            super().emit(event, **fields)
            if len(self.rounds) == rounds:
                team.signalled = 10

    try:
        with supervised_run(team, settings, log := Pausing(), 0) as checkpoint:
            data = loader.from_memory(team, ReadOptions(fingerprint=True, formula=formula))
            return training.fit(team, data, settings, log, checkpoint=checkpoint).model
    except scope_mpi.Paused:
        return None


def test_a_run_that_is_paused_again_and_again_ends_as_an_unbroken_one():
    wanted = attempt(1, None)
    assert attempt(2, 3) is None
    with pytest.raises(InputError, match="the formula was poisson ~ x"):
        attempt(2, 3, PAUSED.replace("decreasing", "increasing"))
    pauses, found = next((k, x) for k in range(30) if (x := attempt(1 + k % 3, 4)))
    assert pauses >= 2 and found.status == "converged"
    np.testing.assert_allclose(found.coef, wanted.coef, atol=1e-3)
    assert found.facts.variances == pytest.approx(wanted.facts.variances, rel=2e-3)


def test_the_commands_show_the_variances_a_curve_and_the_levels():
    panel().to_csv("t.csv", index=False)
    panel(seed=1).to_csv("new.csv", index=False)
    words = "--formula", "squared ~ s(z) + x + random(firm)", "--loss", "squared", "--log", "log"
    scope("train", "t.csv", *words, "--validation", "new.csv", "--out", "m", ranks=3)
    model, whole = (
        scope_mpi.load_model("m"),
        json.loads(scope("coefficients", "m", "--json").stdout),
    )
    assert whole["variances"] == model.variances and whole["fit"]["rows"] == 900
    assert model.held_out_loss > 0 and whole["smooths"][0]["name"] == "s(z)"
    lines = [line.split()[0] for line in scope("coefficients", "m").stdout.splitlines() if line]
    assert lines[2:12] == [
        "900",
        "R²",
        "random",
        "firm",
        "residual",
        "name",
        "(intercept)",
        "x",
        "name",
        "s(z)",
    ]
    shown = json.loads(
        scope("coefficients", "m", "--term", "s(z)", "--at", "-1,2", "--json").stdout
    )
    assert shown["coefficients"] == model.summary(term="s(z)", at=[-1, 2]).rows
    assert "firm=f59" in scope("coefficients", "m", "--term", "random(firm)").stdout
    assert "did you mean 'firm'" in refused("coefficients", "m", "--term", "frim")
    assert {x["step"] for x in read_log("log") if x["event"] == "round"} == {"strengths", "effects"}
    scope("report", "log", "--out", "page.html")
