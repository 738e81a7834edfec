"""What each started rank runs. NumPy is imported late, after the process is set up."""

import os
import sys

from scope_mpi._base import process
from scope_mpi._base.errors import describe

START = "SCOPE_MPI_START"
"""The variable with a host's shell commands for starting a rank, where the hosts differ."""
READY = b"\x02"


def _report_ready() -> None:
    """Those commands have made stderr a pipe to this host's starter, who reads it to its end."""
    if START in os.environ:
        os.write(2, READY)
        os.dup2(1, 2)


def _run(estimator: str) -> None:
    from scope_mpi._comm import launch

    if launch.library():  # without one, joining says what to do
        _report_ready()
    world = launch.join_world()
    from scope_mpi._comm import codec
    from scope_mpi._launch import handover, job
    from scope_mpi._options import callers, spelling

    path = os.environ[handover.variable(world.rank)]
    with spelling.using(callers.ESTIMATORS[estimator]):
        if world.rank:
            job.attempt(world, job.rows_in(path), {})
            return
        result = job.attempt(world, (None, None), job.options_in(path))
    with open(path, "ab") as file:
        codec.append(file, result)


def main() -> None:
    """The one argument names the estimator that has started it."""
    process.die_with_parent()
    process.prepare()
    try:
        _run(sys.argv[1])
    except Exception as error:
        exit_code, message = describe(error)
        print(message, file=sys.stderr, flush=True)
        os._exit(exit_code)  # a plain exit would wait in MPI's Finalize for the other ranks
