"""Raw inputs, with default settings, against the independent reference."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit
from sklearn.datasets import load_wine

import scope_mpi
from tests.exact import Exact
from tests.hard_survey import Verdict
from tests.support import generate, long, refused, scope, simulate, write, write_hdf5

PROMPTLY = 60  # rounds


def assert_optimal(model, exact, tol=1e-6, optimum=None):
    verdict = Verdict.of(model, exact, exact.optimum() if optimum is None else optimum)
    assert not verdict.faults() and model.status == "converged", str(verdict)
    if exact.has_penalty:
        assert verdict.excess <= tol * verdict.objective + verdict.rounding, str(verdict)


def assert_solved(X, y, workers=2, **keywords):
    keywords = keywords if {"l1", "l2"} & {*keywords} else keywords | {"l2": 1e-4}
    assert_optimal(simulate(X, y, workers, **keywords)[0], Exact(X, y, **keywords))


def trained(*arguments, **keywords):
    scope("train", *arguments, "--out", "m.h5", **keywords)
    return scope_mpi.load_model("m.h5")


def one_hot(levels, count):
    return (levels[:, None] == np.arange(count)).astype(float)


def zipf(random, count, rows):
    chances = 1 / np.arange(1, count + 1)
    return random.choice(count, rows, p=chances / chances.sum())


def test_four_times_in_milliseconds():
    times, y = 1_700_000_000_000 + 60_000 * np.arange(4), np.array([1, 3, 4, 8])
    write("t.csv", " / ".join(["t,y", *(f"{t},{n}" for t, n in zip(times, y, strict=True))]))
    assert_optimal(trained("t.csv", "--loss", "squared"), Exact(times[:, None], y, "squared"))


@pytest.mark.parametrize("case", ["lasso", "l1-logistic", "softmax", "poisson"])
@pytest.mark.parametrize("workers", [1, 3])
def test_a_unix_time_among_normal_columns(case, workers):
    random = np.random.default_rng(0)
    X = random.standard_normal((200, 5))
    scores = X @ random.standard_normal((5, 3))
    noisy = scores + random.gumbel(size=scores.shape)
    X[:, 0] = 1.7e9 + 1e6 * X[:, 0]
    y, keywords = {
        "lasso": (noisy[:, 0], {"loss": "squared", "l1": 1e-3}),
        "l1-logistic": (noisy[:, :2].argmax(axis=1), {"l1": 1e-3}),
        "softmax": (noisy.argmax(axis=1), {}),
        "poisson": (1.0 * random.poisson(1e6 * np.exp(scores[:, 0] / 10)), {"loss": "poisson"}),
    }[case]
    assert_solved(X, y, workers, **keywords)


def test_a_constant_label_is_fitted_exactly():
    model = trained(write("c.csv", "x,y / 1,0.1 / 2,0.1 / 3,0.1"), "--loss", "squared")
    assert model.status == "converged" and model.rounds <= PROMPTLY
    assert model.coef[0, 0] == pytest.approx(0, abs=1e-12)
    assert model.intercept[0] == pytest.approx(0.1, abs=1e-12)


@pytest.mark.parametrize("workers", [1, 3])
def test_wine_with_l1(workers):
    assert_solved(*load_wine(return_X_y=True), workers, l1=1e-2)


@pytest.mark.parametrize("seed", range(3))
def test_poisson_with_l1_on_a_full_one_hot(seed):
    """The levels' columns add up to the intercept's."""
    random = np.random.default_rng(seed)
    X = np.c_[random.standard_normal(120), one_hot(random.integers(3, size=120), 3)]
    y = 1.0 * random.poisson(np.exp(X @ [0.5, 0.2, 1, 1.7]))
    options = "--loss", "poisson", "--l1", 0.01, "--tol", 1e-8
    model = trained(write_hdf5("p.h5", X, y), *options, ranks=3)
    assert_optimal(model, Exact(X, y, "poisson", l1=0.01), tol=1e-8)


def house_sales(rows=1500):
    """300 columns: areas, of which one is a total; years; counts; and 44 categories in full."""
    random = np.random.default_rng(0)
    quality = random.standard_normal((rows, 1))
    areas = np.exp(random.uniform(3, 9, 15) + 0.3 * quality + random.normal(0, 0.4, (rows, 15)))
    areas = np.round(areas) * (random.random((rows, 15)) < np.linspace(1, 0.01, 15))
    years = np.round(1975 + 15 * quality + random.normal(0, 10, (rows, 4)))
    counts = random.poisson(random.uniform(0.1, 6, 16) * np.exp(0.2 * quality))
    sizes = [25, 16, 15, 8] + [4, 5, 6, 5] * 10
    levels = [one_hot(np.minimum(*zipf(random, size, (2, rows))), size) for size in sizes]
    X = np.hstack([areas, areas[:, :3].sum(axis=1, keepdims=True), years, counts, *levels])
    effects = X[:, 36:] @ random.normal(0, 0.04, 264) + random.normal(0, 0.1, rows)
    return X, np.round(170_000 * np.exp(0.3 * quality[:, 0] + effects), -2)


@pytest.mark.parametrize(
    "keywords",
    [{"loss": "poisson"}, {"loss": "squared", "l2": 0}, {"loss": "squared"}],
    ids=["poisson", "least-squares", "ridge"],
)
@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
def test_house_sales(keywords, layout):
    X, y = house_sales()
    assert_solved(layout(X), y, **keywords)


@pytest.mark.long
@pytest.mark.parametrize("l2", [1e-4, [1e-1, 1e-2, 1e-3, 1e-4]], ids=["one", "path"])
def test_cross_validation_on_more_correlated_columns_than_rows(l2):
    random = np.random.default_rng(0)
    X = random.standard_normal((500, 20)) @ random.standard_normal((20, 2000))
    X += 0.3 * random.standard_normal(X.shape)
    y = X[:, :10].sum(axis=1) + random.standard_normal(500)
    model, log = simulate(X, y, 2, loss="squared", l2=l2, cv=5)
    assert not [warning for warning in log.warnings if "converge" in warning]

    exact, centred = Exact(X, y, "squared", l2=model.l2), X - X.mean(axis=0)
    kernel = centred @ centred.T + len(y) * model.l2 * np.eye(len(y))
    coef = centred.T @ np.linalg.solve(kernel, y - y.mean())
    assert_optimal(model, exact, optimum=exact.value(coef[None], y.mean() - X.mean(axis=0) @ coef))


@pytest.mark.parametrize(
    "keywords",
    [
        long({"loss": "hinge", "l1": 1e-3}),
        {"loss": "poisson", "l2": 1e-2, "standardize": True},
        {"loss": "huber", "l2": 0},
    ],
    ids=lambda keywords: keywords["loss"],
)
def test_more_columns_than_rows_on_mixed_scales(keywords):
    random = np.random.default_rng(0)
    Z = random.standard_normal((300, 350)) + random.standard_normal((300, 1))
    X = (Z + random.choice([0, 0, 3, 30], 350)) * 10 ** random.uniform(-3, 4, 350)
    scores = Z @ random.standard_normal(350)
    scores /= scores.std()
    y = {
        "hinge": (3 * scores + random.logistic(size=300) > 0).astype(int),
        "poisson": 1.0 * random.poisson(20 * np.exp(scores)),
        "huber": 100 * scores + 10 * random.standard_t(2, 300),
    }[keywords["loss"]]
    assert_solved(X, y, **keywords)


def flights(planes, rows):
    """Distances, planes and delays. Only plane 7 is never late, and none is always late."""
    random = np.random.default_rng(0)
    plane = np.r_[np.arange(planes), np.arange(planes), zipf(random, planes, rows - 2 * planes)]
    distance = np.round(random.lognormal(6.7, 0.7, rows))
    late = random.random(rows) < expit(random.normal(-1, 0.5, planes)[plane] + distance / 5000)
    late[:planes], late[planes : 2 * planes] = True, False
    late[plane == 7] = False
    order = random.permutation(rows)
    return distance[order], plane[order], late[order].astype(int)


@pytest.mark.parametrize(("planes", "rows"), [(40, 2000), (300, 5000), long(4000, 40_000)])
def test_a_separated_level_is_named_by_the_command(planes, rows):
    lines = [f"{d:g},N{p + 116},{y}" for d, p, y in zip(*flights(planes, rows), strict=True)]
    write("f.csv", " / ".join(["distance,tailnum,y", *lines]))
    ended = scope("train", "f.csv", "--l2", 0, "--out", "m.h5", code=None, ranks=3)
    assert ended.returncode in (0, 3), ended.stderr
    assert scope_mpi.load_model("m.h5").rounds <= PROMPTLY
    assert any(
        all(word in line for word in ("separate", "tailnum=N123", "--l2"))
        for line in ended.stderr.splitlines()
    ), ended.stderr


@pytest.mark.parametrize("layout", [np.asarray, sp.csr_matrix])
def test_a_separated_level_is_named_in_an_array(layout):
    distance, plane, y = flights(40, 2000)
    X = np.c_[one_hot(plane, 40), distance]
    with pytest.warns(UserWarning, match="separate the rows.* column 7\\. .* use l2"):
        model = scope_mpi.train(layout(X), y, l2=0)
    assert model.rounds <= PROMPTLY
    exact = Exact(X, y, l2=0)
    assert not Verdict.of(model, exact, exact.optimum()).is_far


def test_a_tiny_step_is_said_to_make_no_progress():
    data = write_hdf5("d.h5", *generate())
    err = scope("train", data, "--method", "paper", "--step", 1e-15, "--out", "m.h5", code=3).stderr
    assert "no progress" in err and "--step" in err and "rounding" not in err, err


def test_an_exposure_given_as_the_offset_is_refused():
    X, y = generate(columns=3, loss="poisson")
    data = write_hdf5("d.h5", X, y, offset=np.linspace(1, 3000, len(y)))
    message = refused("train", data, "--loss", "poisson", "--out", "m.h5")
    assert "offset" in message and "logarithm" in message
