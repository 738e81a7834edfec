"""The methods that the paper's experiments race against approach an independent optimum."""

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.paper.arena import Arena
from benchmarks.paper.methods import METHODS
from tests.reference import Objective
from tests.support import generate

pytestmark = [pytest.mark.long, pytest.mark.xdist_group("baselines")]  # they share one build
NOISY = {"SGD": 1e-3, "Splash": 1e-3}


@pytest.mark.parametrize("density", [1.0, 0.3])
@pytest.mark.parametrize("name", METHODS)
def test_it_approaches_the_optimum(name, density):
    X, y = generate(rows=800, density=density)
    X = X.astype(np.float32)
    exact = sp.csr_matrix(X, dtype=np.float64)
    optimum = Objective(exact, y, l2=1e-2, fit_intercept=False).optimum()
    arena = Arena.simulated(X, y, 1 if name == "SVRG" else [0, 100, 300, 550, 800], 1e-2, optimum)
    trace = METHODS[name].tuned(arena, 300)
    assert trace[0]["gap"] > 0.05 and -1e-11 < trace[-1]["gap"] < NOISY.get(name, 1e-10)


def test_only_what_a_method_needs_is_counted():
    X, y = generate()
    trace = METHODS["CoCoA"].run(Arena.simulated(X.astype(np.float32), y, 4, 1e-3, 0.01), 5)
    assert [(p["requests"], p["bytes"]) for p in trace] == [(t, t * 2 * 20 * 8) for t in range(6)]
