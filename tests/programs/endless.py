"""One Worker fails while the others are in a job that would never end."""

import time

import numpy as np
from mpi4py import MPI

from scope_mpi._base.errors import InputError
from scope_mpi._comm import launch
from scope_mpi._comm.team import Served


class Endless(Served):
    def __init__(self, context):
        self.context = context

    def work(self):
        while self.context.index < self.context.count - 1:
            time.sleep(0.01)
            self.context.tick()
        raise InputError("the last Worker failed")


try:
    launch.run(
        MPI.COMM_WORLD,
        lambda team: team.sum(team.create(Endless), Endless.work, out=np.empty(9999)),
    )
except InputError as error:
    print(f"caught: {error}")
