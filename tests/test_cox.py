"""Cox regression, against its definitions and against statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from scipy.optimize import minimize

import scope_mpi
from scope_mpi._model.judging import ranking
from scope_mpi._solver.survival import likelihood, newton, risks
from scope_mpi.sklearn import ScopeRegressor
from tests.support import read_log, refused, same_model, scope
from tests.survival import Efron, customers, spells

CHURN = ["--loss", "cox", "--label", "months", "--event", "left"]
EXTRAS = [
    (),
    ("weight", "offset"),
    ("entry",),
    ("strata",),
    ("weight", "entry", "strata", "offset"),
]


def problem(extras=EXTRAS[-1], **shape):
    X, given = spells(**shape)
    given = {name: given[name] for name in ("y", "event", *extras)}
    return X, given, Efron(X, **given)


def cox(X, given, **options):
    return scope_mpi.train(X, loss="cox", **given, **options)


@pytest.mark.parametrize("extras", EXTRAS)
@pytest.mark.parametrize("days", [12, None])
@pytest.mark.parametrize("sums", ["running", "scaled", "coarse"])
def test_coefficients_errors_and_curves_are_those_of_the_definitions(
    extras, days, sums, monkeypatch
):
    if sums == "scaled":
        monkeypatch.setattr(risks, "_MOST_SUM", 0)
        monkeypatch.setattr(risks, "_SCALE_STEP", 0.25)
    if sums == "coarse":
        monkeypatch.setattr(newton, "_WORTH_SINGLE", 0)
        monkeypatch.setattr(likelihood, "_BINS", 4)
    monkeypatch.setattr(likelihood, "_VALUES_A_REQUEST", 70)
    X, given, reference = problem(extras, days=days, rows=150)
    best, clusters = reference.optimum(), np.arange(len(X)) % 40
    bread, scores = np.linalg.inv(reference.information(best)), reference.scores(best)
    sums = np.array([scores[clusters == k].sum(axis=0) for k in range(40)])
    for rows, options, meat in (
        (X, {"standard_errors": "model", "threads": 3}, reference.information(best)),
        (sp.csr_matrix(X), {"standard_errors": "robust"}, scores.T @ scores),
        (X, {"cluster": clusters, "threads": 2}, sums.T @ sums),
    ):
        model = cox(rows, given, **options)
        np.testing.assert_allclose(model.coef[0], best, atol=1e-7)
        np.testing.assert_allclose(
            model.standard_errors[0] ** 2, np.diag(bread @ meat @ bread), 1e-6
        )
    assert model.summary().fit["log_likelihood"] == pytest.approx(-reference.loss(best))
    assert model.objective == pytest.approx(reference.loss(best) / reference.weight.sum())
    beside = {name: given[name][:5] for name in ("strata", "offset") if name in given}
    times, ratios = [0, 1, 2.5, 99], np.exp(X @ best + reference.offset)[:5]
    hazards = [[reference.hazard(best, own, t) for t in times] for own in reference.strata[:5]]
    found = model.predict_survival(X[:5], times, **beside)
    np.testing.assert_allclose(found, np.exp(-ratios[:, None] * hazards), atol=1e-6)
    np.testing.assert_allclose(model.predict(X[:5], offset=beside.get("offset")), ratios, 1e-6)


def far_apart(kind, rows=400):
    """Rows whose scores span hundreds or thousands."""
    random = np.random.default_rng(3)
    X, given = random.standard_normal((rows, 2)), {"event": 1 * (random.random(rows) < 0.9)}
    if kind == "trend":
        given["entry"] = 1.0 * (np.arange(rows) % 20)
        lengths = random.exponential(size=rows) / np.exp(X[:, 0])
        given |= {"y": given["entry"] + np.minimum(lengths, 1), "event": 1 * (lengths < 1)}
        return X + np.outer(given["entry"], [4, 0]), given
    if kind != "strata":
        X[:, 0] = random.lognormal(0, {"skewed": 1.9, "very skewed": 3.0}[kind], rows)
    given["y"] = 1.0 + (random.gumbel(size=rows) - 0.5 * X[:, 0]).argsort()[::-1].argsort()
    if kind == "strata":
        given["strata"] = np.arange(rows) % 3
        X[:, 0] += 2000 * given["strata"]
    return X, given


@pytest.mark.parametrize("kind", ["skewed", "very skewed", "trend", "strata"])
@pytest.mark.parametrize("worth_single", [0, np.inf])
def test_scores_that_lie_far_apart_change_nothing(kind, worth_single, monkeypatch):
    monkeypatch.setattr(newton, "_WORTH_SINGLE", worth_single)
    X, given = far_apart(kind)
    model, reference = cox(X, given, standard_errors="model", threads=2), Efron(X, **given)
    bread = np.linalg.inv(reference.information(coef := model.coef[0]))
    assert model.status == "converged"
    np.testing.assert_allclose(bread @ reference.scores(coef).sum(axis=0), 0, atol=1e-6)
    np.testing.assert_allclose(model.standard_errors[0] ** 2, np.diag(bread), 1e-5)
    assert model.evaluate(X, **given)["log_likelihood"] == pytest.approx(-reference.loss(coef))
    chosen = cox(X, given)
    assert chosen.status == "converged"
    assert reference.loss(chosen.coef[0]) < reference.loss(coef) + 1
    again = cox(X, given, l2=chosen.l2, penalty_factor=chosen.penalty_factor)
    np.testing.assert_allclose(again.coef, chosen.coef, atol=2e-3)


@pytest.mark.parametrize("worth_single", [0, np.inf])
def test_a_column_that_orders_the_times_leaves_no_optimum(worth_single, monkeypatch):
    monkeypatch.setattr(newton, "_WORTH_SINGLE", worth_single)
    _, given = far_apart("skewed")
    with pytest.warns(UserWarning, match="no optimum"):
        assert cox(-(given["y"][:, None] ** 1.5), given, l2=0).status != "converged"


def test_the_training_rows_expect_the_events_that_they_have():
    X, given, _ = problem(("entry",), days=None)
    given["strata"] = np.arange(len(X)) // 4
    found = cox(X, given, l2=0).evaluate(X, **given)
    assert found["mean_prediction"] == pytest.approx(found["mean_label"])


def test_it_agrees_with_statsmodels():
    X, given, _ = problem(("strata", "offset"))
    theirs = sm.PHReg(
        given["y"], X, given["event"], None, given["strata"], given["offset"], "efron"
    ).fit()
    model = cox(X, given, standard_errors="model")
    np.testing.assert_allclose(model.coef[0], theirs.params, rtol=1e-6)
    np.testing.assert_allclose(model.standard_errors[0], theirs.bse, rtol=1e-6)


@pytest.mark.parametrize("block", [2048, 3])
@pytest.mark.parametrize(
    "options",
    [
        {"l2": 0.05},
        {"l1": 0.03},
        {"l1": 0.02, "l2": 0.1, "penalty_factor": [0, 1, 2, 1, 1, 1]},
        {"l2": 0.01, "lower": -0.2, "upper": 0.4},
    ],
    ids=str,
)
def test_every_gap_bounds_the_distance_from_an_independent_optimum(options, block, monkeypatch):
    monkeypatch.setattr(newton, "BLOCK_COLUMNS", block)
    monkeypatch.setattr(newton, "_ALL_AT_ONCE", 1)
    X, given, reference = problem(rows=120, columns=6)
    l1, l2 = (
        options.get(x, 0) * np.array(options.get("penalty_factor", [1] * 6)) for x in ("l1", "l2")
    )

    def split(both):
        coef, weight = both[:6] - both[6:], reference.weight.sum()
        slope = l2 * coef - reference.scores(coef).sum(axis=0) / weight
        value = reference.loss(coef) / weight + l2 @ coef**2 / 2 + np.tile(l1, 2) @ both
        return value, np.append(l1 + slope, l1 - slope)

    bounds = [(0, options.get("upper"))] * 6 + [(0, -options.get("lower", -9))] * 6
    best = minimize(split, np.zeros(12), jac=True, bounds=bounds, tol=1e-15)
    model = cox(X, given, tol=1e-9, log="log.jsonl", **options)
    assert model.status == "converged" and model.objective == pytest.approx(best.fun, abs=1e-8)
    np.testing.assert_allclose(model.coef[0], best.x[:6] - best.x[6:], atol=1e-4)
    rounds = [x for x in read_log("log.jsonl") if x["event"] == "round"]
    assert len(rounds) > 2 and all(x["objective"] - best.fun <= x["gap"] for x in rounds)


@pytest.mark.parametrize("days", [12, None])
def test_scaling_the_slopes_costs_no_more_than_its_bound(days, monkeypatch):
    bound, found = likelihood.PartialLikelihood.scaling_cost, []

    def noted(self, at, share):
        found.extend((at.coef, own, own * bound(self, at, own)) for own in (1e-4, 1e-2, 0.5))
        return bound(self, at, share)

    monkeypatch.setattr(likelihood.PartialLikelihood, "scaling_cost", noted)
    X, given, reference = problem(days=days, rows=100)
    cox(X, given, l1=0.02, tol=1e-3)
    assert found
    for coef, share, cost in found:
        assert cost / 10 < reference.divergence(coef, share) / reference.weight.sum() <= cost


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
def test_a_wide_lasso_path_meets_the_conditions_of_its_optima(layout):
    X, given, reference = problem(("entry",), rows=80, columns=600, days=6)
    for model in cox(layout(X), given, l1=[0.2, 0.12, 0.07], threads=2, tol=1e-9).path:
        coef, slopes = model.coef[0], reference.scores(model.coef[0]).sum(axis=0) / 80
        assert model.status == "converged" and np.abs(slopes).max() < model.l1 * (1 + 1e-6)
        np.testing.assert_allclose(slopes[coef != 0], model.l1 * np.sign(coef[coef != 0]), 1e-5)
    assert np.count_nonzero(coef) > 10


def test_the_default_penalty_beats_the_ends_and_ignores_units():
    X, given, _ = problem((), rows=1200, columns=60)
    first, rest = (
        {name: x[some] for name, x in given.items()} for some in (slice(200), slice(200, None))
    )
    model, units = cox(X[:200], first), 10.0 ** np.linspace(-3, 3, 60)
    others = [cox(X[:200], first, l2=l2) for l2 in (1e-4, 30)]
    ours, *theirs = (each.evaluate(X[200:], **rest)["deviance"] for each in (model, *others))
    assert ours < min(theirs) and model.gap <= 1e-6 * model.objective
    np.testing.assert_allclose(cox(X[:200] * units, first).coef * units, model.coef, atol=2e-3)


def test_held_out_losses_are_those_of_the_definitions():
    X, given, reference = problem(("strata",))
    first, rest = (
        {name: x[some] for name, x in given.items()} for some in (slice(240), slice(240, None))
    )
    deviance = cox(X[:240], first, l2=0.1, tol=1e-12).evaluate(X[240:], **rest)["deviance"]
    held = X[240:], rest["y"], {name: rest[name] for name in ("event", "strata")}
    for model in (
        cox(X, given, l2=0.1, tol=1e-12, validate_last=0.2),
        cox(X[:240], first, l2=0.1, tol=1e-12, validation=held),
    ):
        assert model.held_out_loss == pytest.approx(deviance / 2, rel=1e-5)
    halves, losses = np.arange(300) % 2, []
    for l2 in (0.1, 3):
        total = 0
        for own in (halves == 0, halves == 1):
            part = {name: x[own] for name, x in given.items()}
            coef = cox(X[own], part, l2=l2, tol=1e-12).coef[0]
            total += reference.loss(coef) - Efron(X[own], **part).loss(coef)
        losses.append(
            total / 300 - cox(X, given, l2=l2, tol=1e-12, cv=2, groups=halves).held_out_loss
        )
    assert losses[0] == pytest.approx(losses[1], abs=1e-6)  # they differ by the least loss alone


@pytest.mark.parametrize("extras", EXTRAS)
def test_the_concordance_counts_every_pair(extras, monkeypatch):
    monkeypatch.setattr(ranking, "_RANGE", 32)
    X, given, reference = problem(tuple(x for x in extras if x != "offset"))
    X[:] = X.round()  # so that scores are tied too
    model = cox(X, given, l2=0.1)
    found = model.evaluate(X, **given, threads=3, by=X[:, 0] > 0)
    scores = (X @ model.coef[0]).round(9)
    assert found["concordance"] == pytest.approx(reference.concordance(scores), abs=1e-12)
    assert found["log_likelihood"] == pytest.approx(-reference.loss(model.coef[0]))
    assert found["mean_prediction"] == pytest.approx(found["mean_label"], rel=0.05)
    own = X[:, 0] > 0
    part = Efron(X[own], **{name: x[own] for name, x in given.items()})
    assert found["by"]["true"]["concordance"] == pytest.approx(part.concordance(scores[own]))


def test_a_difference_of_concordances_has_the_jackknifes_error(monkeypatch):
    monkeypatch.setattr(ranking, "_RANGE", 16)
    X, given, reference = problem(("weight", "entry", "strata"), rows=90)
    one, other = cox(X, given, l2=0.01), cox(X, given, l1=0.1)

    def difference(weight):
        reference.weight = weight
        return np.subtract(*(reference.concordance(x.decision_function(X)) for x in (one, other)))

    whole = difference(given["weight"])
    influences = [(difference(given["weight"] * (1 + 1e-6 * x)) - whole) / 1e-6 for x in np.eye(90)]
    found = one.evaluate(X, **given, against=other, threads=2)
    assert found["difference"]["concordance"] == pytest.approx(whole)
    assert found["difference_standard_error"]["concordance"] == pytest.approx(
        np.linalg.norm(influences), 1e-4
    )


def test_files_shards_ranks_records_and_estimators_agree():
    (table := customers()).to_csv("t.csv", index=False)
    roles = {"event": "left", "entry": "joined", "strata": "region"}
    model = scope_mpi.train(table, "months", loss="cox", l2=0.01, tol=1e-12, **roles)
    assert {name.partition("=")[0] for name in model.feature_names} == {"fee", "calls", "plan"}
    scope(
        "shard",
        "t.csv",
        *CHURN[2:],
        "--entry",
        "joined",
        "--strata",
        "region",
        "--out",
        "s",
        "--shards",
        3,
    )
    scope("train", "s", "--loss", "cox", "--l2", 0.01, "--tol", 1e-12, "--out", "m.h5", ranks=4)
    same_model(model, loaded := scope_mpi.load_model("m.h5"))
    curves = model.predict_survival(table, [1, 6.5])
    np.testing.assert_allclose(
        loaded.predict_survival(table[:3].to_dict("records"), [1, 6.5]), curves[:3], 1e-5
    )
    for data, out, read in (("t.csv", "p.csv", pd.read_csv), ("s", "p.parquet", pd.read_parquet)):
        for _ in range(2):  # it knows its own output
            scope("predict", "m.h5", data, "--times", "1,6.5", "--out", out)
        np.testing.assert_allclose(read(out)[["survival_1", "survival_6.5"]], curves, 1e-5)
    found = json.loads(scope("evaluate", "m.h5", "s", "--json", ranks=3).stdout)
    assert found == pytest.approx(loaded.evaluate(table))
    estimator = ScopeRegressor("cox", l2=0.01, tol=1e-12, n_workers=2)
    X, beside = table[["fee", "plan", "calls"]], {role: table[x] for role, x in roles.items()}
    same_model(model, estimator.fit(X, table.months, **beside).model_)
    assert estimator.score(X, table.months, **beside) == pytest.approx(found["concordance"])


def test_events_beside_their_own_table_are_no_feature():
    table = customers().drop(columns=["joined", "region"])
    flags = table.assign(left=table.left == "Yes")
    for own, events in ((table, table.left), (flags, flags.left.to_numpy())):
        with pytest.warns(UserWarning, match="'months', 'left' are left out"):
            model = scope_mpi.train(own, own.months, event=events, loss="cox", l2=1)
        assert not any(name.startswith("left") for name in model.feature_names)


@pytest.mark.parametrize(
    ("column", "value", "said"),
    [
        ("months", -1, "line 9: the label is -1; --loss cox needs a time ≥ 0"),
        ("months", "inf", "line 9: 'inf' in column 'months' is not finite"),
        ("months", "", "line 9: the value of 'months' is missing"),
        ("left", "2", "line 9: the event is '2'"),
        ("left", "", "line 9: the value of 'left' is missing"),
        ("joined", 99, "line 9: the entry is 99; it must be before the time"),
    ],
)
def test_a_bad_time_or_event_is_refused_with_its_row(column, value, said):
    table = customers().astype(object)
    table.to_csv("good.csv", index=False)
    table.loc[7, column] = value
    table.to_csv("t.csv", index=False)
    assert said in refused("train", "t.csv", *CHURN, "--entry", "joined", "--out", "m.h5")
    scope("train", "good.csv", *CHURN, "--entry", "joined", "--l2", 1, "--out", "m.h5")
    assert said in refused("evaluate", "m.h5", "t.csv")


def test_what_cox_lacks_or_can_not_do_is_said():
    customers().assign(none=0).to_csv("t.csv", index=False)
    for words, said in (
        (CHURN[:4], "--loss cox needs --event"),
        (CHURN[2:], "--event, which goes with --loss cox"),
        ([*CHURN[:5], "none"], "no row has an event"),
        ([*CHURN, "--formula", "months ~ s(fee)"], "use poly() or cut()"),
        ([*CHURN, "--steps", "local"], "has its own step"),
        ([*CHURN, "--exposure", "fee"], "an exposure needs a loss with the log link"),
    ):
        assert said in refused("train", "t.csv", *words, "--out", "m.h5")
    scope("train", "t.csv", *CHURN, "--strata", "region", "--l2", 1, "--out", "m.h5")
    customers().assign(none=0, region="new").to_csv("new.csv", index=False)
    said = refused("predict", "m.h5", "new.csv", "--times", 3, "--out", "p.csv")
    assert "line 2: the stratum 'new' has no baseline" in said


@pytest.mark.parametrize("options", [{"l2": 0}, {"l2": 0.1, "penalty_factor": {4: 0}}])
def test_a_level_with_no_event_leaves_no_optimum(options):
    X, given, _ = problem(())
    X = np.c_[X, (given["event"] == 0) & (np.arange(300) % 9 == 0)]
    with pytest.warns(scope_mpi.ConvergenceWarning, match="separate the rows: column 4"):
        assert cox(X, given, **options).status == "max-rounds"


def test_columns_that_add_nothing_are_left_out_and_far_ones_change_nothing():
    X, given, reference = problem(("strata",))
    wide = np.c_[
        np.add(X, [2010, 0, 0, 0]), X[:, 0] - X[:, 1], given["strata"] == "a", np.ones(300)
    ]
    wide[:, 2] = 1.7e9 + 1e6 * X[:, 2]
    with pytest.warns(UserWarning, match="left out: column 4, column 5|standard error: column 6"):
        model = cox(wide, given, standard_errors="model")
    np.testing.assert_allclose(
        model.coef[0] * [1, 1, 1e6, 1, 1, 1, 1], [*reference.optimum(), 0, 0, 0], atol=1e-6
    )
    hazards, plain = model.predict(wide), cox(X, given, l2=0)
    np.testing.assert_allclose(hazards / hazards[0], plain.predict(X) / plain.predict(X)[0], 1e-5)
    curves = (
        x.predict_survival(rows, [2], strata=given["strata"])
        for x, rows in ((model, wide), (plain, X))
    )
    np.testing.assert_allclose(*curves, atol=1e-6)


def test_times_that_differ_only_by_rounding_are_tied():
    X, given, _ = problem(())
    starts = np.random.default_rng(0).uniform(0, 50, 300)
    computed = given | {"y": (starts + given["y"] / 4.1) - starts}
    assert len(set(computed["y"])) > len(set(given["y"]))
    same_model(cox(X, given, l2=0), cox(X, computed, l2=0))


def test_a_run_resumes_and_takes_a_prior():
    customers().to_csv("t.csv", index=False)
    words = "train", "t.csv", *CHURN, "--tol", 1e-12, "--l1", "0.1,0.01", "--cv", 3
    scope(*words, "--out", "whole.h5")
    scope(*words, "--out", "m.h5", "--max-rounds", 1, code=3)
    customers().assign(left="Yes").to_csv("other.csv", index=False)
    assert "difference in the events" in refused("train", "other.csv", *words[2:], "--out", "m.h5")
    assert "resuming" in scope(*words, "--out", "m.h5", ranks=3).stdout
    same_model(*map(scope_mpi.load_model, ("m.h5", "whole.h5")))
    customers(seed=1).to_csv("new.csv", index=False)
    scope("train", "new.csv", "--prior", "m.h5", "--l2", 1e9, "--out", "next.h5")
    same_model(*map(scope_mpi.load_model, ("m.h5", "next.h5")))
