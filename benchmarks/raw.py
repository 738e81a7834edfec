"""The raw problems: real data as people have it, with nothing tuned, until certified.

Results are kept by problem, and a table shows all that are known.
"""

from benchmarks import ours, problems, race, reference
from benchmarks.cases import RAW, RawCase, with_intercept


def certified_run(case: RawCase) -> ours.Run:
    run, optimum = ours.train(problems.path(case.data), case.options), reference.of_case(case)
    race.require_converged(run)
    model = with_intercept(run.coef, run.intercept, case.moments() if case.standardize else None)
    gap = case.objective(*case.load(), model) / optimum - 1
    if not abs(gap) <= case.gap:
        raise race.Unsolved(f"the saved model's objective is off by {gap:.1e} of P*")
    return run


def times() -> None:
    """Ours until it has certified, against the fastest peer to a true gap of 1e-6 of P*."""
    race.until_certified("raw", RAW, certified_run)
