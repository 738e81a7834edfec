"""Short notes between the Master and one Worker, which overtake a request that is under way."""

import enum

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

    def send(self, rank: int, note: Note, number: int) -> None:
        """`number` is the signal's, or the request's, which tells a late note from a new one."""
        self._sending = [pair for pair in self._sending if not pair[0].Test()]
        words = np.array([self._link.rank, note, number], np.int64)
        self._sending.append((self._link.comm.Isend(words, rank, _TAG), words))
        self.sent[rank] += 1

    def read(self) -> list[tuple[int, Note, int]]:
        """The notes that have arrived, as (rank, note, number)."""
        notes, words = [], np.empty(3, np.int64)
        # One probe may only set MPI's progress going, and the next then finds the message.
        while any(self._link.comm.Iprobe(MPI.ANY_SOURCE, _TAG) for _ in range(2)):
            self._link.comm.Recv(words, MPI.ANY_SOURCE, _TAG)
            notes.append((int(words[0]), Note(words[1]), int(words[2])))
        self._received += len(notes)
        return notes

    def close(self, expected: int) -> None:
        """Take in the rest of the `expected` notes: MPI wants every message received."""
        rest = np.empty((expected - self._received, 3), np.int64)
        receiving = [self._link.comm.Irecv(words, MPI.ANY_SOURCE, _TAG) for words in rest]
        self._link.wait(receiving + [request for request, _ in self._sending])
