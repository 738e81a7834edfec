"""The command, with a fault planted in one rank's solver."""

import sys

from scope_mpi.__main__ import main
from scope_mpi._comm.launch import launcher_rank
from scope_mpi._solver import auto, auto_worker


def fail(*arguments):
    raise RuntimeError("planted fault")


if launcher_rank() == int(sys.argv.pop(1)):
    auto.AutoMethod.update = auto_worker.AutoWorker.local_update = fail
sys.exit(main())
