import os
import shutil
import sys

import pytest

import scope_mpi
from benchmarks import links, network, newton
from tests.reference import Objective
from tests.support import finish, generate, mpiexec, need, read_log, start, write_hdf5


@pytest.mark.long
def test_three_hosts_over_tcp_give_the_same_optimum():
    need(os.geteuid() == 0 and shutil.which("ip"), "root and iproute2, for network namespaces")
    X, y = generate(rows=2000, columns=2500, density=0.006)  # wide, for the local pass
    train = ["train", write_hdf5("in.h5", X, y), "--out", "m.h5", "--tol", 1e-10, "--log", "log"]
    train += ["--l2", 1e-4]
    with network.hosts(3) as hosts:
        finish(
            start(
                [*hosts.launcher(mpiexec(), [1, 2, 2]), sys.executable, "-m", "scope_mpi", *train]
            )
        )
        received = hosts.counters()[:, 0]
    rounds, objective = read_log("log")[1:-1], Objective(X, y, l2=1e-4)
    assert min(received) > sum(record["bytes"] for record in rounds) / 5  # it did use the links
    assert {record["slowest_host"] for record in rounds} <= set(hosts.names[1:])
    optimum = newton.optimum("logistic", X, y, 1e-4, True)
    assert objective.of(scope_mpi.load_model("m.h5")) == pytest.approx(optimum, 1e-10)


@pytest.mark.long
@pytest.mark.parametrize(("library", "ranks"), [("MPICH", [3, 5, 1]), ("Open MPI", [1] * 17)])
def test_a_link_carries_a_vector_once_each_way(library, ranks):
    need(os.geteuid() == 0 and shutil.which("ip"), "root and iproute2, for network namespaces")
    launcher, env = need(links.libraries().get(library), library)
    one_way, both_ways = links.busiest(launcher, ranks, env)
    assert all(one_way > 1) and all(one_way < 1.1) and all(both_ways < 2.2)
