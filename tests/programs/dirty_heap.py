"""The self-check, with random bytes in the memory that MPI is about to be given."""

import os
import sys

from scope_mpi._cli.main import run
from scope_mpi._comm import launch

launch.library()
blocks = [os.urandom(20_000) for _ in range(2000)]
del blocks[::2]
sys.exit(run([]))
