"""Standard errors, against statsmodels."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from scipy import stats

import scope_mpi
from scope_mpi._data.memory import budget
from scope_mpi._solver.inference import clusters
from scope_mpi.sklearn import ScopeRegressor
from tests.support import generate, policies, refused, scope, write, write_hdf5

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")

FAMILIES = {
    "logistic": sm.families.Binomial(),
    "squared": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.5),
}
KINDS = "model", "robust", "cluster"


def theirs(X, y, loss, kind, groups=None, intercept=True, **given):
    """Coefficients and errors, with the intercept's first. Its GLM's HC1 lacks the n/(n − k)."""
    X = X.toarray() if sp.issparse(X) else np.asarray(X, float)
    model = sm.GLM(
        y, sm.add_constant(X, has_constant="add") if intercept else X, FAMILIES[loss], **given
    )
    covariance = {"model": {}, "robust": {"cov_type": "HC0"}}.get(
        kind, {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    )
    fitted = model.fit(tol=1e-13, **covariance)
    return fitted.params, fitted.bse * (
        np.sqrt(len(y) / fitted.df_resid) if kind == "robust" else 1
    )


def ours(model):
    return np.r_[model.intercept_standard_error, model.standard_errors[0]]


def trained(X, y, loss, kind, groups=None, **settings):
    cluster = groups if kind == "cluster" else None
    return scope_mpi.train(
        X, y, loss=loss, standard_errors=kind, cluster=cluster, **{"l2": 0} | settings
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("density", [1.0, 0.3])
def test_they_are_statsmodels(loss, kind, density, monkeypatch):
    monkeypatch.setattr(clusters, "_VALUES_A_RANGE", 500)
    monkeypatch.setattr(clusters, "_DENSE_FROM", 2 * (density < 1))
    X, y = generate(rows=400, columns=6, density=density, loss=loss)
    X, random = X + 50 * np.eye(6)[0] if density == 1 else X, np.random.default_rng(1)
    groups, offset = random.integers(40, size=400), random.standard_normal(400) / 5
    model = trained(X, y, loss, kind, groups, offset=offset, threads=3)
    assert model.standard_errors.shape == model.coef.shape
    np.testing.assert_allclose(
        ours(model), theirs(X, y, loss, kind, groups, offset=offset)[1], 1e-5
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_weight_is_a_count_or_a_precision(kind):
    (X, y), random = generate(columns=4, loss="gamma"), np.random.default_rng(1)
    groups, weight = random.integers(50, size=300), random.integers(0, 4, 300)
    copies = np.repeat(np.arange(300), weight)
    expected = theirs(X[copies], y[copies], "gamma", kind, groups[copies])[1]
    np.testing.assert_allclose(
        ours(trained(X, y, "gamma", kind, groups, weight=weight)), expected, 1e-5
    )
    weight = weight / 7 + 0.1
    model = trained(X, y, "gamma", kind, groups, weight=weight, weights_are="precisions")
    expected = theirs(X, y, "gamma", kind, groups, var_weights=weight)[1]
    np.testing.assert_allclose(ours(model), expected, 1e-5)
    with pytest.warns(UserWarning, match="taken for precisions"):
        model = trained(X, y, "gamma", kind, groups, weight=weight)
    np.testing.assert_allclose(ours(model), expected, 1e-5)


def test_normalised_rows_with_no_intercept_and_a_unix_time():
    (X, y), groups = generate(columns=4, loss="squared"), np.arange(300) % 41
    model = trained(X, y, "squared", "cluster", groups, fit_intercept=False, normalize_rows=True)
    unit = X / np.linalg.norm(X, axis=1, keepdims=True)
    expected = theirs(unit, y, "squared", "cluster", groups, intercept=False)[1]
    np.testing.assert_allclose(model.standard_errors[0], expected, 1e-6)
    times = X * [1e6, 1, 1, 1] + [1.7e12, 0, 0, 0]
    found = trained(times, y, "squared", "cluster", groups).standard_errors[0] * [1e6, 1, 1, 1]
    np.testing.assert_allclose(found, theirs(X, y, "squared", "cluster", groups)[1][1:], 1e-6)


@pytest.mark.parametrize(
    ("kind", "ranks"), [("model", 5), ("robust", 5), ("cluster", 5), ("cluster", None)]
)
def test_a_table_of_policies_on_ranks(kind, ranks):
    """Each town's rows lie on all Workers."""
    table = policies()
    table.to_parquet("in.parquet")
    words = (
        "--loss tweedie --label amount --exposure years --features age,region,fuel --base-levels"
    )
    words += f" --l2 0 --standard-errors {kind}" + " --cluster town" * (kind == "cluster")
    scope("train", "in.parquet", "--out", "m.h5", *words.split(), ranks=ranks)
    model = scope_mpi.load_model("m.h5")
    assert model.feature_names == ["age", "region=r10", "region=r2", "region=r3", "fuel=diesel"]
    X = pd.get_dummies(table, columns=["region", "fuel"], prefix_sep="=")[model.feature_names]
    towns = table.town.factorize()[0]
    coef, errors = theirs(X, table.amount, "tweedie", kind, towns, exposure=table.years)
    np.testing.assert_allclose(np.r_[model.intercept, model.coef[0]], coef, 1e-5)
    np.testing.assert_allclose(ours(model), errors, 1e-5)


def test_clusters_come_from_shards_arrays_and_started_ranks_alike():
    (X, y), groups = generate(columns=3, loss="gamma"), np.arange(300) % 37
    expected = theirs(X, y, "gamma", "cluster", groups)[1]
    pd.DataFrame(X).add_prefix("x").assign(y=y, firm=groups).to_csv("in.csv", index=False)
    scope("shard", "in.csv", "--out", "shards", "--shards", 3, "--cluster", "firm")
    np.savez("in.npz", X=X, y=y, firm=groups.astype(str))
    words = "--out", "m.h5", "--loss", "gamma", "--l2", 0, "--cluster"
    for data in ("shards", "in.npz", write_hdf5("in.h5", X, y, firm=groups * 1.0)):
        scope("train", data, *words, "firm")
        np.testing.assert_allclose(ours(scope_mpi.load_model("m.h5")), expected, 1e-5)
        assert "plant" in refused("train", data, *words, "plant")
    assert (
        "--cluster firm"
        in scope("train", "shards", *words[:-1], "--standard-errors", "robust").stderr
    )
    estimator = ScopeRegressor("gamma", l2=0, n_workers=2).fit(X, y, cluster=groups)
    np.testing.assert_allclose(ours(estimator.model_), expected, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_columns_that_are_not_identified_are_named_and_the_others_are_right(kind):
    (X, y), groups = generate(columns=3, loss="poisson"), np.arange(300) % 43
    levels = np.eye(3)[np.arange(300) % 3]
    whole = np.c_[X, 2.54 * X[:, 0], np.zeros(300), levels]
    with pytest.warns(UserWarning, match="the intercept, column 0, column 3, column 4, column 5,"):
        model = trained(whole, y, "poisson", kind, groups)
    expected = theirs(np.c_[X, levels[:, 1:]], y, "poisson", kind, groups)[1]
    np.testing.assert_allclose(ours(model), [np.nan, np.nan, *expected[2:4], *[np.nan] * 5], 1e-5)


def test_a_level_that_separates_the_rows_has_none():
    X, y = generate(columns=2, loss="poisson")
    is_apart = (y == 0) & (np.arange(300) < 30)
    with pytest.warns(UserWarning) as caught:
        model = trained(np.c_[X, is_apart], y, "poisson", "model")
    assert any("no standard error: column 2" in str(each.message) for each in caught)
    expected = theirs(X[~is_apart], y[~is_apart], "poisson", "model")[1]
    np.testing.assert_allclose(ours(model), [*expected, np.nan], 1e-3)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("loss", ["logistic", "poisson", "tweedie"])
@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_separates_the_rows_with_the_intercept_has_none(seed, loss, kind):
    (X, y), is_later = generate(seed, columns=1, loss=loss), np.arange(300) >= 10
    groups = np.arange(300) % 40
    with pytest.warns(UserWarning, match="no standard error: the intercept, column 1"):
        model = trained(np.c_[X, 1 + is_later], y * is_later, loss, kind, groups)
    expected = theirs(X[is_later], y[is_later], loss, kind, groups[is_later])[1][1]
    np.testing.assert_allclose(ours(model), [np.nan, expected, np.nan], 0.02)  # n counts all rows


def test_a_column_for_each_cluster_has_no_clustered_error():
    y, groups = generate(loss="squared")[1], np.arange(300) % 40
    with pytest.warns(UserWarning, match="single cluster"):
        assert np.isnan(
            ours(trained(np.eye(40)[groups, 1:], y, "squared", "cluster", groups))
        ).all()


def test_the_base_level_is_the_commonest_among_rows_with_a_weight():
    data = write("in.csv", "c,w,y / a,0,1 / a,0,2 / a,0,2 / b,1,1 / b,1,3 / d,5,1")
    scope("train", data, "--out", "m.h5", "--loss", "gamma", "--weight", "w", "--base-levels")
    assert scope_mpi.load_model("m.h5").feature_names == ["c=a", "c=d"]


def test_under_l2_they_are_the_spread_of_the_ridge_estimate():
    X, y = generate(columns=4, loss="squared")
    with pytest.warns(UserWarning, match="leaves out its bias"):
        model = trained(X, y, "squared", "model", l2=0.3, penalty_factor=[1, 0, 2, 1])
    A = sm.add_constant(X)
    estimator = np.linalg.solve(A.T @ A + 300 * 0.3 * np.diag([0, 1, 0, 2, 1]), A.T)
    variance = ((y - A @ estimator @ y) ** 2).sum() / (300 - 5)
    np.testing.assert_allclose(ours(model), np.sqrt(variance * (estimator**2).sum(axis=1)), 1e-6)
    assert "bias" in model.summary()


def test_a_coefficient_at_a_bound_is_taken_as_fixed():
    X, y = generate(columns=3, loss="poisson")
    with pytest.warns(UserWarning, match="at a bound, so with no standard error: column 1"):
        model = trained(X, y, "poisson", "model", lower={None: -9, 1: 2})
    expected = theirs(X[:, [0, 2]], y, "poisson", "model", offset=2 * X[:, 1])[1]
    np.testing.assert_allclose(ours(model), np.insert(expected, 2, np.nan), 1e-5)
    with pytest.warns(UserWarning, match="at a bound"):
        model = trained(X, y, "poisson", "model", lower=0, upper=0)
    assert model.intercept_standard_error == pytest.approx(y.sum() ** -0.5)


def test_the_table_of_coefficients():
    table = policies()
    table.to_csv("in.csv", index=False)
    words = "--loss poisson --label claims --exposure years --features age,region --base-levels"
    scope(
        "train", "in.csv", "--out", "m.h5", "--l2", 0, "--standard-errors", "model", *words.split()
    )
    found = pd.DataFrame(json.loads(scope("coefficients", "m.h5", "--json").stdout)["coefficients"])
    assert [*found.name] == ["(intercept)", "age", "region=r2", "region=r3", "region=r10"]
    X = pd.get_dummies(table, columns=["region"], prefix_sep="=")[found.name[1:]].astype(float)
    glm = sm.GLM(table.claims, sm.add_constant(X), FAMILIES["poisson"], exposure=table.years).fit(
        tol=1e-13
    )
    expected = np.c_[
        glm.params, np.exp(glm.params), glm.bse, glm.tvalues, glm.pvalues, glm.conf_int()
    ]
    np.testing.assert_allclose(found.iloc[:, 1:].to_numpy(), expected, 1e-4)
    model = scope_mpi.load_model("m.h5")
    assert scope("coefficients", "m.h5").stdout == f"{model.summary()}\n"
    assert "'region=r1'" in model.summary() and pd.DataFrame(model.summary().rows).equals(found)
    largest = (found.set_index("name").coefficient[1:].abs() * X.std()).idxmax()
    assert largest != found.name[1 + np.abs(found.coefficient[1:]).argmax()]
    assert [row["name"] for row in model.summary(top=1).rows] == ["(intercept)", largest]


def test_the_table_leaves_out_zeros_and_keeps_text_as_text():
    write("in.csv", 'c,x,y / "\x1b[2Ja",0,p / b,0,q / "d\ne",0,r / b,0,q')
    scope("train", "in.csv", "--out", "m.h5", "--l1", 0.05)
    text, model = scope("coefficients", "m.h5").stdout, scope_mpi.load_model("m.h5")
    assert "\x1b" not in text and r"c=\x1b[2Ja" in text and r"c=d\ne" in text
    shown = {(row["class"], row["name"]): row["coefficient"] for row in model.summary().rows}
    expected = pd.DataFrame(model.coef, model.classes, model.feature_names).stack()
    assert {k: x for k, x in shown.items() if k[1] != "(intercept)"} == expected[
        expected != 0
    ].to_dict()


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"l1": 0.1}, "standard_errors can't go with l1"),
        ({"loss": "hinge"}, "is no likelihood"),
        ({"class_weight": "balanced"}, "use standard_errors='robust'"),
        ({"y": np.arange(300) % 3}, "is for two classes"),
        ({"standard_errors": "cluster"}, "needs cluster"),
        ({"cluster": np.arange(300)}, "cluster goes with standard_errors='cluster'"),
        ({"standard_errors": None, "cluster": np.ones(300)}, "only one value"),
        (
            {"standard_errors": None, "cluster": [*range(299), None]},
            "row 299: the value of cluster",
        ),
        ({"X": np.ones((300, 51))}, "up to 50 columns, and there are 51"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_has_none_is_refused(keywords, cause, monkeypatch):
    monkeypatch.setattr(budget, "COVARIANCE_COLUMNS", 50)
    given = dict(zip("Xy", generate(), strict=True)) | {"standard_errors": "model"} | keywords
    with pytest.raises(scope_mpi.InputError, match=cause):
        scope_mpi.train(**given)


def test_the_default_has_no_penalty_to_shrink_a_small_or_a_rare_column():
    random = np.random.default_rng(0)
    small, rare = 0.01 * random.standard_normal((5000, 1)), random.integers(2, size=(50_000, 1))
    for X, y, loss in (
        (small, 1 * (200 * small[:, 0] + random.logistic(size=5000) > 0), "logistic"),
        (rare, random.poisson(0.003 * np.exp(rare[:, 0])), "poisson"),
    ):
        model = scope_mpi.train(X, y, loss=loss, standard_errors="model")
        coef, errors = theirs(X, y, loss, "model")
        assert [model.coef[0, 0], *ours(model)] == pytest.approx([coef[1], *errors], rel=1e-6)


@pytest.mark.filterwarnings("ignore:with only 4 clusters")
@pytest.mark.parametrize(
    ("loss", "kind", "freedom"),
    [("squared", "cluster", 3), ("poisson", "cluster", 3), ("poisson", "model", np.inf)]
    + [(loss, kind, 27) for loss in ("squared", "gamma") for kind in ("model", "robust")],
)
def test_p_and_the_interval_are_from_t_where_a_variance_is_estimated(loss, kind, freedom):
    X, y = generate(rows=30, columns=2, loss=loss)
    trained(X, y, loss, kind, np.arange(30) % 4).save("m.h5")
    for row in scope_mpi.load_model("m.h5").summary().rows:
        t = stats.t(freedom, row["coefficient"], row["standard_error"])
        assert row["p"] == pytest.approx(2 * min(t.cdf(0), t.sf(0)))
        assert (row["lower"], row["upper"]) == pytest.approx(t.interval(0.95))


@pytest.mark.parametrize("kind", ["cluster", "robust"])
def test_a_level_of_one_cluster_or_one_row_has_no_error_beside_other_columns(kind):
    (X, y), groups = generate(columns=2, loss="squared"), np.arange(300) % 40
    own = np.eye(40)[groups, 1:] if kind == "cluster" else np.eye(300)[:, :3]
    with pytest.warns(UserWarning, match="single cluster or row"):
        found = ours(trained(np.c_[X, own], y, "squared", kind, groups))
    expected = theirs(np.c_[X, own], y, "squared", kind, groups)[1]
    np.testing.assert_allclose(found[1:3], expected[1:3], 1e-6)
    assert np.isnan(found[3:]).all() and np.isnan(found[0]) == (kind == "cluster")


@pytest.mark.filterwarnings("ignore:under l2")
@pytest.mark.parametrize("loss", ["logistic", "poisson"])
@pytest.mark.parametrize("level", [0, 2], ids=["the base level", "another"])
def test_a_separating_level_has_no_error_under_l2_either(loss, level):
    (X, y), levels = generate(columns=2, loss=loss), np.arange(300) % 3
    with pytest.warns(UserWarning, match="not identified"):
        model = trained(
            np.c_[X, np.eye(3)[levels, 1:]], y * (levels != level), loss, "model", l2=1e-4
        )
    assert np.isnan(ours(model)).tolist() == [not level, False, False, not level, True]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("loss", "degree"), [("squared", 3), ("poisson", 3), ("squared", 4)])
def test_powers_of_a_year_have_the_errors_that_centred_years_imply(loss, degree, kind):
    random, powers = np.random.default_rng(0), np.arange(1, degree + 1)
    year, groups = random.integers(2010, 2026, (600, 1)).astype(float), np.arange(600) % 50
    z = random.standard_normal((600, 1))
    y = random.poisson(np.exp(z[:, 0] / 3 + ((year[:, 0] - 2017) / 8) ** 3))
    coef, errors = theirs(np.c_[z, (year - 2017) ** powers], y, loss, kind, groups)
    model = trained(np.c_[z, year**powers], y, loss, kind, groups)
    assert np.isfinite(ours(model)).all()
    np.testing.assert_allclose(ours(model)[[1, -1]], errors[[1, -1]], rtol=1e-3)
    assert model.coef[0, -1] == pytest.approx(coef[-1], abs=1e-2 * errors[-1])


@pytest.mark.parametrize("kind", ["model", "robust"])
@pytest.mark.parametrize("has_bases", [True, False])
def test_two_large_categories_have_the_errors_of_a_plain_inverse(kind, has_bases):
    """Enough columns for the Master's threads, and so few shared rows that its factor is sparse."""
    random, rows = np.random.default_rng(0), 9000
    one, other = (sp.eye(k, format="csr")[random.permutation(rows) % k] for k in (900, 700))
    numbers = random.normal(size=(rows, 2))
    identified = sp.hstack([numbers, one[:, 1:], other[:, 1:]], "csr")
    X, y = (
        identified if has_bases else sp.hstack([numbers, one, other], "csr"),
        random.normal(size=rows),
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "not identified")
        model = scope_mpi.train(X, y, loss="squared", standard_errors=kind, threads=2)
    design = sp.hstack([identified, np.ones((rows, 1))], "csr")
    bread = np.linalg.inv((design.T @ design).toarray())
    squares = (y - design @ (bread @ (design.T @ y))) ** 2 * rows / (rows - len(bread))
    meat = (
        design.T @ sp.diags(squares if kind == "robust" else np.full(rows, squares.mean())) @ design
    )
    wanted = np.sqrt(np.einsum("ij,ij->j", meat @ bread, bread))[:-1]
    known = slice(None if has_bases else 2)
    np.testing.assert_allclose(model.standard_errors[0, known], wanted[known], rtol=1e-6)
    assert has_bases or np.isnan(model.standard_errors[0, 2:]).all()
