"""Short notes between the Master and one Worker, which overtake a request that is under way."""

import enum
import time

import numpy as np
from mpi4py import MPI

from scope_mpi._comm.link import Link

_TAG = 1


class Note(enum.IntEnum):
    FAILED = 1  # Worker to Master: this request has failed
    STOP = 2  # Master to Worker: give this request up
    ALIVE = 3  # either way: a heartbeat
    SIGNALLED = 4  # Worker to Master: this signal has asked for a pause


class Sideband:
    def __init__(self, link: Link) -> None:
        self._link = link
        self._sending: list[tuple[MPI.Request, np.ndarray]] = []
        self.sent = np.zeros(link.size, np.int64)
        self._received = 0
        # A receive stands ready for each peer. Across hosts, MPICH can hang in a receive from any
        # source that follows a probe.
        self._peers = [0] if link.rank else list(range(1, link.size))
        self._inbox = np.zeros((len(self._peers), 2), np.int64)
        self._receiving = [self._receive(k) for k in range(len(self._peers))]

    def _receive(self, k: int) -> MPI.Request:
        return self._link.comm.Irecv(self._inbox[k], self._peers[k], _TAG)

    def send(self, rank: int, note: Note, number: int) -> None:
        """`number` is the signal's, or the request's, which tells a late note from a new one."""
        self._sending = [pair for pair in self._sending if not pair[0].Test()]
        words = np.array([note, number], np.int64)
        self._sending.append((self._link.comm.Isend(words, rank, _TAG), words))
        self.sent[rank] += 1

    def read(self) -> list[tuple[int, Note, int]]:
        """The notes that have arrived, as (rank, note, number)."""
        notes = []
        while arrived := MPI.Request.Testsome(self._receiving):
            for k in arrived:
                notes.append((self._peers[k], Note(self._inbox[k, 0]), int(self._inbox[k, 1])))
                self._receiving[k] = self._receive(k)
        self._received += len(notes)
        return notes

    def close(self, expected: int) -> None:
        """Take in the rest of the `expected` notes: MPI wants every message received."""
        while self._received < expected:
            if not self.read():
                time.sleep(1e-3)
        for request in self._receiving:
            request.Cancel()
        self._link.wait(self._receiving + [request for request, _ in self._sending])
