"""Penalty factors, bounds and priors. The hard problems have many more."""

import os
import shutil

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls

import scope_mpi
from scope_mpi._data.memory import budget
from scope_mpi.sklearn import ScopeClassifier, ScopeRegressor
from tests.conic import Conic
from tests.exact import Exact
from tests.support import generate, policies, refused, scope, simulate, write, write_libsvm

MODELS = [(loss, 2) for loss in ("logistic", "hinge", "squared-hinge", "squared", "huber")]
MODELS += [(loss, 2) for loss in ("poisson", "gamma", "tweedie", "quantile")]
MODELS += [("logistic", 3), ("hinge", 3)]
PENALTIES = [{"l2": 3e-3}, {"l1": 4e-3}, {"l1": 2e-3, "l2": 2e-3}]
CLAIMS = "--loss", "poisson", "--label", "claims", "--exposure", "years"


@pytest.mark.parametrize("seed", range(66))
def test_no_rounds_gap_is_below_the_true_one(seed, monkeypatch):
    """Half have a block too small for their columns, as wide rows do."""
    random, (loss, classes) = np.random.default_rng(seed), MODELS[seed % len(MODELS)]
    monkeypatch.setattr(budget, "BLOCK_COLUMNS", 12 if seed % 2 else 2048)
    X, y = generate(seed, 200, 40, random.choice([1, 0.3]), loss, classes)
    settings = {"loss": loss, **PENALTIES[seed // 22], "standardize": random.random() < 0.3}
    settings["fit_intercept"], has = random.random() < 0.7, random.random(3) < 0.6
    if has[0] or not has.any():
        settings["penalty_factor"] = np.exp(random.uniform(-2, 4, 40)) * (np.arange(40) > 2)
    if has[1]:
        settings["lower"] = random.choice([-np.inf, 0, -0.3, 0.1], 40)
        settings["upper"] = random.choice([np.inf, np.inf, 0.4], 40)
    if has[2] and "l2" in settings:
        settings["prior"] = random.standard_normal((1 if classes == 2 else classes, 40))
    is_linear_programme = loss in ("hinge", "quantile") and "l2" not in settings and seed % 2
    tol = 1e-2 if is_linear_programme else 1e-6
    model, log = simulate(X, y, 3, tol=tol, **settings)
    exact = Exact(X, y, **settings)
    optimum = exact.optimum()
    assert model.status == "converged" and model.objective == pytest.approx(exact.of(model), 1e-10)
    assert -1e-8 * optimum <= model.objective - optimum <= model.gap + 1e-12
    if log.rounds[0]["class"] is None:
        assert all(each["objective"] - optimum <= each["gap"] + 1e-12 for each in log.rounds)


def test_non_negative_least_squares_has_exact_zeros():
    X, y = generate(loss="squared")
    found = scope_mpi.train(X, y, loss="squared", l2=0, lower=0, fit_intercept=False).coef[0]
    np.testing.assert_allclose(found, nnls(X, y)[0], rtol=1e-9)
    assert (found == 0).any()


@pytest.mark.parametrize("loss", ["squared", "huber", "quantile"])
def test_a_path_with_a_fixed_a_bounded_and_a_free_column(loss):
    X, y = generate(rows=100, columns=6, loss=loss)
    shape = {"lower": [0.7, 0.1, *[-np.inf] * 4], "upper": [0.7, 0.2, *[np.inf] * 4]}
    shape = {
        name: np.array(x) for name, x in (shape | {"penalty_factor": [1, 1, 0, 1, 1, 5]}).items()
    }
    for member in scope_mpi.train(X, y, loss=loss, l1=np.geomspace(1, 1e-3, 8), **shape).path:
        optimum = Conic(X, y, loss, l1=member.l1, **shape).optimum()
        assert member.status == "converged" and member.objective == pytest.approx(optimum, 2e-6)
        assert member.coef[0, 0] == 0.7 and 0.1 <= member.coef[0, 1] <= 0.2 and member.coef[0, 2]


def test_names_mean_a_column_a_category_or_a_level():
    table = policies()
    table.to_csv("in.csv", index=False)
    words = "--penalty-factor REGION=0.5,region=r2=3 --penalty-factor age=0 --lower -0.2,age=-inf"
    words += " --upper fuel=0.01 --features age,region,fuel --l1 1e-3 --l2 1e-2"
    scope("train", "in.csv", "--out", "m.h5", *CLAIMS, *words.split(), ranks=3)
    model = scope_mpi.load_model("m.h5")
    X = pd.get_dummies(table, columns=["region", "fuel"], prefix_sep="=")[model.feature_names]
    shape = {"penalty_factor": [0, 0.5, 0.5, 3, 0.5, 1, 1], "lower": [-np.inf, *[-0.2] * 6]}
    shape = {
        name: np.array(x) for name, x in (shape | {"upper": [*[np.inf] * 5, 0.01, 0.01]}).items()
    }
    offset = np.log(table.years.to_numpy())
    exact = Exact(X.to_numpy(float), table.claims, "poisson", 1e-3, 1e-2, offset=offset, **shape)
    assert exact.of(model) == pytest.approx(exact.optimum(), 1e-6) == model.objective


def test_libsvm_indices_dicts_and_data_frames_name_the_same_column():
    X, y = generate(columns=4)
    expected = scope_mpi.train(X, y, l1=1, penalty_factor=[1, 0, 1, 1], tol=1e-10).coef
    assert np.flatnonzero(expected).tolist() == [1]
    words = "--l1", 1, "--penalty-factor", "2=0", "--dtype", "float64", "--tol", 1e-10
    scope("train", write_libsvm("in.svm", X, y), "--out", "m.h5", *words)
    frame, given = pd.DataFrame(X, columns=[*"abcd"]), {"l1": 1, "tol": 1e-10}
    for found in (
        scope_mpi.load_model("m.h5").coef,
        scope_mpi.train(X, y, penalty_factor={1: 0}, **given).coef,
        ScopeClassifier(penalty_factor={"b": 0}, n_workers=2, **given).fit(frame, y).coef_,
    ):
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_a_free_level_that_separates_the_rows_is_named():
    data = write("in.csv", "c,x,y / a,1,1 / a,2,3 / b,1,0 / b,3,0 / d,1,2")
    words = "--out", "m.h5", "--loss", "poisson", "--penalty-factor", "c=0"
    assert "'c=b'" in scope("train", data, *words, code=3).stderr
    os.remove("m.h5.checkpoint")
    assert not scope("train", data, *words, "--lower", "c=-3", "--no-intercept").stderr


def test_free_columns_that_separate_the_rows_only_together_end_the_run_promptly():
    data = write("in.csv", "c,x,y / a,1,1 / a,2,3 / b,1,0 / b,3,0 / d,1,2")
    words = "--out", "m.h5", "--loss", "tweedie", "--penalty-factor", "c=0", "--lower", "c=-3"
    assert "may together separate" in scope("train", data, *words, "--l2", 1e-4, code=3).stderr
    assert scope_mpi.load_model("m.h5").rounds < 100


@pytest.mark.parametrize("columns", [30, 40_000])
@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("logistic", 3), ("hinge", 3)])
@pytest.mark.parametrize("l1", [None, 1e-3])
def test_columns_that_the_new_rows_lack_keep_the_priors_coefficients(loss, classes, l1, columns):
    X, y = generate(columns=30, density=0.3, classes=classes)
    X = sp.hstack([X, sp.csr_matrix((300, columns - 30))], "csr")
    prior = scope_mpi.train(X, y, loss=loss, l2=1e-2, tol=1e-2)
    new = sp.hstack([X[:100, :20], sp.csr_matrix((100, columns - 20))], "csr")
    model = scope_mpi.train(new, y[:100], loss=loss, l1=l1, l2=0.1, prior=prior)
    assert np.array_equal(model.coef[:, 20:], prior.coef[:, 20:]) and prior.coef[:, 20:].any()
    exact = Exact(X[:100, :20], y[:100], loss, l1, 0.1, prior=prior.coef[:, :20])
    assert model.objective == pytest.approx(exact.optimum(), 2e-6)


@pytest.mark.parametrize("base_levels", [[], ["--base-levels"]])
def test_a_day_of_new_rows_is_read_as_before_and_keeps_the_levels_that_it_lacks(base_levels):
    table = policies()
    table.to_csv("old.csv", index=False)
    day = table[table.region != "r1"][:400].replace({"region": {"r3": "new"}})
    day.iloc[:, ::-1].to_csv("day.csv", index=False)
    scope(
        "train",
        "old.csv",
        "--out",
        "old.h5",
        *CLAIMS,
        "--features",
        "age,region,fuel",
        *base_levels,
    )
    shutil.copy("old.h5", "m.h5")
    words = "--out", "m.h5", "--prior", "m.h5", "--loss", "poisson", "--l2", 0.05, "--tol", 1e-10
    err = scope("train", "day.csv", *words, "--validation", "old.csv", ranks=3).stderr
    assert "left out the columns" in err and "'town'" in err and "unseen" not in err
    before, model = (scope_mpi.load_model(path) for path in ("old.h5", "m.h5"))
    old, new = (pd.Series(each.coef[0], each.feature_names) for each in (before, model))
    assert {*new.index} == {*old.index, "region=new"} and new["region=r3"] == old["region=r3"]
    X = pd.get_dummies(day, columns=["region", "fuel"], prefix_sep="=")
    X, prior = X.reindex(columns=new.index, fill_value=0), old.reindex(new.index, fill_value=0)
    offset = np.log(day.years.to_numpy())
    exact = Exact(
        X.to_numpy(float), day.claims, "poisson", l2=0.05, offset=offset, prior=prior.to_numpy()
    )
    assert exact.of(model) == pytest.approx(exact.optimum(), 1e-9)

    day.drop(columns="fuel").to_csv("less.csv", index=False)
    assert "the new rows lack 'fuel'" in refused("train", "less.csv", *words)
    day.drop(columns="age").to_csv("less.csv", index=False)
    assert "the new rows lack 'age'" in refused("train", "less.csv", *words)


def test_the_estimators_take_a_prior():
    X, y = generate(loss="squared")
    prior = scope_mpi.train(X, -y, loss="squared")
    prior.save("m.h5")
    expected = scope_mpi.train(X, y, loss="squared", l2=0.1, prior=prior).coef[0]
    ridge = scope_mpi.train(X, y - X @ prior.coef[0], loss="squared", l2=0.1).coef
    np.testing.assert_allclose(expected, (prior.coef + ridge)[0], atol=1e-8)
    for given in ({"prior": prior, "n_workers": 2}, {"prior": "m.h5"}):
        np.testing.assert_allclose(
            ScopeRegressor(l2=0.1, **given).fit(X, y).coef_, expected, atol=1e-8
        )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--lower x=1 --upper 0", "the bounds of 'x' cross: --lower is 1, and --upper is 0"),
        ("--lower c=b=1 --upper c=0", "the bounds of 'c=b' cross"),
        ("--lower xx=1", "--lower names 'xx', which is no feature; did you mean 'x'?"),
        ("--penalty-factor c=z=0", "names 'c=z', which is no feature"),
        ("--penalty-factor x=-1", "must be a number ≥ 0 for 'x'"),
        ("--upper x=nan", "--upper must be a number or inf"),
        ("--upper x=1,x=2", "has 'x' twice"),
        ("--upper 0,5", "two bare numbers"),
        ("--lower c=0 --hash-bits 4", "which is hashed"),
        ("--lower c=a=0 --base-levels", "is a base level"),
        ("--lower 0 --method paper", "use --method auto with --lower"),
        ("--prior old.h5 --l1 0.1", "--prior acts through --l2"),
        ("--prior old.h5 --loss poisson", "has the logistic loss"),
        ("--prior old.h5 --normalize-rows", "without --normalize-rows"),
        (
            "--prior old.h5 --categorical x",
            "'x' is a category with no base level here, but a number",
        ),
        ("--prior old.h5 --base-levels", "the base level 'a' here"),
        ("--base-levels --hash-bits 4", "--base-levels can't go with --hash-bits"),
    ],
)
def test_what_does_not_fit_is_refused(words, cause):
    data = write("in.csv", "x,c,y / 1,a,0 / 2,b,1 / 3,a,1 / 2,d,0")
    scope("train", data, "--out", "old.h5")
    assert cause in refused("train", data, "--out", "m.h5", *words.split())


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"lower": {2049: 0}}, "numbered 0 to 2048"),
        ({"upper": [1, 2]}, "upper has 2 numbers, and there are 2,049 columns"),
        ({"penalty_factor": 0}, "is 0 for 2,049 columns, and the limit is 2,048"),
        ({"prior": 5}, "prior must be a scope_mpi.Model"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_pythons_refusals(keywords, cause):
    with pytest.raises(scope_mpi.InputError, match=cause):
        scope_mpi.train(*generate(rows=10, columns=2049), **keywords)
