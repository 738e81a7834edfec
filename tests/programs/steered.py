"""The command, held to the local pass or left to choose the block, with a shelf that soon fills."""

import sys

from scope_mpi.__main__ import main
from scope_mpi._data.memory import budget
from scope_mpi._run import points

if sys.argv.pop(1) == "local":
    budget.for_block = lambda used, outputs: 2**60
points._WORTH_A_FILE = 15_000
sys.exit(main())
