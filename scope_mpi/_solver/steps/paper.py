"""`--method paper`: the update of the paper's Algorithm 1, with nothing added."""

import numpy as np

from scope_mpi._solver.passes.paper import PaperWorker, Parameters
from scope_mpi._solver.problem import Iterate, Start
from scope_mpi._solver.steps.protocol import Context, Step, Turn


class PaperStep(Step):
    """It has no safeguard, so it is the one step that may raise the objective."""

    def __init__(self, context: Context) -> None:
        problem, penalty, settings = context.problem, context.penalty, context.settings
        self._team, self._problem, self._penalty = problem.team, problem, penalty
        self._workers = self._team.create(PaperWorker, problem.workers)
        factors = None if context.deviations is None else 1 / context.deviations**2
        described = self._team.gather(self._workers, PaperWorker.describe, factors)
        rows, norms = zip(*described, strict=True)
        self._with_rows = int(np.count_nonzero(rows))
        weight_scale = sum(rows) / problem.total_weight
        smoothness = problem.task.loss.smoothness * weight_scale * max(norms) + penalty.l2
        self._parameters = Parameters(
            step=settings.step or 1 / (2 * smoothness or 1),
            l2=penalty.l2,
            proximal=settings.proximal_for(penalty.l2),
            inner_steps=settings.inner_steps,
            average=settings.local_result == "average",
            seed=settings.seed,
            factors=factors,
            weight_scale=weight_scale,
        )

    def close(self) -> None:
        self._team.drop(self._workers)

    def begin(self, start: Start) -> Iterate:
        return self._problem.begin(start, self._penalty)

    def advance(self, current: Iterate, turn: Turn) -> Iterate:
        given = current.at.gradient, self._parameters, turn.number
        changes = self._problem.summed(
            self._workers, PaperWorker.local_update, *given
        )  # Σ (ũₖ − w)
        point = current.point + changes / self._with_rows
        return Iterate(point, self._problem.evaluate(point, self._penalty))
