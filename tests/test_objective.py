"""What each loss and the penalty say of themselves is true, and is all that the rest goes by."""

import shutil
from pathlib import Path

import cvxpy as cp
import h5py
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import scope_mpi
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions
from scope_mpi._kernels import kernels
from scope_mpi._objective import losses
from scope_mpi._objective.links import LOG, Means
from scope_mpi._objective.loss import Loss
from scope_mpi._objective.penalty import Penalty
from scope_mpi._options.settings import OPTIONS, Settings
from scope_mpi._solver.problem import Start
from scope_mpi._solver.solver import Solver
from tests.conic import Conic
from tests.support import generate, team_of

BY_ROWS = [loss for loss in losses.ALL if not loss.has_risk_sets]
each_loss = pytest.mark.parametrize("loss", BY_ROWS, ids=lambda loss: loss.name)


@each_loss
def test_its_values_are_the_references(loss):
    X, y = generate(rows=50, columns=1, loss=loss.name)
    given = dict.fromkeys(loss.parameters, 0.4)
    reference = Conic(X, y, loss.name, **given)
    reference.coef.value, reference.intercept.value = np.array([[1.5]]), np.array([0.2])
    found = losses.named(loss.name, given).values(y, 1.5 * X.T + 0.2)
    assert found.mean() == pytest.approx(reference.total.value, rel=1e-12)
    assert given.keys() <= OPTIONS.keys()


@each_loss
def test_its_smoothness_is_its_largest_second_derivative(loss):
    scores, step = np.linspace(-20, 20, 40_001), 1e-3
    largest = np.diff(loss.values(np.ones(len(scores)), scores[None]), 2).max() / step**2
    if loss.name == "negative-binomial":  # it grows with the count
        assert (
            largest == pytest.approx((1 + loss.theta) / 4, rel=1e-5) and loss.smoothness == np.inf
        )
    elif loss.smoothness == np.inf:
        assert largest > 500
    else:
        assert largest == pytest.approx(loss.smoothness, rel=1e-5)


@pytest.mark.parametrize(
    "loss", [x for x in BY_ROWS if not x.has_classes], ids=lambda loss: loss.name
)
def test_its_inverse_link_takes_the_best_score_to_the_label(loss):
    best = minimize_scalar(lambda m: loss.values(np.array([3.0]), np.array([[m]]))[0]).x
    assert loss.link.inverse(np.array([[best]])).item() == pytest.approx(3, rel=1e-6)


def test_a_new_loss_gets_its_parameter_and_its_links_start():
    class Powered(Loss):
        power: float = 1.5
        name, link, labels, smoothness, liblinear, mllib = "powered", LOG, None, 1.0, None, None

    loss = Powered(power=1.2)
    assert (loss.parameters, loss.kernel_parameter) == ({"power": 1.2}, 1.2)
    assert loss.best_constant(Means(1e4, 0, 2, np.zeros(1))) == pytest.approx([np.log(5e3)])


def test_an_unknown_or_unfinished_loss_fails_loudly():
    class Unfinished(Loss):
        name, labels, smoothness, liblinear, mllib = "unfinished", None, 1.0, None, None

    with pytest.raises(TypeError, match="link"):
        Unfinished()
    with pytest.raises(ValueError, match="no loss 'cubic'"):
        kernels.loss_values("cubic", 1, np.ones(1), np.ones((1, 1)))
    shutil.copy(Path(__file__).parent / "stored/model-1.h5", "m.h5")
    with h5py.File("m.h5", "r+") as file:
        file.attrs["loss"] = "cubic"
    with pytest.raises(scope_mpi.InputError, match=r"m\.h5: the loss 'cubic' is not one"):
        scope_mpi.load_model("m.h5")


def solver_for(X, y, **settings):
    team = team_of(2, X, y)
    solver = Solver(team, loader.from_memory(team, ReadOptions()), Settings(**settings))
    return solver, solver.tasks(None)[0]


@pytest.mark.parametrize("density", [1.0, 0.1])
@pytest.mark.parametrize(("l1", "l2"), [(0, 1e-2), (3e-3, 0), (3e-3, 1e-2)])
def test_the_two_penalties_have_factors_of_their_own(density, l1, l2):
    X, y = generate(columns=140, density=density)
    l1_factors, l2_factors = np.random.default_rng(0).uniform(0.3, 3, (2, 140))
    l1_factors[::7] *= not l2  # beside l2, some are 0
    reference, (solver, task), seen = Conic(X, y), solver_for(X, y, tol=1e-8), []
    reference.total += l1 * l1_factors @ cp.abs(reference.coef[0])
    reference.total += l2 / 2 * l2_factors @ cp.square(reference.coef[0])
    penalty = Penalty(l2, l1, l2_factors=l2_factors, l1_factors=l1_factors)
    found = solver.solve(task, penalty, Start(solver.cold_start(task)), seen.append)
    assert found.reason.value == "converged"
    assert found.objective == pytest.approx(reference.of(found.point), rel=1e-11)
    optimum = reference.optimum()
    assert found.objective == pytest.approx(optimum, rel=1e-7)
    assert all(now.objective - optimum <= now.gap for now in seen)
