"""What a model keeps of its training columns, so that it can weigh and list its own terms."""

import numpy as np

from scope_mpi._comm.team import Handle, Served, Team, Term, WorkerContext
from scope_mpi._data.schema import CATEGORY, SMOOTH
from scope_mpi._kernels import kernels
from scope_mpi._model.fitted import Fitted, Profile
from scope_mpi._solver.columns.order import Columns
from scope_mpi._solver.columns.statistics import Moments
from scope_mpi._solver.passes.examples import Examples
from scope_mpi._solver.solver import Solver


class Profiler(Served):
    def __init__(self, context: WorkerContext, examples: Examples) -> None:
        self._examples, self._matrix = examples, examples.matrix

    def sums(self, has_exposure: bool) -> Term:
        """Σ s·x and Σ s·x² for each column, and Σ s. With an exposure, s is multiplied by it."""
        examples, width = self._examples, self._matrix.width
        given = examples.rows.column("weights", 1.0)
        weights = np.ones(self._matrix.rows) if given is None else given
        if has_exposure and examples.offsets is not None:
            weights = weights * np.exp(examples.offsets)
        sums = np.zeros((2, width) if self._matrix.dense else (width, 2))
        for span in examples.spans():
            kernels.add_moments(self._matrix, span, weights, sums)
        return examples.own.term(
            np.append(sums if self._matrix.dense else sums.T, weights.sum()), 2
        )


def _sums(team: Team, examples: Handle, width: int, has_exposure: bool) -> tuple[np.ndarray, float]:
    workers = team.create(Profiler, examples)
    sums = team.sum(workers, Profiler.sums, has_exposure, out=np.empty(2 * width + 1))
    team.drop(workers)
    return sums[:-1].reshape(2, -1), float(sums[-1])


def _of(team: Team, examples: Handle, columns: Columns, moments: Moments, model: Fitted) -> Profile:
    """It has the columns of levels and curves, and those that some model of the path uses."""
    schema, own = model.encoding.schema, columns.numbers(np.arange(columns.width))
    spans = (
        [x for feature, x in schema.spans() if feature.kind in (CATEGORY, SMOOTH)] if schema else []
    )
    is_kept = np.zeros(len(own), bool)
    for span in spans:
        is_kept |= (own >= span.start) & (own < span.stop)
    exposures = None
    total, has_levels = 0.0, is_kept.any()
    if model.l1:
        for member in model.path or [model]:
            is_kept |= np.isin(own, member.numbers(np.flatnonzero(member.coef.any(axis=0))))
    places = np.flatnonzero(is_kept) if model.l1 else slice(None)
    if has_levels:
        has_exposure = model.has_offsets and model.loss.takes_exposure
        sums, total = _sums(team, examples, columns.width, has_exposure)
        exposures = sums[0, places]
    means = None
    if schema and (has_levels or not schema.hash_bits):
        means = moments.mean.copy()
        means[columns.shifted] += columns.origins
        means = means[places]
    is_all = columns.order is None and not model.l1
    deviations = np.sqrt(moments.variance[places]).astype(np.float32)
    return Profile(
        None if is_all else own[places].astype(np.int32), deviations, means, exposures, total
    )


def of_solver(team: Team, solver: Solver, model: Fitted) -> Profile:
    moments = solver.problem(solver.tasks(None)[-1]).statistics.moments
    return _of(team, solver.examples, solver.columns, moments, model)


def of_examples(team: Team, examples: Handle, model: Fitted) -> Profile:
    """For rows that are still as they were read."""
    sums, weight = _sums(team, examples, model.width, False)
    return _of(team, examples, Columns(0, model.width, 0, False), Moments(*sums / weight), model)
