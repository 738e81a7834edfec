"""The MPI calls that a team needs, in forms that sleep instead of spinning."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from scope_mpi._comm import codec

_ENVELOPE = 1024  # bytes; a request that fits travels in one broadcast
_LARGEST = 1 << 30  # bytes in one call, since counts are 32-bit before MPI 4
_NAP_FRACTION = 1 / 32  # of the time waited so far, so that sleeping adds at most that much to it
_SHORTEST_NAP, _LONGEST_NAP = 20e-6, 4e-3


class Link:
    """Collectives rooted at rank 0, on a private copy of a communicator."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.while_waiting: Callable[[], None] = lambda: None
        self.comm, request = comm.Idup()
        self.wait([request])
        self.rank, self.size = self.comm.rank, self.comm.size
        self._envelope = np.zeros(_ENVELOPE, np.uint8)

    def close(self) -> None:
        self.comm.Free()

    def wait(self, requests: list[MPI.Request]) -> None:
        """Blocking collectives spin, and take the core from a rank that has work. So poll."""
        began = time.perf_counter()
        while True:
            for _ in range(16):
                if MPI.Request.Testall(requests):
                    return
            self.while_waiting()
            nap = (time.perf_counter() - began) * _NAP_FRACTION
            time.sleep(min(max(nap, _SHORTEST_NAP), _LONGEST_NAP))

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
        self.wait([self.comm.Ibcast(piece) for piece in _pieces(data)])

    def start_sum(self, array: np.ndarray) -> list[MPI.Request]:
        """Begin to add every other rank's `array` to the root's."""
        if self.rank == 0:
            return [self.comm.Ireduce(MPI.IN_PLACE, piece) for piece in _pieces(array)]
        return [self.comm.Ireduce(piece, None) for piece in _pieces(array)]

    def send_to_root(self, data: np.ndarray) -> None:
        self.wait([self.comm.Isend(piece, 0) for piece in _pieces(data)])

    def receive_from_each(self, sizes: list[int]) -> list[np.ndarray]:
        """What ranks 1, 2, … pass to `send_to_root`."""
        received = [np.empty(size, np.uint8) for size in sizes]
        self.wait(
            [
                self.comm.Irecv(piece, rank, tag=0)
                for rank, data in enumerate(received, start=1)
                for piece in _pieces(data)
            ]
        )
        return received


def _pieces(array: np.ndarray) -> list[np.ndarray]:
    flat, step = array.reshape(-1), _LARGEST // array.itemsize
    return [flat[start : start + step] for start in range(0, len(flat), step)]
