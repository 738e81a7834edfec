"""A round's direction: the Workers' mean change after their local passes."""

import math

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._objective.orthant import Orthant
from scope_mpi._solver.methods.auto.local_worker import LocalWorker
from scope_mpi._solver.methods.auto.preconditioner import Preconditioner
from scope_mpi._solver.methods.auto.subspace import Direction
from scope_mpi._solver.problem import Evaluation


def from_local_passes(
    team: Team,
    workers: Handle,
    preconditioner: Preconditioner,
    at: Evaluation,
    orthant: Orthant | None,
    round_number: int,
    has_visits: bool,
) -> Direction:
    """Send z, and sum the Workers' ũₖ − w. `has_visits` says whether they have drawn their rows."""
    outputs, heavy, ended = len(at.gradient), preconditioner.features.heavy, None
    rest = at.intercept_gradient, round_number, has_visits
    if orthant:  # only the free entries travel
        z = preconditioner.entries_to_local(orthant.entries, orthant.gradient, rest[0])
        reply = np.empty(z.size + outputs, np.float32)
        team.sum(workers, LocalWorker.bounded_update, orthant.face(z), *rest, out=reply)
    else:
        z = preconditioner.to_local(at.gradient, at.intercept_gradient)
        reply = np.empty(z.size + outputs, np.float32)
        team.sum(workers, LocalWorker.local_update, z.astype(np.float32), *rest, out=reply)
    if not math.isfinite(reply.sum()):
        reply.fill(0)
    change, intercept = reply[:-outputs].reshape(z.shape), reply[-outputs:].astype(np.float64)
    if orthant:
        coef = np.zeros(at.gradient.shape)
        coef.reshape(-1)[orthant.entries], ended = orthant.snap(change, spared=heavy)
    else:
        coef = change.astype(np.float64)
    preconditioner.from_local(coef, intercept)

    on_heavy = coef[:, heavy]
    coef[:, heavy] = 0
    intercept += on_heavy @ preconditioner.features.centres
    if orthant:
        packed = coef.reshape(-1)[orthant.entries]
    elif preconditioner.mean_projection is None:  # `from_local` has left the coefficients alone
        packed = change
        packed[:, heavy] = 0
    else:
        packed = coef
    entries = orthant.entries if orthant else None
    return Direction(coef, intercept, on_heavy, packed, entries, ended)
