"""Whether more Workers add rounds. They are simulated, so this does not depend on the machine."""

import numpy as np

from benchmarks import problems, results, simulation
from benchmarks.cases import BY_NAME, Case, chosen

_PROBLEMS = "covtype", "motor", "pixels", "senses", "wordnet-1e-6", "flights-1e-5"
_LAYOUTS = (2, False), (16, False), (16, True), (128, False)


def _cell(case: Case, workers: int, is_sorted: bool) -> str:
    (X, y), offset = problems.load(case.data), problems.offset(case.data)
    order = np.argsort(y, kind="stable") if is_sorted else slice(None)
    rows = X[order], y[order], workers, None if offset is None else offset[order]
    model = simulation.fit(*rows, l2=case.l2, loss=case.loss, fit_intercept=case.intercept)[0]
    return f"{model.rounds}" + f" ({model.status})" * (model.status != "converged")


def run() -> None:
    """Rounds until certified."""
    cases = chosen([BY_NAME[name] for name in _PROBLEMS])
    titles = [f"{count} Workers{', sorted' * is_sorted}" for count, is_sorted in _LAYOUTS]
    rows = [[case.name, *(_cell(case, *layout) for layout in _LAYOUTS)] for case in cases]
    results.print_table(["Problem", *titles], rows)
