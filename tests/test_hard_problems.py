"""The first of the hard problems. `python -m tests.hard_problems` runs 500."""

import pytest

from tests.conic import Conic
from tests.exact import Exact
from tests.hard_problems import problem
from tests.hard_survey import Verdict
from tests.support import generate, long, simulate

QUICK = range(2, 14)  # the reference of seed 1, a softmax with 1,615 unknowns, takes 10 s


@pytest.mark.parametrize("seed", [seed if seed in QUICK else long(seed) for seed in range(40)])
def test_a_hard_problem_is_solved(seed):
    X, y, workers, keywords, description = problem(seed)
    model, _ = simulate(X, y, workers, **keywords)
    exact = Exact(X, y, **keywords)
    verdict = Verdict.of(model, exact, exact.optimum())
    assert not verdict.faults(), f"{verdict} | {description}"


@pytest.mark.parametrize(
    ("loss", "classes"),
    [(loss, 2) for loss in ("logistic", "hinge", "squared-hinge", "squared", "huber", "poisson")]
    + [("logistic", 3), ("hinge", 3)],
)
@pytest.mark.parametrize("keywords", [{"l1": 1e-2, "standardize": True}, {"l2": 1e-3}])
def test_the_reference_agrees_with_the_conic_one(loss, classes, keywords):
    X, y = generate(rows=80, columns=6, loss=loss, classes=classes)
    expected = Conic(X, y, loss, **keywords).optimum()
    assert Exact(X, y, loss, **keywords).optimum() == pytest.approx(expected, rel=1e-8)
