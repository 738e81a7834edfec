"""The first of the hard problems. `python -m tests.hard_problems` runs 500."""

import numpy as np
import pytest
import scipy.sparse as sp

import scope_mpi
from tests.conic import Conic
from tests.descent import Descent
from tests.exact import Exact
from tests.hard_problems import SHAPED_FROM, problem
from tests.hard_survey import Verdict, solve_wide
from tests.support import generate, long, read_log, simulate

SEEDS = [*range(40), *range(SHAPED_FROM, SHAPED_FROM + 20)]
QUICK = [*range(2, 14), *SEEDS[40:52]]  # the reference of seed 1 takes 10 s
SHAPED = {"l1": 3e-3, "l2": 2e-2, "penalty_factor": np.array([0, 1, 3, 0.2, 1, 1])}
SHAPED |= {"lower": np.array([-np.inf, 0, 0.2, -0.1, 0, -np.inf]), "upper": 0.6, "prior": 0.3}


@pytest.mark.parametrize("seed", [seed if seed in QUICK else long(seed) for seed in SEEDS])
def test_a_hard_problem_is_solved(seed):
    X, y, workers, keywords, description = problem(seed)
    model, log = simulate(X, y, workers, **keywords)
    exact = Exact(X, y, **keywords)
    verdict = Verdict.of(model, exact, exact.optimum(), log.rounds)
    assert not verdict.faults(), f"{verdict} | {description}"


@pytest.mark.parametrize("seed", [52, 551, *map(long, [183, 363, 409, 1279, 1439, 1445, 1446])])
def test_huge_and_nearly_equal_columns_are_certified(seed):
    test_a_hard_problem_is_solved(seed)


@pytest.mark.parametrize(
    "seed", [2002, 2005, 2012, 2022, 2025, 2027, 2031, *map(long, [2001, 2016, 2029, 2086, 2091])]
)
def test_a_wide_hard_problem_is_solved(seed):
    *given, description = problem(seed)
    verdict = solve_wide(*given)
    assert not verdict.faults(), f"{verdict} | {description}"


@pytest.mark.parametrize("layout", [np.array, sp.csr_matrix])
@pytest.mark.parametrize("loss", ["logistic", "quantile"])
def test_a_unix_time_gives_the_model_of_the_time_since_a_date(layout, loss):
    """Also from an earlier model, and after a pause. The caller's rows stay as they are."""
    (X, y), date = generate(columns=4, loss=loss), 1.7e12
    X[:, 1] = np.round(1e7 * X[:, 1])
    given = {"loss": loss, "l1": 1e-3, "l2": 1e-3, "tol": 1e-10}
    expected, times = scope_mpi.train(X, y, **given), X + date * np.eye(4)[1]
    rows = layout(times)
    with pytest.warns(scope_mpi.ConvergenceWarning):
        rough = scope_mpi.train(rows, y, max_rounds=2, checkpoint="c", **given)
    for more in ({}, {"init": rough}, {"checkpoint": "c"}):
        model = scope_mpi.train(rows, y, log="log", **given, **more)
        first = next(record for record in read_log("log")[::-1] if record["event"] == "start")
        start = read_log("log")[read_log("log").index(first) + 1]["objective"]
        assert not more or start == pytest.approx(rough.objective, rel=1e-9)
        assert model.status == "converged"
        assert Exact(times, y, loss, 1e-3, 1e-3).of(model) == pytest.approx(
            expected.objective, 1e-9
        )
    assert np.array_equal(sp.csr_matrix(rows).toarray(), times)


@pytest.mark.parametrize(
    ("loss", "classes"),
    [(loss, 2) for loss in ("logistic", "hinge", "squared-hinge", "squared", "huber", "poisson")]
    + [(loss, 2) for loss in ("gamma", "tweedie", "quantile")]
    + [("logistic", 3), ("hinge", 3)],
)
@pytest.mark.parametrize("keywords", [{"l1": 1e-2, "standardize": True}, {"l2": 1e-3}, SHAPED])
def test_the_references_agree_with_the_conic_one(loss, classes, keywords):
    X, y = generate(rows=80, columns=6, loss=loss, classes=classes)
    expected = Conic(X, y, loss, **keywords).optimum()
    assert Exact(X, y, loss, **keywords).optimum() == pytest.approx(expected, rel=1e-8)
    exact = Descent(X, y, loss, **keywords)
    start = np.clip(np.zeros((len(exact.prior), 6)), exact.lower, exact.upper)
    assert exact.best_from(start, np.zeros(len(start))) == pytest.approx(expected, rel=1e-4)
