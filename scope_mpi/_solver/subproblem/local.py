"""A round's direction: the Workers' mean change after their local passes."""

import math

import numpy as np

from scope_mpi._comm.team import Handle
from scope_mpi._objective.penalty import Penalty
from scope_mpi._objective.vector import Vector
from scope_mpi._solver.passes.local.preconditioner import Preconditioner
from scope_mpi._solver.passes.local.worker import LocalWorker
from scope_mpi._solver.problem import Iterate, Problem
from scope_mpi._solver.subproblem.subspace import Direction


def mean_change(
    problem: Problem,
    penalty: Penalty,
    workers: Handle,
    preconditioner: Preconditioner,
    current: Iterate,
    round_number: int,
    has_visits: bool,
) -> Direction:
    """Send z, and sum the Workers' ũₖ − w. `has_visits` says whether they have drawn their rows."""
    team, gradient, heavy = problem.team, current.at.gradient, preconditioner.searched.heavy
    orthant = None if penalty.is_smooth else penalty.orthant(current.point, gradient)
    outputs, ended = problem.task.outputs, None
    rest = gradient.intercept, round_number, has_visits
    if orthant:  # only the entries that may move travel
        z = preconditioner.entries_to_local(orthant.entries, orthant.gradient, rest[0])
        reply = np.empty(z.size + outputs, np.float32)
        team.sum(workers, LocalWorker.bounded_update, orthant.face(z), *rest, out=reply)
    else:
        z = preconditioner.to_local(gradient.coef, gradient.intercept)
        reply = np.empty(z.size + outputs, np.float32)
        team.sum(workers, LocalWorker.local_update, z.astype(np.float32), *rest, out=reply)
    if not math.isfinite(reply.sum()):
        reply.fill(0)
    change, intercept = reply[:-outputs].reshape(z.shape), reply[-outputs:].astype(np.float64)
    if orthant:
        coef = np.zeros(gradient.coef.shape)
        coef.reshape(-1)[orthant.entries], ended = orthant.snap(change, spared=heavy)
    else:
        coef = change.astype(np.float64)
    preconditioner.from_local(coef, intercept)

    on_heavy = coef[:, heavy]
    coef[:, heavy] = 0
    intercept += on_heavy @ preconditioner.searched.centres
    if orthant:
        packed = coef.reshape(-1)[orthant.entries]
    elif preconditioner.mean_projection is None:  # `from_local` has left the coefficients alone
        packed = change
        packed[:, heavy] = 0
    else:
        packed = coef
    entries = orthant.entries if orthant else None
    return Direction(Vector(coef, intercept), on_heavy, packed, entries, orthant, ended)
