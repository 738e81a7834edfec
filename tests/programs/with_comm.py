"""A user's MPI program: bad input first, and then good input on the same communicator."""

import json
import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI

import scope_mpi

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.support import generate, split

comm = MPI.COMM_WORLD
X, y = [(None, None), *split([0, 100, 300, 300], *generate())][comm.rank]
spoiled = None if X is None else X.copy()
if comm.rank == 2:
    spoiled[3, 1] = np.nan
try:
    scope_mpi.train(spoiled, y, comm=comm)
except scope_mpi.InputError as error:
    message = str(error)
model = scope_mpi.train(X, y, l2=1e-4, tol=1e-10, comm=comm)
found = comm.gather({"error": message, "model": [model.coef.tolist(), model.intercept.tolist()]})
if comm.rank == 0:
    Path("found.json").write_text(json.dumps(found))
