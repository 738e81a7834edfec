"""The Master's requests for a search."""

from functools import partial

import numpy as np

from scope_mpi._comm.team import Handle, Team
from scope_mpi._solver.certificate import Certificate
from scope_mpi._solver.methods.auto import search
from scope_mpi._solver.methods.auto.search import Probe
from scope_mpi._solver.methods.auto.search_worker import SearchWorker
from scope_mpi._solver.methods.auto.subspace import Subspace

_SEARCH_SHARE = 0.1  # of the tolerance: what the search may leave in the gap


class Searcher:
    def __init__(self, team: Team, workers: Handle, certificate: Certificate, tol: float) -> None:
        self._team, self._workers, self._certificate, self._tol = team, workers, certificate, tol

    def send(self, subspace: Subspace, position: np.ndarray) -> Probe:
        """The Workers cache the direction's margins, and probe along it."""
        direction, reply = subspace.direction, np.empty(subspace.reply_size)
        arguments = direction.packed, direction.entries, direction.intercept, position
        self._team.sum(self._workers, SearchWorker.take_direction, *arguments, out=reply)
        return subspace.probe(position, reply)

    def minimise(self, subspace: Subspace, guess: Probe) -> Probe | None:
        at = subspace.origin.at
        return search.minimise(
            partial(self._probe, subspace),
            guess,
            at.objective,
            lambda found: self._certificate.price(at, *subspace.feature_gradients(found)),
            _SEARCH_SHARE * self._tol * at.objective,
        )

    def _probe(self, subspace: Subspace, position: np.ndarray) -> Probe:
        reply = np.empty(subspace.reply_size)
        self._team.sum(self._workers, SearchWorker.probe, position, out=reply)
        return subspace.probe(position, reply)
