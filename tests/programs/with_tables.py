"""A user's MPI program, whose Workers hold tables of three libraries."""

import sys
from pathlib import Path

import polars as pl
import pyarrow as pa
from mpi4py import MPI

import scope_mpi

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.support import ORDERS, orders

comm, table = MPI.COMM_WORLD, orders()
parts = None, table[:7], pl.from_pandas(table[7:300]), pa.table(table[300:].iloc[:, ::-1])
model = scope_mpi.train(parts[comm.rank], comm=comm, **ORDERS)
if comm.rank == 2:
    model.save("held.h5")
