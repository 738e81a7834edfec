"""The MPI calls that a team needs, in forms that sleep instead of spinning."""

import itertools
import math
import os
import socket
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from scope_mpi._base.errors import announce
from scope_mpi._comm import codec
from scope_mpi._comm.relay import Relay, Steps

_ENVELOPE = 1024  # bytes; a request that fits travels in one broadcast
_LARGEST = 1 << 30  # bytes in one call, since counts are 32-bit before MPI 4
_NAP_FRACTION = 1 / 32  # of the time waited so far, so that sleeping adds at most that much to it
_ALERT = 3e-3  # seconds that a rank with a core of its own stays awake, since waking is slow
_SMALL = 1 << 15  # bytes that travel in a poll or two
_SLOWEST_LINK = 5e7  # bytes a second
_TRADING = 5  # a tag
_POLLS = 4  # between two naps
_SHORTEST_NAP, _LONGEST_NAP = 20e-6, 4e-3


class Link:
    """Collectives rooted at rank 0, on a private copy of a communicator."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.while_waiting: Callable[[], None] = lambda: None
        self._alert, self._shortest_nap = 0.0, _SHORTEST_NAP
        self.comm, request = comm.Idup()
        self.wait([request])
        self.rank, self.size = self.comm.rank, self.comm.size
        names = np.zeros(self.size, "S64")
        names[self.rank] = socket.gethostname().encode()
        self.wait([self.comm.Iallgather(MPI.IN_PLACE, codec.raw(names))])
        self.hosts = [name.decode(errors="replace") for name in names.tolist()]
        # A Worker needs a core for each Worker here. The Master needs one to spare.
        self._rivals = self.hosts[min(self.rank, 1) :].count(self.hosts[self.rank])
        self._cores = os.cpu_count() or 1
        self.expect_threads(1)
        self._envelope = np.zeros(_ENVELOPE, np.uint8)
        self.relay = Relay(self.comm, self.hosts)

    def expect_threads(self, threads: int) -> None:
        crowding = (self._rivals + (self._rivals - (self.rank == 0)) * (threads - 1)) / self._cores
        self._alert = _ALERT if crowding <= 1 else 0.0
        self._shortest_nap = _SHORTEST_NAP * max(crowding, 1)

    def close(self) -> None:
        self.comm.Free()

    def abort(self, exit_code: int, message: str) -> None:
        announce(exit_code, message)
        time.sleep(0.1)  # for the launcher to pass the message on
        MPI.COMM_WORLD.Abort(exit_code)  # on any other, mpiexec may report a killed rank's code

    def wait(self, requests: list[MPI.Request], moving: int = 0) -> None:
        self.follow([iter([requests])], moving=moving)

    def follow(
        self, jobs: list[Steps], expected: float = 0.0, moving: int = 0, may_yield: bool = True
    ) -> None:
        """Blocking collectives spin, and take the core from a rank that has work. So poll.

        Even waking disturbs that rank, so naps are longer while the `expected` seconds last. But
        over TCP or shared buffers, data moves only while both ends poll. So for as long as the
        bytes that are `moving` may take, there is no nap, or else the shortest.
        """
        began = time.perf_counter()
        transfer = moving * math.log2(self.size) / _SLOWEST_LINK if moving > _SMALL else 0.0
        awaited: dict[Steps, list[MPI.Request]] = {job: [] for job in jobs}
        while True:
            for _ in range(_POLLS):
                if not _advance(awaited):
                    return
            self.while_waiting()
            waited = time.perf_counter() - began
            nap = 0 if waited < transfer else max(waited * _NAP_FRACTION, (expected - waited) / 2)
            if waited < max(self._alert, transfer * may_yield):
                os.sched_yield()
            else:
                time.sleep(min(max(nap, self._shortest_nap), _LONGEST_NAP))

    def send_to_all(self, value: Any) -> int:
        """The root's half of a broadcast. Returns the bytes of the arrays in it."""
        structure, arrays = codec.encode(value)
        parts = [np.frombuffer(structure, np.uint8), *map(codec.raw, arrays)]
        self._envelope[:8].view(np.int64)[0] = len(structure)
        position, later = 8, []
        for part in parts:
            if position + len(part) <= _ENVELOPE:
                self._envelope[position : position + len(part)] = part
                position += len(part)
            else:
                later.append(part)
        self._broadcast(self._envelope)
        for part in later:
            self._broadcast(part)
        return sum(array.nbytes for array in arrays)

    def receive(self) -> Any:
        """The other ranks' half of a broadcast."""
        self._broadcast(self._envelope)
        position = 8

        def take_array(dtype: np.dtype, shape: tuple[int, ...]) -> np.ndarray:
            nonlocal position
            array = np.empty(shape, dtype)
            if position + array.nbytes <= _ENVELOPE:
                codec.raw(array)[:] = self._envelope[position : position + array.nbytes]
                position += array.nbytes
            else:
                self._broadcast(codec.raw(array))
            return array

        length = int(self._envelope[:8].view(np.int64)[0])
        return codec.decode(take_array(np.dtype(np.uint8), (length,)).tobytes(), take_array)

    def _broadcast(self, data: np.ndarray) -> None:
        if data.nbytes > _SMALL:
            jobs = self.relay.broadcast(data)
        else:
            jobs = [iter([[self.comm.Ibcast(data)]])]
        # Those that have it start to compute, and would not give a shared core back soon.
        self.follow(jobs, moving=data.nbytes, may_yield=self._alert > 0)

    def sum(self, array: np.ndarray, pending: list[Steps], expected: float = 0.0) -> None:
        """Set the root's `array` to the sum of the others', and complete `pending` as well.

        The root announces a large sum, so that the others need stay awake only from then on.
        """
        if array.nbytes > _SMALL:
            jobs = self.relay.sum(array)
            jobs = [_begun(job) for job in jobs] if self.rank else jobs
            self.follow(pending, expected)
            self.wait([self.comm.Ibcast(np.zeros(1, np.uint8))])
            self.follow(jobs, moving=array.nbytes)
            return
        if self.rank == 0:
            array.fill(0)
        terms = (array.reshape(-1), None) if self.rank else (MPI.IN_PLACE, array.reshape(-1))
        self.follow([iter([[self.comm.Ireduce(*terms)]]), *pending], expected)

    def swap(self, outgoing: list[np.ndarray], incoming: list[np.ndarray]) -> int:
        """Among the Workers' ranks, by which both lists go. Returns the bytes to and from others.

        Each rank starts with its neighbour, so that they don't all send to the same one at once.
        """
        own, requests, size = self.rank - 1, [], 0
        incoming[own][...] = outgoing[own]
        for arrays, post, way in ((incoming, self.comm.Irecv, -1), (outgoing, self.comm.Isend, 1)):
            for other in ((own + way * k) % len(arrays) for k in range(1, len(arrays))):
                pieces = _pieces(codec.raw(arrays[other]))
                requests += [post(piece, other + 1, _TRADING) for piece in pieces]
                size += arrays[other].nbytes
        self.wait(requests, moving=size)
        return size

    def send_to_root(self, data: np.ndarray) -> None:
        self.wait([self.comm.Isend(piece, 0) for piece in _pieces(data)], moving=data.nbytes)

    def receive_from_each(self, sizes: np.ndarray) -> dict[int, np.ndarray]:
        """What the ranks pass to `send_to_root`. Both are by rank, and most sizes may be 0."""
        senders = np.flatnonzero(sizes).tolist()
        received = {rank: np.empty(int(sizes[rank]), np.uint8) for rank in senders}
        pieces = ((piece, rank) for rank, data in received.items() for piece in _pieces(data))
        self.wait([self.comm.Irecv(*each, tag=0) for each in pieces], int(sizes.sum()))
        return received


def _begun(job: Steps) -> Steps:
    """With its first messages posted, so that the root need not wait for this rank to wake."""
    return itertools.chain([next(filter(None, job), [])], job)


def _advance(awaited: dict[Steps, list[MPI.Request]]) -> bool:
    """Take each job as far as it can go. Returns whether any is left."""
    for job in list(awaited):
        while MPI.Request.Testall(awaited[job]):
            if (requests := next(job, None)) is None:
                del awaited[job]
                break
            awaited[job] = requests
    return bool(awaited)


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    flat, step = array.reshape(-1), _LARGEST // array.itemsize
    return [flat[start : start + step] for start in range(0, len(flat), step)]
