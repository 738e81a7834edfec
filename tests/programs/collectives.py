"""Broadcasts, sums and gathers on every number of ranks up to the world's, on made-up hosts."""

import numpy as np
from mpi4py import MPI

from scope_mpi._comm.link import Link
from scope_mpi._comm.relay import Relay

world, random = MPI.COMM_WORLD, np.random.default_rng(0)
everyone = Link(world)
for size in range(2, world.size + 1):
    comm = world.Split(world.rank < size)
    link = Link(comm)
    for count in (1, 2, size):
        hosts = [str(host) for host in random.integers(count, size=size)]
        for dtype, length in (("f4", 8193), ("i8", int(random.integers(5000, 700_000)))):
            terms = random.integers(1000, size=(size, length)).astype(dtype)
            if world.rank >= size:
                continue
            link.relay, own = Relay(link.comm, hosts), terms[link.rank].copy()
            statuses = np.zeros((size, 2), dtype)
            link.sum(own, [link.relay.gather(own[:2].copy(), None if link.rank else statuses)])
            if link.rank:
                assert np.array_equal(own, terms[link.rank])
                assert np.array_equal(link.receive(), terms[1:].sum(axis=0))
            else:
                assert np.array_equal(statuses, terms[:, :2])
                link.send_to_all(own)
    everyone.wait([world.Ibarrier()])
print("done")
