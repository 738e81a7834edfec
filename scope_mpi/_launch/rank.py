"""What each started rank runs. NumPy is imported late, after the process is set up."""

import os
import sys

from scope_mpi._base import process


def main() -> None:
    """The one argument names the estimator that has started it."""
    process.die_with_parent()
    process.prepare()
    from scope_mpi._comm import codec, launch
    from scope_mpi._launch import handover, job
    from scope_mpi._options import callers, spelling

    world = launch.join_world()
    path = os.environ[handover.variable(world.rank)]
    with spelling.using(callers.ESTIMATORS[sys.argv[1]]):
        if world.rank:
            job.attempt(world, job.rows_in(path), {})
            return
        result = job.attempt(world, (None, None), job.options_in(path))
    with open(path, "ab") as file:
        codec.append(file, result)
