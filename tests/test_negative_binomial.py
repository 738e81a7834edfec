"""The negative binomial, with θ given or estimated."""

import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm
from scipy import optimize, stats

import scope_mpi
from scope_mpi._objective import losses
from tests.conic import Conic
from tests.support import generate, policies, refused, same_model, scope

LOSS = "negative-binomial"


def likeliest(y, means, weight=1):
    def loss(log):
        return -np.sum(weight * stats.nbinom.logpmf(y, np.exp(log), 1 / (1 + means / np.exp(log))))

    return np.exp(optimize.minimize_scalar(loss, (-1, 1), tol=1e-12).x)


def test_its_values_keep_their_digits():
    y, means = (x.ravel() for x in np.meshgrid([0, 0.3, 1, 7, 1e7], [1e-9, 0.2, 7.01, 1e7, 1e12]))
    for theta in (1e-4, 2, 1e6):
        a, b = y.astype(np.longdouble), means.astype(np.longdouble)
        logs = np.log(np.where(a > 0, a, 1) / b)
        wanted = a * logs + (a + theta) * np.log((b + theta) / (a + theta))
        found = losses.named(LOSS, {"theta": theta}).values(y, np.log(means)[None])
        np.testing.assert_allclose(found, wanted.astype(float), rtol=1e-6, atol=1e-11)


@pytest.mark.parametrize("options", [{"l2": 0.01}, {"l1": 0.005}, {"l2": 0.01, "steps": ["local"]}])
@pytest.mark.parametrize("density", [1.0, 0.2])
def test_a_given_theta_has_the_optimum_of_a_conic_solver(options, density):
    X, y = generate(loss=LOSS, density=density)
    model = scope_mpi.train(X, y, loss=LOSS, theta=2.5, **options)
    best = Conic(X, y, LOSS, options.get("l1", 0), options.get("l2", 0), theta=2.5).optimum()
    assert model.theta == 2.5 and model.status == "converged"
    assert -1e-8 <= model.objective - best <= model.gap + 1e-8


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
def test_an_estimated_theta_agrees_with_statsmodels(layout):
    (X, y), exposure = generate(loss=LOSS, columns=4), np.linspace(0.5, 1.5, 300)
    design = sm.add_constant(X)
    model = sm.NegativeBinomial(y, design, exposure=exposure)
    joint = model.fit(model.fit(disp=0).params, method="newton", tol=1e-13, disp=0)
    family = sm.families.NegativeBinomial(alpha=joint.params[-1])
    errors = sm.GLM(y, design, family, exposure=exposure).fit(tol=1e-13).bse
    model = scope_mpi.train(
        layout(X), y, exposure=exposure, loss=LOSS, standard_errors="model", threads=2
    )
    assert model.theta == pytest.approx(1 / joint.params[-1], rel=1e-6)
    np.testing.assert_allclose(np.append(model.intercept, model.coef), joint.params[:-1], rtol=1e-6)
    np.testing.assert_allclose(model.standard_errors[0], errors[1:], rtol=1e-5)
    assert model.summary().fit["aic"] == pytest.approx(joint.aic)


@pytest.mark.parametrize("options", [{}, {"l2": 0.03}, {"l1": "auto"}, {"l2": [1, 0.01]}], ids=str)
def test_under_any_penalty_theta_is_the_likeliest_for_the_model_that_is_kept(options):
    (X, y), weight = generate(loss=LOSS), np.arange(300) % 3
    model = scope_mpi.train(X, y, weight=weight, loss=LOSS, **options)
    assert model.theta == pytest.approx(likeliest(y, model.predict(X), weight), rel=1e-5)
    given = {"l1": model.l1, "l2": model.l2, "penalty_factor": model.penalty_factor}
    again = scope_mpi.train(X, y, weight=weight, loss=LOSS, theta=model.theta, tol=1e-12, **given)
    assert -1e-12 <= model.objective - again.objective <= model.gap


def test_absorbed_effects_are_as_their_columns_on_ranks_and_after_a_pause():
    table = policies()
    table["claims"] = np.random.default_rng(0).poisson(4 * (table.claims + 0.5) * table.years)
    table.to_csv("t.csv", index=False)
    given = {"loss": LOSS, "exposure": "years", "standard_errors": "model"}
    wanted = scope_mpi.train(table, formula="claims ~ age + town", **given)
    words = "train", "t.csv", "--loss", LOSS, "--exposure", "years", "--out", "m.h5", "--formula"
    for formula in ("claims ~ age | town", "claims ~ age + town"):
        scope(*words, formula, "--standard-errors", "model", "--max-rounds", 1, code=3)
        assert (
            "Estimated theta"
            in scope(*words, formula, "--standard-errors", "model", ranks=3).stdout
        )
        model = scope_mpi.load_model("m.h5")
        assert model.theta == pytest.approx(wanted.theta, rel=1e-6)
        assert model.coef[0, 0] == pytest.approx(wanted.coef[0, 0], rel=1e-6)
        assert model.standard_errors[0, 0] == pytest.approx(wanted.standard_errors[0, 0], rel=1e-5)


def test_counts_with_no_extra_variance_give_poissons_model():
    X, _ = generate(columns=3)
    y = np.random.default_rng(0).binomial(4, 1 / (1 + np.exp(-X[:, 0])))
    with pytest.warns(UserWarning, match="no more than Poisson's"):
        model = scope_mpi.train(X, y, loss=LOSS, l2=0)
    same_model(model, scope_mpi.train(X, y, loss="poisson", l2=0))


def test_its_options_are_checked():
    policies().to_csv("t.csv", index=False)
    words = "train", "t.csv", "--out", "m.h5", "--features", "age", "--label"
    assert "--theta goes with" in refused(*words, "claims", "--loss", "poisson", "--theta", 1)
    assert "unless --theta is given" in refused(*words, "claims,amount", "--loss", LOSS)
    scope(*words, "claims,years", "--loss", LOSS, "--theta", 3)
