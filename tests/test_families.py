"""The Gamma, Tweedie and quantile losses, and exposures."""

import json

import numpy as np
import onnxruntime
import pandas as pd
import pytest
from sklearn import linear_model, metrics

import scope_mpi
from scope_mpi.sklearn import ScopeClassifier, ScopeRegressor
from tests.conic import Conic
from tests.support import generate, policies, refused, scope, simulate, write, write_libsvm

CLAIMS = "--loss", "poisson", "--label", "claims", "--features", "age,region"


@pytest.mark.parametrize("power", [1.01, 1.5, 1.99, 2])
def test_the_log_links_are_scikit_learns(variant, power):
    loss = {"loss": "gamma"} if power == 2 else {"loss": "tweedie", "tweedie_power": power}
    X, y = generate(loss=loss["loss"])
    peer = linear_model.TweedieRegressor(
        power=power, alpha=1e-3, solver="newton-cholesky", tol=1e-12
    )
    model, peer = scope_mpi.train(X, 1e3 * y, l2=1e-3, tol=1e-12, **loss), peer.fit(X, 1e3 * y)
    np.testing.assert_allclose(model.predict(X), peer.predict(X), rtol=1e-6)
    deviance = metrics.mean_tweedie_deviance(1e3 * y, model.predict(X), power=power)
    assert model.objective == pytest.approx(deviance / 2 + 5e-4 * (model.coef**2).sum(), rel=1e-10)


@pytest.mark.parametrize("quantile", [0.05, 0.5, 0.9])
def test_the_quantile_is_scikit_learns(variant, quantile):
    X, y = generate(rows=301, loss="quantile")
    model = scope_mpi.train(X, y, loss="quantile", quantile=quantile, l1=1e-3, tol=1e-10)
    peer = linear_model.QuantileRegressor(quantile=quantile, alpha=1e-3).fit(X, y)
    np.testing.assert_allclose(model.coef[0], peer.coef_, atol=1e-5)
    assert np.array_equal(model.coef[0] == 0, peer.coef_ == 0)


@pytest.mark.parametrize("loss", ["gamma", "tweedie", "quantile"])
def test_rows_too_wide_for_the_block(loss):
    X, y = generate(rows=150, columns=2100, density=0.004, loss=loss)
    y = y * 50 if loss == "quantile" else y
    model, conic = simulate(X, y, 3, loss=loss, l2=1e-3)[0], Conic(X, y, loss, l2=1e-3)
    assert model.status == "converged" and model.objective == pytest.approx(conic.of(model))
    assert -1e-7 * model.objective <= model.objective - conic.optimum() <= model.gap


def test_an_exposure_is_an_offset_of_its_logarithm_everywhere():
    (X, y), years = generate(loss="tweedie"), np.linspace(0.01, 2, 300)
    expected = scope_mpi.train(
        X, y, loss="tweedie", offset=np.log(years) + X[:, 0], l2=1e-4, tol=1e-12
    )
    rates, given = expected.predict(X, offset=X[:, 0]), {"offset": X[:, 0], "exposure": years}
    model = scope_mpi.train(
        X, y, loss="tweedie", l2=1e-4, tol=1e-12, validation=(X, y, None, X[:, 0], years), **given
    )
    assert model.held_out_loss == pytest.approx(model.objective - 5e-5 * (model.coef**2).sum())
    fitted = [
        ScopeRegressor("tweedie", l2=1e-4, tol=1e-12, n_workers=n).fit(X, y, **given)
        for n in (1, 2)
    ]
    for each in (model, *fitted):
        np.testing.assert_allclose(each.predict(X, **given), rates * years, rtol=1e-6)
        for role in given:
            with pytest.raises(scope_mpi.InputError, match=f"trained with an {role}"):
                each.predict(X, **given | {role: None})


def test_an_exposure_that_is_left_out_is_refused():
    (X, y), years = generate(loss="poisson"), np.linspace(0.01, 2, 300)
    estimator = ScopeRegressor("poisson").fit(X, y, exposure=years)
    with pytest.raises(scope_mpi.InputError, match="exposure=1 asks for rates"):
        estimator.predict(X)
    expected = metrics.r2_score(y, estimator.predict(X, exposure=1) * years)
    assert estimator.score(X, y, exposure=years) == pytest.approx(expected)
    with pytest.raises(scope_mpi.InputError, match="validation rows have none"):
        scope_mpi.train(X, y, loss="poisson", offset=years, validation=(X, y))
    model = scope_mpi.train(X, y, loss="poisson", offset=years, validation=(X, y, None, 0))
    deviance = metrics.mean_poisson_deviance(y, model.predict(X, offset=0))
    assert model.held_out_loss == pytest.approx(deviance / 2)


def test_the_classifier_takes_an_offset():
    (X, y), offset = generate(), np.linspace(-3, 3, 300)
    estimator, model = (
        ScopeClassifier().fit(X, y, offset=offset),
        scope_mpi.train(X, y, offset=offset),
    )
    for method in ("predict", "predict_proba", "decision_function"):
        found, expected = (getattr(each, method)(X, offset=offset) for each in (estimator, model))
        assert np.array_equal(found, expected) and not np.array_equal(
            found, getattr(model, method)(X, offset=0)
        )


def test_a_model_remembers_its_column_of_exposures():
    table = policies()
    table.to_csv("in.csv", index=False)
    scope("shard", "in.csv", "--out", "shards", *CLAIMS[2:], "--exposure", "years")
    scope("train", "shards", "--out", "m.h5", *CLAIMS[:2], "--tol", 1e-12)
    model = scope_mpi.load_model("m.h5")
    rates = model.predict(table, exposure=np.ones(len(table)))
    assert (rates * table.years).sum() == pytest.approx(table.claims.sum())
    np.testing.assert_allclose(model.predict(table), rates * table.years)
    for data in ("in.csv", "shards"):
        scope("predict", "m.h5", data, "--out", "out.csv")
        np.testing.assert_allclose(pd.read_csv("out.csv").prediction, rates * table.years)
    found = json.loads(scope("evaluate", "m.h5", "in.csv", "--json").stdout)
    assert found["mean_prediction"] == pytest.approx(found["mean_label"])

    scope("export", "m.h5", "--to", "onnx", "--out", "m.onnx")
    X = pd.get_dummies(table, columns=["region"], prefix_sep="=")[model.feature_names]
    session, inputs = onnxruntime.InferenceSession("m.onnx"), {"X": X.to_numpy(np.float32)}
    with pytest.raises(ValueError, match="exposure"):
        session.run(["prediction"], inputs)
    inputs["exposure"] = table.years.to_numpy(np.float32)
    np.testing.assert_allclose(session.run(["prediction"], inputs)[0], rates * table.years, 1e-6)

    table.drop(columns="years").to_csv("bare.csv", index=False)
    scope("shard", "bare.csv", "--out", "bare", *CLAIMS[2:])
    assert "no column 'years'" in refused("predict", "m.h5", "bare.csv", "--out", "out.csv")
    assert "with no exposure" in refused("predict", "m.h5", "bare", "--out", "out.csv")
    for data in ("bare.csv", "bare", "in.csv"):
        scope("predict", "m.h5", data, "--out", "out.csv", "--exposure", 1)
        np.testing.assert_allclose(pd.read_csv("out.csv").prediction, rates)
    assert "own exposure" in refused("evaluate", "m.h5", "shards", "--exposure", 1)
    assert "log link" in refused("train", "shards", "--out", "m.h5", "--loss", "squared")
    with pytest.raises(scope_mpi.InputError, match="no column 'years'"):
        model.predict(table.drop(columns="years"))


def test_a_row_of_weight_0_may_have_any_label():
    X, y = generate(loss="gamma")
    weight = np.arange(300) % 3
    found = scope_mpi.train(X, y * (weight > 0), loss="gamma", weight=weight, tol=1e-12)
    expected = scope_mpi.train(X, y, loss="gamma", weight=weight, tol=1e-12)
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-8)


@pytest.mark.parametrize(
    ("row", "words", "cause"),
    [
        ("2,1,0", "--loss gamma", "line 3: the label is 0; --loss gamma needs > 0"),
        ("2,1,-0.5", "--loss tweedie", "line 3: the label is -0.5; --loss tweedie needs ≥ 0"),
        ("2,0,1", "--loss gamma --exposure e", "line 3: the exposure is 0;"),
        ("2,-1,1", "--loss poisson --exposure e", "line 3: the exposure is -1;"),
        ("2,,1", "--loss poisson --exposure e", "line 3: the value of 'e' is missing"),
        ("2,1,1", "--loss poisson --exposure f", "no column 'f', for --exposure"),
        ("2,1,1", "--loss quantile --exposure e", "needs a loss with the log link"),
        ("2,1,1", "--loss tweedie --tweedie-power 2", "above 1 and below 2"),
        ("2,1,1", "--loss quantile --quantile 90", "above 0 and below 1"),
        ("2,1,1", "--loss gamma --quantile 0.9", "--quantile goes with --loss quantile"),
    ],
)
def test_bad_input_is_refused(row, words, cause):
    data = write("in.csv", f"x,e,y / 1,1,1 / {row}")
    assert cause in refused("train", data, "--out", "m.h5", *words.split())


def test_pythons_refusals():
    X, y = generate(loss="gamma")
    with pytest.raises(scope_mpi.InputError, match="row 7: the exposure is 0"):
        scope_mpi.train(X, y, loss="gamma", exposure=np.arange(300) != 7)
    with pytest.raises(scope_mpi.InputError, match="validation rows have none"):
        scope_mpi.train(X, y, loss="gamma", exposure=y, validation=(X, y))
    with pytest.raises(scope_mpi.InputError, match="log link"):
        scope_mpi.train(X, y, loss="squared").predict(X, exposure=y)
    with pytest.raises(scope_mpi.InputError, match="every label is 0"):
        scope_mpi.train(X, 0 * y, loss="tweedie")
    scope("train", write_libsvm("in.svm", X, y), "--out", "m.h5", "--loss", "gamma")
    assert "no gamma model" in refused("export", "m.h5", "--to", "liblinear", "--out", "out")
