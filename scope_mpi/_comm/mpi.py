"""A team over MPI: rank 0 asks, and the other ranks serve.

A request is a broadcast. Each Worker answers with a small status, and with its term of the sum if
there is one. A Worker that fails still takes part, so an error never leaves a rank waiting.
"""

import math
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from scope_mpi._base.errors import EXIT_FAILED, Paused, describe, rebuild
from scope_mpi._base.pool import GRACE
from scope_mpi._comm import codec
from scope_mpi._comm.link import Link
from scope_mpi._comm.liveness import Liveness, name_ranks
from scope_mpi._comm.server import BYTES, FAILED, FIELDS, OUTCOME, SECONDS, STOPPED, TRADED, Server
from scope_mpi._comm.sideband import Note, Sideband
from scope_mpi._comm.team import Request, Team

T = TypeVar("T")

_TO_OBEY = 10.0  # seconds that Workers get to give a request up


def run(comm: MPI.Intracomm, lead: Callable[[Team], T], own: Any = None) -> T:
    """Run `lead` on rank 0 while the others serve it. All ranks return its result, or raise."""
    link = Link(comm)
    if link.rank > 0:
        failure, result = Server(link, own).serve()
        if failure:
            raise rebuild(*failure)
        return result
    team = _MpiTeam(link)
    try:
        result = lead(team)
    except BaseException as error:
        team.dismiss(describe(error), None)
        raise
    team.dismiss(None, result)
    return result


class _MpiTeam(Team):
    def __init__(self, link: Link) -> None:
        super().__init__(link.size - 1)
        self.hosts = link.hosts[1:]
        self._link, self._sideband = link, Sideband(link)
        self._liveness = Liveness(link.size, self.supervisor.stall_timeout)
        self._statuses = np.zeros((link.size, len(FIELDS)))
        self._turn, self._has_warned = 0, False
        self._stop_at = self._stopped_at = math.inf
        self._durations: dict[Any, float] = {}  # how long each kind of request last took
        link.while_waiting = self._listen

    def _listen(self) -> None:
        liveness = self._liveness
        if not liveness.is_time_to_look():
            return
        for rank, note, number in self._sideband.read():
            liveness.heard(rank)
            if note is Note.SIGNALLED:
                self.signalled = number
            elif note is Note.FAILED and number == self._turn:
                self._stop_at = min(self._stop_at, liveness.now + GRACE)
        if liveness.is_time_to_beat():
            self._sideband.send(self.ranks, Note.ALIVE, 0)
        reason = self.pause_reason()
        if (reason or liveness.now >= self._stop_at) and self._stopped_at == math.inf:
            self._stopped_at = liveness.now
            for rank in range(1, self._link.size):
                self._sideband.send(rank, Note.STOP, self._turn)
        if reason and liveness.now > self._stopped_at + _TO_OBEY:
            self.pause(reason)
        self._look_for_stalls()

    def _look_for_stalls(self) -> None:
        liveness, hosts = self._liveness, self._link.hosts
        liveness.heard(0)
        early = min(liveness.timeout / 2, 300)
        if not self._has_warned and (ranks := liveness.silent(early)):
            self.supervisor.warn(f"{name_ranks(ranks, hosts)} has made no progress for {early:g} s")
            self._has_warned = True
        if ranks := liveness.silent(liveness.timeout):
            raise Paused(
                f"{name_ranks(ranks, hosts)} has stalled: no progress for {liveness.timeout:g} s"
            )

    def _exchange(
        self, requests: list[Request], total: np.ndarray | None, listed: bool
    ) -> list[Any]:
        began, link = perf_counter(), self._link
        self._turn += 1
        self._stop_at = self._stopped_at = math.inf
        self.is_in_step = self._has_warned = False
        self._liveness.timeout = self.supervisor.stall_timeout
        self._liveness.heard(slice(None))
        self._liveness.skip_beat()
        shape = None if total is None else (total.dtype.str, total.size)
        link.expect_threads(self.threads)
        size = link.send_to_all((requests, shape, listed, self._liveness.timeout, self.threads))
        pending = [link.relay.gather(np.zeros(len(FIELDS)), self._statuses)]
        action = requests[-1].action
        if total is None:
            link.follow(pending, self._durations.get(action, 0.0))
        else:
            link.sum(total, pending, self._durations.get(action, 0.0))
            size += total.nbytes
        statuses = self._statuses[1:]
        self._durations[action] = statuses[:, SECONDS].min()
        answers = link.receive_from_each(self._statuses[:, BYTES])
        self.is_in_step = True
        size += int(statuses[:, TRADED].max() + statuses[:, BYTES].max())
        self.meter.add(statuses[:, SECONDS], perf_counter() - began, size)
        for failed in np.flatnonzero(statuses[:, OUTCOME] == FAILED).tolist():
            raise rebuild(*codec.unpack(answers[failed + 1]))
        if (statuses[:, OUTCOME] == STOPPED).any():
            self.pause(str(self.pause_reason()))
        return [each for own in answers.values() for each in codec.unpack(own)] if listed else []

    def dismiss(self, failure: tuple[int, str] | None, result: Any) -> None:
        if not self.is_in_step:  # half a collective is under way, and nothing can follow it
            self._link.abort(*failure or (EXIT_FAILED, "a request was left unfinished"))
        self._link.while_waiting = lambda: None
        self._link.send_to_all((None, self._sideband.sent, (failure, result)))
        notes = np.zeros(1, np.int64)
        self._link.sum(notes, [])
        self._sideband.close(int(notes[0]))
        self._link.close()
