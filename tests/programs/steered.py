"""The command, with a shelf that soon fills."""

import sys

from scope_mpi.__main__ import main
from scope_mpi._run import points

points._WORTH_A_FILE = 15_000
sys.exit(main())
