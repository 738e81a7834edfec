"""What the bare command does: show the installation, and train a generated problem on it."""

import socket
from argparse import Namespace
from collections import Counter

import numpy as np

from scope_mpi import _kernels
from scope_mpi._base.errors import ScopeError
from scope_mpi._base.version import VERSION
from scope_mpi._cli.commands import warn
from scope_mpi._comm import launch
from scope_mpi._comm.team import Served, Team, WorkerContext
from scope_mpi._data.load import loader
from scope_mpi._data.options import ReadOptions
from scope_mpi._options.settings import Settings
from scope_mpi._run import training
from scope_mpi._run.progress import Progress, plural, show

_ROWS, _COLUMNS = 4000, 200  # on each Worker

_NEXT = """
The installation works. To go on with your own data (LIBSVM, CSV, Parquet, HDF5, …):
  {run} inspect train.svm
  {run} shard train.svm --out shards
  {run} train shards --out model.h5
  {run} evaluate model.h5 test.svm"""


class Generator(Served):
    def __init__(self, context: WorkerContext) -> None:
        truth = np.random.default_rng(0).standard_normal(_COLUMNS)
        random = np.random.default_rng([1, context.index])
        X = random.standard_normal((_ROWS, _COLUMNS), np.float32) / np.float32(_COLUMNS**0.5)
        context.own = [(X, 3 * (X @ truth) > random.logistic(size=_ROWS))]

    def describe(self) -> tuple[str, str]:
        return socket.gethostname(), _kernels.variant()


def run(team: Team, args: Namespace) -> int:
    in_use = launch.library_in_use()
    hosts, variants = zip(*team.gather(team.create(Generator), Generator.describe), strict=True)
    counts = Counter([socket.gethostname()] * bool(in_use) + list(hosts))
    show(f"scope_mpi {VERSION}")
    show(f"MPI library: {launch.library() or 'none (pip install mpich gives one)'}")
    if in_use:
        show(f"ranks: {team.ranks + 1} (the Master and {plural(team.ranks, 'Worker')})")
    else:
        show("ranks: 1 (no launcher, so this process is both Master and Worker)")
    show(
        "hosts: " + ", ".join(f"{host} ({plural(count, 'rank')})" for host, count in counts.items())
    )
    show("kernel variant: " + ", ".join(sorted(set(variants))))
    progress, settings = Progress(warn, quiet=False), Settings(l2=1e-4, tol=1e-9)
    trained = training.fit(team, loader.from_memory(team, ReadOptions()), settings, progress)
    if trained.shortfall:
        raise ScopeError(f"the self-check failed: {trained.shortfall}")
    launcher = f"mpiexec -n {team.ranks + 1} " if in_use else ""
    show(_NEXT.format(run=f"{launcher}python -m scope_mpi"))
    return 0
