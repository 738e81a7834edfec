"""A penalty that the run chooses, and the rows that are held out for that."""

import json

import numpy as np
import pandas as pd
import pytest
from sklearn import metrics
from sklearn.linear_model import Ridge

import scope_mpi
from scope_mpi._solver.tuning import folds
from scope_mpi.sklearn import ScopeRegressor
from tests.support import generate, policies, read_log, refused, scope, simulate, write


def held_out_by_ridge(X, y, l2, held):
    peer = Ridge(l2 * (~held).sum()).fit(X[~held], y[~held])
    return np.mean((peer.predict(X[held]) - y[held]) ** 2) / 2


@pytest.mark.parametrize(
    ("loss", "classes"),
    [("logistic", 2), ("logistic", 3), ("squared-hinge", 3), ("tweedie", 2), ("huber", 2)],
)
@pytest.mark.parametrize("shape", [{}, {"penalty_factor": {0: 0, 1: 3}, "lower": {2: 0}}], ids=str)
@pytest.mark.filterwarnings("ignore:the (strongest|held-out)")
def test_the_path_starts_where_the_first_coefficient_does(loss, classes, shape):
    X, y = generate(rows=150, columns=8, loss=loss, classes=classes)
    given, first = {"loss": loss, "offset": X[:, 3], **shape}, int(bool(shape))
    top = scope_mpi.train(X, y, l1="auto", path_length=2, cv=2, **given).path[0]
    assert not top.coef[:, first:].any() and top.coef[:, :first].all()
    assert scope_mpi.train(X, y, l1=0.98 * top.l1, tol=1e-9, **given).coef[:, first:].any()


@pytest.mark.parametrize(
    "keywords", [{"l1": "auto"}, {"l2": "auto"}, {"l1_ratio": 0.3}, {"l1_ratio": 1e-6}], ids=str
)
@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.parametrize("by", ["folds", "validation"])
def test_it_finds_the_best_penalty_whatever_the_scales(keywords, loss, by):
    X, y = generate(rows=500, columns=60, loss=loss)
    X[:, 0] = 1e6 * np.random.default_rng(0).standard_normal(500)  # it hides the others at first
    rows, given = (X[:150], y[:150]), {"validation": (X[150:], y[150:])} if by != "folds" else {}
    model = scope_mpi.train(*rows, loss=loss, **keywords, **given)
    ratio = keywords.get("l1_ratio", float("l1" in keywords))
    assert all(each.l1 == pytest.approx(ratio * (each.l1 + each.l2)) for each in model.path)
    others = [
        scope_mpi.train(*rows, loss=loss, l1=ratio * x, l2=(1 - ratio) * x, **given or {"cv": 5})
        for x in [model.l1 + model.l2, *np.geomspace(1, 1e-4, 9)]
    ]
    assert model.held_out_loss == pytest.approx(others[0].held_out_loss, rel=1e-3)
    assert model.held_out_loss <= 1.01 * min(each.held_out_loss for each in others)


@pytest.mark.parametrize("classes", [2, 3])
def test_the_path_ends_once_the_loss_has_turned(classes):
    X, y = generate(rows=400, columns=40, classes=classes)
    for given in ({"cv": 3}, {"validation": (X[120:], y[120:])}):
        model = scope_mpi.train(
            X[:120], y[:120], loss="squared-hinge", l2="auto", path_length=40, **given
        )
        alone = scope_mpi.train(X[:120], y[:120], loss="squared-hinge", l2=model.l2, **given)
        assert len(model.path) < 40 and model.held_out_loss == pytest.approx(
            alone.held_out_loss, 1e-3
        )


def test_the_standard_error_and_1se_are_glmnets():
    X, y = generate(rows=120, columns=30, loss="squared")
    groups, strengths = np.repeat([*"abcd"], [10, 20, 40, 50]), np.geomspace(1e-4, 1, 25)
    losses = np.array(
        [[held_out_by_ridge(X, y, x, groups == g) for g in "abcd"] for x in strengths]
    )
    means = np.average(losses, axis=1, weights=[10, 20, 40, 50])
    errors = np.sqrt(np.average((losses - means[:, None]) ** 2, axis=1, weights=[1, 2, 4, 5]) / 3)
    given = {"l2": strengths, "select": "1se", "tol": 1e-12}
    model = scope_mpi.train(X, y, loss="squared", groups=groups, cv=4, threads=3, **given)
    np.testing.assert_allclose([each.held_out_loss for each in model.path], means)
    np.testing.assert_allclose([each.held_out_error for each in model.path], errors)
    best = means.argmin()
    assert model.l2 == strengths[means <= means[best] + errors[best]].max() > strengths[best]
    estimator = ScopeRegressor(n_folds=4, n_workers=2, **given).fit(X, y, groups=groups)
    assert estimator.model_.held_out_loss == pytest.approx(model.held_out_loss)


@pytest.mark.parametrize("most_placed", [10, 1000])
def test_rows_of_one_group_share_a_fold_on_any_workers(most_placed, monkeypatch):
    """Each group has its own column, so only a leak could predict its label."""
    monkeypatch.setattr(folds, "_MOST_PLACED", most_placed)
    groups, labels = np.arange(400) % 50, np.random.default_rng(0).standard_normal(50)
    rows, given = (np.eye(50)[groups], labels[groups]), {"loss": "squared", "cv": 5}
    assert scope_mpi.train(*rows, **given).held_out_loss < 0.01
    found = [
        scope_mpi.train(*rows, groups=groups, threads=n, **given).held_out_loss for n in (1, 4)
    ]
    assert found[0] == pytest.approx(found[1]) and found[0] > labels.var() / 2


def test_a_column_of_groups_is_no_feature_unless_it_is_named():
    policies().to_csv("in.csv", index=False)
    words = (
        "in.csv --out m.h5 --loss poisson --label claims --ignore amount --fold-by town --l2 0.01"
    )
    found = []
    for more, ranks in (([], None), ([], 4), (["--categorical", "town"], None)):
        scope("train", *words.split(), *more, ranks=ranks)
        found.append(scope_mpi.load_model("m.h5"))
    assert found[0].held_out_loss == pytest.approx(found[1].held_out_loss, rel=1e-4)
    assert ["town=t0" in each.feature_names for each in found] == [False, False, True]


def test_the_last_rows_are_held_out_and_then_learnt_from():
    X, y = generate(loss="squared")
    model, _ = simulate(X, y, 7, loss="squared", l2=0.01, validate_last=0.3, tol=1e-12)
    assert model.held_out_loss == pytest.approx(
        held_out_by_ridge(X, y, 0.01, np.arange(300) >= 210)
    )
    np.testing.assert_allclose(model.coef[0], Ridge(3).fit(X, y).coef_, atol=1e-8)


def test_a_fold_that_leaves_nothing_is_named():
    X, is_early = generate()[0], np.arange(300) < 200
    with pytest.raises(scope_mpi.InputError, match="holds out has weight 0"):
        scope_mpi.train(X, X[:, 0], loss="squared", weight=is_early, validate_last=0.2)
    with pytest.raises(scope_mpi.InputError, match="once fold 0 is held out, every count is 0"):
        scope_mpi.train(X, ~is_early, loss="poisson", validate_last=0.5)


@pytest.mark.parametrize("by", ["validation", "validate_last"])
def test_the_log_has_the_held_out_curves_and_the_coefficients(by):
    X, y = generate(rows=500, columns=30)
    rows = (X[:400], y[:400]) if by == "validation" else (X, y)
    given = {by: (X[400:], y[400:]) if by == "validation" else 0.2, "tol": 1e-12, "threads": 2}
    model = scope_mpi.train(*rows, l2=[1, 3e-3, 1e-6], log="log", **given)
    end = read_log("log")[-1]
    p = scope_mpi.train(X[:400], y[:400], l2=model.l2, tol=1e-12).predict_proba(X[400:])[:, 1]
    tenths = np.argsort(p).reshape(10, 10)
    found = pd.DataFrame(end["held_out"]["calibration"])
    np.testing.assert_allclose(found.mean_prediction, p[tenths].mean(axis=1), atol=1e-5)
    np.testing.assert_allclose(found.mean_label, y[400:][tenths].mean(axis=1))
    curve = np.array(metrics.roc_curve(y[400:], p, drop_intermediate=False)[:2]).T
    points = np.array(end["held_out"]["roc"])
    assert (
        len(points) > 50 and (np.abs(points[:, None] - curve).sum(axis=2).min(axis=1) < 1e-9).all()
    )
    largest = np.argsort(-np.abs(model.coef[0]))[:20]
    assert [int(each["name"]) for each in end["coefficients"]] == largest.tolist()
    assert end["coefficients"][3]["path"] == [each.coef[0, largest[3]] for each in model.path]


@pytest.mark.parametrize("ranks", [None, 4])
def test_evaluate_by_a_column_and_by_tenths(ranks):
    table = policies().assign(share=lambda t: 1.0 + t.age % 3)
    table.assign(fuel=table.fuel.where(table.age > 20)).to_csv("in.csv", index=False)
    words = "--loss poisson --label claims --exposure years --weight share --features age,region"
    scope("train", "in.csv", "--out", "m.h5", *words.split())
    table["p"] = scope_mpi.load_model("m.h5").predict(table)
    words = "evaluate", "m.h5", "in.csv", "--by", "fuel", "--calibration"
    found = json.loads(scope(*words, "--json", ranks=ranks).stdout)
    assert [*found["by"]] == ["", "diesel", "petrol"] and "(missing)" in scope(*words).stdout
    for word, own in table.groupby(table.fuel.where(table.age > 20, "")):
        expected = {"rows": len(own), "mean_prediction": np.average(own.p, weights=own.share)}
        expected["deviance"] = metrics.mean_poisson_deviance(
            own.claims, own.p, sample_weight=own.share
        )
        assert {key: found["by"][word][key] for key in expected} == pytest.approx(expected)
    ordered, tenths = (
        table.iloc[(table.p / table.years).round(9).argsort()],
        pd.DataFrame(found["calibration"]),
    )
    assert tenths.weight.to_numpy() == pytest.approx(table.share @ table.years / 10, rel=0.15)
    for (_, tenth), stop in zip(tenths.iterrows(), tenths.rows.cumsum(), strict=True):
        own = ordered[stop - int(tenth.rows) : stop]
        means = own.share.to_numpy() @ own[["p", "claims"]].to_numpy() / (own.share @ own.years)
        assert [tenth.mean_prediction, tenth.mean_label] == pytest.approx(means)
    assert "limit, 1,000" in refused("evaluate", "m.h5", "in.csv", "--by", "years")


def test_classes_by_a_column_that_lacks_one():
    data = write("in.csv", "x,g,y / 1,a,0 / 2,a,1 / 3,a,2 / 1,b,0 / 1.5,b,0 / 2,c,1 / 3,c,2")
    scope("train", data, "--out", "m.h5", "--ignore", "g")
    found = json.loads(scope("evaluate", "m.h5", data, "--by", "g", "--json", ranks=3).stdout)["by"]
    assert (found["b"]["roc_auc"], found["c"]["roc_auc"]) == (None, 1)
    assert found["c"]["mean_label"] == {"0": 0, "1": 0.5, "2": 0.5}
    scope("train", data, "--out", "m.h5", "--loss", "hinge")
    assert "needs probabilities" in refused("evaluate", "m.h5", data, "--calibration")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--l1 0.1 --l1-ratio 0.5", "--l1-ratio splits one strength"),
        ("--l1 auto --l2 1,2", "the other can't be a list"),
        ("--path-length 5", "--path-length goes with --l1 auto"),
        ("--l1-ratio 2", "from 0 to 1"),
        ("--l2 auto --select 1se --validation in.csv", "needs the spread among folds"),
        ("--fold-by g --validation in.csv", "not both"),
        ("--fold-by g --validate-last 0.5", "not both"),
        ("--cv 2 --validate-last 0.5", "not both"),
        ("--fold-by g", "--fold-by has 2 distinct value(s), too few for 5 folds"),
        ("--fold-by h", "no column 'h', for --fold-by"),
        ("--validate-last 0.01", "would hold out 0 of the 6 rows"),
    ],
)
def test_what_does_not_fit_is_refused(words, cause):
    write("in.csv", "x,g,y / 1,a,0 / 2,b,1 / 3,a,1 / 2,b,0 / 1,a,1 / 0,b,0")
    assert cause in refused("train", "in.csv", "--out", "m.h5", *words.split())
