"""Paths of 50 L1 penalties: ours until it has certified all, against the fastest peer."""

import numpy as np

from benchmarks import ours, problems, race, reference
from benchmarks.cases import PATHS, PathCase


def _logged(case: PathCase, run: ours.Run, fold: int) -> list[float]:
    """A fold's models are not saved, so its objectives are the last that the log has."""
    last = {r["l1"]: r["objective"] for r in run.rounds if r.get("fold") == fold}
    if missing := set(case.penalties) - set(last):
        raise race.Unsolved(f"the log has no objective for fold {fold} at l1 = {max(missing):g}")
    return [last[l1] for l1 in case.penalties]


def _certified_run(case: PathCase) -> ours.Run:
    run = ours.train(problems.path(case.data), case.options)
    if endings := {model.status for model in run.path} - {"converged"}:
        raise race.Unsolved(f"a penalty ended as {min(endings)}")
    race.require_converged(run)
    saved = np.vstack([m.coef for m in run.path]), np.hstack([m.intercept for m in run.path])
    objectives = [_logged(case, run, fold) for fold in range(case.folds)]
    objectives.append(case.path_objectives(*case.load(), saved))
    gaps = np.abs(np.divide(objectives, reference.of_case(case)) - 1).max(axis=0)
    if not gaps.max() <= case.gap:
        worst = case.penalties[gaps.argmax()]
        raise race.Unsolved(f"the objective at l1 = {worst:g} is off by {gaps.max():.1e} of P*")
    return run


def run() -> None:
    race.until_certified("paths", PATHS, _certified_run)
