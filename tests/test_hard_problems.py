"""The first of the hard problems. `python -m tests.hard_problems` runs 500."""

import numpy as np
import pytest

from tests.conic import Conic
from tests.exact import Exact
from tests.hard_problems import SHAPED_FROM, problem
from tests.hard_survey import Verdict
from tests.support import generate, long, simulate

SEEDS = [*range(40), *range(SHAPED_FROM, SHAPED_FROM + 20)]
QUICK = [*range(2, 14), *SEEDS[40:52]]  # the reference of seed 1 takes 10 s
SHAPED = {"l1": 3e-3, "l2": 2e-2, "penalty_factor": np.array([0, 1, 3, 0.2, 1, 1])}
SHAPED |= {"lower": np.array([-np.inf, 0, 0.2, -0.1, 0, -np.inf]), "upper": 0.6, "prior": 0.3}


@pytest.mark.parametrize("seed", [seed if seed in QUICK else long(seed) for seed in SEEDS])
def test_a_hard_problem_is_solved(seed):
    X, y, workers, keywords, description = problem(seed)
    model, _ = simulate(X, y, workers, **keywords)
    exact = Exact(X, y, **keywords)
    verdict = Verdict.of(model, exact, exact.optimum())
    assert not verdict.faults(), f"{verdict} | {description}"


@pytest.mark.parametrize(
    ("loss", "classes"),
    [(loss, 2) for loss in ("logistic", "hinge", "squared-hinge", "squared", "huber", "poisson")]
    + [(loss, 2) for loss in ("gamma", "tweedie", "quantile")]
    + [("logistic", 3), ("hinge", 3)],
)
@pytest.mark.parametrize("keywords", [{"l1": 1e-2, "standardize": True}, {"l2": 1e-3}, SHAPED])
def test_the_reference_agrees_with_the_conic_one(loss, classes, keywords):
    X, y = generate(rows=80, columns=6, loss=loss, classes=classes)
    expected = Conic(X, y, loss, **keywords).optimum()
    assert Exact(X, y, loss, **keywords).optimum() == pytest.approx(expected, rel=1e-8)
