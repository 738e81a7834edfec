"""The command, with a fault planted in one rank's solver."""

import sys

from scope_mpi.__main__ import main
from scope_mpi._comm.launch import launcher_rank
from scope_mpi._solver.master import Stepper
from scope_mpi._solver.passes.subspace import SubspaceWorker


def fail(*arguments):
    raise RuntimeError("planted fault")


if launcher_rank() == int(sys.argv.pop(1)):
    Stepper.advance = SubspaceWorker.probe = fail
sys.exit(main())
