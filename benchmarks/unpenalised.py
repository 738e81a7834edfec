"""Whether `converged` is true on the hard problems that have no penalty."""

from collections import Counter

from benchmarks import results
from tests.exact import Exact
from tests.hard_problems import problem
from tests.hard_survey import NEAR, Optima, Verdict
from tests.support import simulate

_SEEDS = range(2000)


def run() -> None:
    optima, ended, far = Optima(None), Counter[str](), Counter[str]()
    for seed in _SEEDS:
        X, y, workers, keywords, _ = problem(seed)
        if keywords.get("l2") == 0:
            exact, (model, log) = Exact(X, y, **keywords), simulate(X, y, workers, **keywords)
            reason = log.events[-1]["reason"]
            ended[reason] += 1
            far[reason] += bool(Verdict.of(model, exact, optima.get(seed, exact)[0]).is_far)
    header = ["Ended as", "Problems", f"Over {NEAR:.0e} above the reference"]
    results.print_table(header, [[reason, count, far[reason]] for reason, count in ended.items()])
