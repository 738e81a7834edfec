"""The raw problems: real data as people have it, with nothing tuned, until certified.

Results are kept by problem, and a table shows all that are known.
"""

from benchmarks import ours, problems, race, reference, results, simulation
from benchmarks.cases import RAW, RawCase, chosen, with_intercept

_WORKERS = (1, 2, 16, 128)
_FEW_COLUMNS = 2048  # a wider problem is simulated on 2 Workers only


def certified_run(case: RawCase) -> ours.Run:
    run, optimum = ours.train(problems.path(case.data), case.options), reference.of_case(case)
    race.require_converged(run)
    model = with_intercept(run.coef, run.intercept, case.moments() if case.standardize else None)
    gap = case.objective(*case.load(), model) / optimum - 1
    if not abs(gap) <= case.gaps[0]:
        raise race.Unsolved(f"the saved model's objective is off by {gap:.1e} of P*")
    return run


def times() -> None:
    """Ours until it has certified, against the fastest peer to a true gap of 1e-6 of P*."""
    race.until_certified("raw", RAW, certified_run)


def _simulated(case: RawCase) -> dict[str, str]:
    (X, y), offset = problems.load(case.data), problems.offset(case.data)
    settings = {"l1": case.l1} if case.l1 else {"l2": case.l2}
    settings |= {"loss": case.loss, "standardize": case.standardize}
    found = {}
    for workers in _WORKERS if X.shape[1] < _FEW_COLUMNS else (2,):
        model = simulation.fit(X, y, workers, offset, **settings)[0]
        ending = "" if model.status == "converged" else f" ({model.status})"
        found[str(workers)] = f"{model.rounds}{ending}"
    return found


def rounds() -> None:
    """Rounds until certified, on simulated Workers."""
    for case in chosen(RAW):
        results.update("raw-rounds", {case.name: _simulated(case)})
    results.print_table(
        ["Problem", *(f"{workers} Worker{'s' * (workers > 1)}" for workers in _WORKERS)],
        [
            [name, *(found.get(str(workers), "") for workers in _WORKERS)]
            for name, found in race.known("raw-rounds", RAW).items()
        ],
    )
