"""The hinges on wide sparse rows, by sweeps of the dual over the rows near the margin."""

import numpy as np
import pytest
from sklearn.preprocessing import normalize
from sklearn.svm import LinearSVC

import scope_mpi
from tests.conic import Conic
from tests.support import generate, long, read_log, scope, simulate, write_hdf5

HINGES = ["hinge", "squared-hinge"]
ROWS = 240


def wide(classes=2):
    return generate(rows=ROWS, columns=100, density=0.05, classes=classes)


@pytest.mark.parametrize("loss", HINGES)
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"fit_intercept": False},
        {"weight": np.arange(ROWS) % 4 * 1.0, "offset": np.sin(np.arange(ROWS))},
        {"standardize": True, "l2": 0.1},
    ],
    ids=["plain", "no intercept", "weights and offsets", "standardize"],
)
def test_the_gap_holds_against_a_conic_solver(loss, given, variant):
    (X, y), given = wide(), {"loss": loss, "l2": 1e-3} | given
    order = np.argsort(y)
    model, _ = simulate(X[order], y[order], [0, 0, 100, ROWS], steps="dual", **given)
    conic = Conic(X[order], y[order], **given)
    found = conic.of(model)
    assert model.status == "converged"
    assert model.objective == pytest.approx(found, rel=1e-12)
    assert found - conic.optimum() <= model.gap + 1e-12 <= 1.01e-6 * found


@pytest.mark.parametrize("loss", HINGES)
def test_unit_rows_three_classes_and_a_path(loss):
    X, y = wide(classes=3)
    model = scope_mpi.train(
        X, y, loss=loss, l2=[1e-2, 1e-3], normalize_rows=True, threads=2, steps="dual"
    )
    for member in model.path:
        conic = Conic(normalize(X), y, loss, l2=member.l2)
        assert conic.of(member) == pytest.approx(conic.optimum(), rel=1e-6)


def test_held_out_rows_stay_out():
    given = {"loss": "squared-hinge", "l2": 1e-3, "cv": 3, "tol": 1e-12}
    by_sweeps, by_blocks = (scope_mpi.train(*wide(), steps=x, **given) for x in ("dual", "newton"))
    assert by_sweeps.held_out_loss == pytest.approx(by_blocks.held_out_loss, rel=1e-5)


@pytest.mark.parametrize("loss", HINGES)
def test_going_on_from_a_rough_model(loss):
    (X, y), given = wide(), {"loss": loss, "l2": 1e-3}
    rough = scope_mpi.train(X, y, tol=0, max_rounds=1, steps="dual", **given)
    model, conic = scope_mpi.train(X, y, init=rough, steps="dual", **given), Conic(X, y, **given)
    assert model.rounds and conic.of(model) == pytest.approx(conic.optimum(), rel=1e-6)


@pytest.mark.parametrize("loss", ["hinge", long("squared-hinge")])
def test_real_ranks_agree_with_liblinear(loss):
    X, y = generate(rows=2000, columns=3000, density=0.004)
    options = ["--loss", loss, "-C", 1, "--no-intercept", "--threads", 2, "--out", "m.h5"]
    scope("train", write_hdf5("in.h5", X, y), *options, "--log", "log", ranks=3)
    assert read_log("log")[2]["step"] == "dual"
    peer = LinearSVC(loss=loss.replace("-", "_"), fit_intercept=False, tol=1e-9, max_iter=10**5)
    conic = Conic(X, y, loss, l2=1 / 2000, fit_intercept=False)
    peer.coef, peer.intercept = peer.fit(X, y).coef_, np.zeros(1)
    assert conic.of(scope_mpi.load_model("m.h5")) == pytest.approx(conic.of(peer), rel=1e-6)
