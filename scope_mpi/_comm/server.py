"""A Worker's rank: it serves the Master's requests until it is dismissed."""

from time import perf_counter
from typing import Any

import numpy as np

from scope_mpi._base import signals
from scope_mpi._base.errors import EXIT_BAD_INPUT, EXIT_PAUSED, describe
from scope_mpi._comm import codec
from scope_mpi._comm.crew import Crew
from scope_mpi._comm.link import Link
from scope_mpi._comm.liveness import Liveness, name_ranks
from scope_mpi._comm.sideband import Note, Sideband
from scope_mpi._comm.team import MASTERS_CREDIT, STALL_TIMEOUT, Request, Scattered

OUTCOME, SECONDS, BYTES, TRADED = FIELDS = range(4)  # the fields of a status
DONE, FAILED, STOPPED = range(3)


class _Stopped(BaseException):
    """Unwinds a request that the Master has given up."""


class Server:
    def __init__(self, link: Link, own: Any) -> None:
        self._link, self._sideband = link, Sideband(link)
        self._crew = Crew(link.rank - 1, link.size - 1, self._tick, own)
        self._liveness = Liveness(1, STALL_TIMEOUT)
        self._turn, self._stopped_turn, self._has_told = 0, -1, False
        self._is_trading = False
        link.while_waiting = self._listen

    def serve(self) -> tuple[tuple[int, str] | None, Any]:
        link = self._link
        try:
            while True:
                requests, *details = link.receive()
                if requests is None:
                    break
                self._answer(requests, *details)
        except BaseException as error:  # in the exchange itself, so no answer can carry it
            link.abort(*self._describe(error))
        link.while_waiting = lambda: None
        notes, ending = details
        link.sum(self._sideband.sent[:1], [])
        self._sideband.close(int(notes[link.rank]))
        link.close()
        self._crew.close()
        return ending

    def _listen(self) -> None:
        link, liveness = self._link, self._liveness
        if not liveness.is_time_to_look():
            return
        for _, note, number in self._sideband.read():
            liveness.heard(0)
            self._stopped_turn = number if note is Note.STOP else self._stopped_turn
        if signals.heard() and not self._has_told:
            self._sideband.send(0, Note.SIGNALLED, signals.heard())
            self._has_told = True
        if liveness.is_time_to_beat():
            self._sideband.send(0, Note.ALIVE, 0)
        # The last rank watches the Master, as it is the likeliest to be on another host.
        if link.rank == link.size - 1 and liveness.silent(MASTERS_CREDIT * liveness.timeout):
            link.abort(
                EXIT_PAUSED,
                f"{name_ranks([0], link.hosts)} (the Master) has stalled: no sign of life for "
                f"{liveness.timeout:g} s. Run the same command again",
            )

    def _tick(self) -> None:
        self._listen()
        if self._stopped_turn == self._turn and not self._is_trading:
            raise _Stopped

    def _trade(self, request: Request) -> tuple[int, float]:
        """The bytes that have moved, and their seconds. The other ranks wait, so it can't stop."""
        size, seconds, self._is_trading = 0, 0.0, True
        for arrays in self._crew.trade(request):
            began = perf_counter()
            size += self._link.swap(*arrays)
            seconds += perf_counter() - began
        self._is_trading = False
        return size, seconds

    def _answer(
        self,
        requests: list[Request],
        shape: tuple[str, int] | None,
        listed: bool,
        timeout: float,
        threads: int,
    ) -> None:
        self._turn += 1
        self._link.expect_threads(threads)
        self._liveness.timeout = timeout
        self._liveness.heard(0)
        self._liveness.skip_beat()
        began = perf_counter()
        traded, waited = self._trade(requests.pop(0)) if requests[0].is_trade else (0, 0.0)
        outcome, term, packed = DONE, None, np.empty(0, np.uint8)
        try:
            self._crew.resize(threads)
            answers = self._crew.perform(requests) if requests else []
            if shape and len(answers) == 1 and not isinstance(answers[0], Scattered):
                term = np.ascontiguousarray(answers[0], shape[0]).reshape(shape[1])
            elif shape:
                term = self._crew.sum(answers, np.empty(shape[1], shape[0]))
            elif listed:
                packed = codec.pack(answers)
        except _Stopped:
            outcome = STOPPED
        except Exception as error:
            outcome, packed = FAILED, codec.pack(self._describe(error))
            self._sideband.send(0, Note.FAILED, self._turn)
        status = np.array(
            [outcome, perf_counter() - began - waited, len(packed), traded], np.float64
        )
        pending = [self._link.relay.gather(status)]
        if shape:
            self._link.sum(np.zeros(shape[1], shape[0]) if term is None else term, pending)
        else:
            self._link.follow(pending)
        self._link.send_to_root(packed)

    def _describe(self, error: BaseException) -> tuple[int, str]:
        exit_code, message = describe(error)
        if exit_code != EXIT_BAD_INPUT:
            message = f"{name_ranks([self._link.rank], self._link.hosts)}: {message}"
        return exit_code, message
