"""A team over MPI: rank 0 asks, and the other ranks serve.

A request is a broadcast. Each Worker answers with a small status, and with its term of the sum if
there is one. A Worker that fails still takes part, so an error never leaves a rank waiting.
"""

import socket
import sys
from collections.abc import Callable
from time import perf_counter
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI

from scope_mpi._comm import codec
from scope_mpi._comm.link import Link
from scope_mpi._comm.sideband import Note, Sideband
from scope_mpi._comm.team import Request, Seat, Team
from scope_mpi._errors import EXIT_BAD_INPUT, EXIT_FAILED, describe, rebuild

T = TypeVar("T")

_OUTCOME, _SECONDS, _BYTES = range(3)  # the fields of a status
_DONE, _FAILED, _STOPPED = range(3)
_LISTEN_EVERY = 0.02  # seconds between looks at the sideband
_GRACE = 1.0  # seconds that other Workers get to find an earlier error in the input


def run(comm: MPI.Intracomm, lead: Callable[[Team], T], own: Any = None) -> T:
    """Run `lead` on rank 0 while the others serve it. All ranks return its result, or raise."""
    link = Link(comm)
    if link.rank > 0:
        failure, result = _Server(link, own).serve()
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
        self._link, self._sideband = link, Sideband(link)
        self._statuses = np.zeros((link.size, 3))
        self._turn = 0
        self._stop_at = np.inf
        self._listened = 0.0
        self._in_step = True
        self._durations: dict[Any, float] = {}  # how long each kind of request last took
        link.while_waiting = self._listen

    def _listen(self) -> None:
        now = perf_counter()
        if now - self._listened < _LISTEN_EVERY:
            return
        self._listened = now
        for _, note, turn in self._sideband.read():
            if note is Note.FAILED and turn == self._turn:
                self._stop_at = min(self._stop_at, now + _GRACE)
        if now >= self._stop_at:
            self._stop_at = np.inf
            for rank in range(1, self._link.size):
                self._sideband.send(rank, Note.STOP, self._turn)

    def _exchange(
        self, requests: list[Request], total: np.ndarray | None, listed: bool
    ) -> list[Any]:
        began, link = perf_counter(), self._link
        self._turn += 1
        self._stop_at, self._in_step = np.inf, False
        shape = None if total is None else (total.dtype.str, total.size)
        size = link.send_to_all((requests, shape, listed))
        pending = [link.comm.Igather(MPI.IN_PLACE, self._statuses)]
        if total is not None:
            total.fill(0)
            pending += link.start_sum(total)
            size += total.nbytes
        action = requests[-1].action
        link.wait(pending, self._durations.get(action, 0.0))
        statuses = self._statuses[1:]
        self._durations[action] = statuses[:, _SECONDS].min()
        answers = link.receive_from_each([int(count) for count in statuses[:, _BYTES]])
        self._in_step = True
        self.meter.add(statuses[:, _SECONDS], perf_counter() - began, size)
        for failed in np.flatnonzero(statuses[:, _OUTCOME] == _FAILED):
            raise rebuild(*codec.unpack(answers[failed]))
        return [codec.unpack(answer) for answer in answers] if listed else []

    def dismiss(self, failure: tuple[int, str] | None, result: Any) -> None:
        if not self._in_step:  # half a collective is under way, and nothing can follow it
            if failure:
                _abort(self._link, *failure)
            self._link.comm.Abort(EXIT_FAILED)
        self._link.while_waiting = lambda: None
        self._link.send_to_all((None, self._sideband.sent, (failure, result)))
        notes = np.zeros(1, np.int64)
        self._link.wait(self._link.start_sum(notes))
        self._sideband.close(int(notes[0]))
        self._link.close()


class _Stopped(BaseException):
    """Unwinds a request that the Master has given up."""


class _Server:
    def __init__(self, link: Link, own: Any) -> None:
        self._link, self._sideband = link, Sideband(link)
        self._seat = Seat(link.rank - 1, link.size - 1, self._tick, own)
        self._turn = 0
        self._listened = 0.0

    def serve(self) -> tuple[tuple[int, str] | None, Any]:
        link = self._link
        try:
            while True:
                requests, *details = link.receive()
                if requests is None:
                    break
                self._answer(requests, *details)
        except BaseException as error:  # in the exchange itself, so no answer can carry it
            _abort(link, *self._describe(error))
        notes, ending = details
        link.wait(link.start_sum(self._sideband.sent[:1]))
        self._sideband.close(int(notes[link.rank]))
        link.close()
        self._seat.objects.clear()
        return ending

    def _tick(self) -> None:
        now = perf_counter()
        if now - self._listened >= _LISTEN_EVERY:
            self._listened = now
            if (0, Note.STOP, self._turn) in self._sideband.read():
                raise _Stopped

    def _answer(self, requests: list[Request], shape: tuple[str, int] | None, listed: bool) -> None:
        self._turn += 1
        began = perf_counter()
        outcome, term, packed = _DONE, None, np.empty(0, np.uint8)
        try:
            answer = self._seat.perform(requests)
            if shape:
                term = np.ascontiguousarray(answer, shape[0]).reshape(shape[1])
            elif listed:
                packed = codec.pack(answer)
        except _Stopped:
            outcome = _STOPPED
        except Exception as error:
            outcome, packed = _FAILED, codec.pack(self._describe(error))
            self._sideband.send(0, Note.FAILED, self._turn)
        status = np.array([outcome, perf_counter() - began, len(packed)], np.float64)
        pending = [self._link.comm.Igather(status, None)]
        if shape:
            term = np.zeros(shape[1], shape[0]) if term is None else term
            pending += self._link.start_sum(term)
        self._link.wait(pending)
        self._link.send_to_root(packed)

    def _describe(self, error: BaseException) -> tuple[int, str]:
        exit_code, message = describe(error)
        if exit_code != EXIT_BAD_INPUT:
            message = f"rank {self._link.rank} on {socket.gethostname()}: {message}"
        return exit_code, message


def _abort(link: Link, exit_code: int, message: str) -> None:
    print(f"scope_mpi: error: {message}", file=sys.stderr, flush=True)
    link.comm.Abort(exit_code)
