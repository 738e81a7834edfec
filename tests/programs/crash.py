"""The command, with a fault planted in one rank's solver."""

import sys

from scope_mpi.__main__ import main
from scope_mpi._comm.launch import launcher_rank
from scope_mpi._solver.methods.auto.method import AutoMethod
from scope_mpi._solver.methods.auto.search_worker import SearchWorker


def fail(*arguments):
    raise RuntimeError("planted fault")


if launcher_rank() == int(sys.argv.pop(1)):
    AutoMethod.update = SearchWorker.probe = fail
sys.exit(main())
