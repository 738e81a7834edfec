"""Starting `mpiexec` and its helpers so that none outlives this process, and reading the result."""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np

from scope_mpi._base.errors import InputError, ScopeError
from scope_mpi._base.process import die_with_parent
from scope_mpi._data.arrays import Arrays, run_of
from scope_mpi._launch import handover, job
from scope_mpi._launch.handover import Handover

# Python's arguments. -c and not -m, which would import from the caller's folder before all else.
PROGRAM = ["-c", "import sys; del sys.path[0]; from scope_mpi._launch.rank import main; main()"]
SILENCE = "(no output)"
_OTHER_WORLDS = ("PMI_", "PMIX_", "OMPI_COMM_", "SLURM_", "PBS_", "LSB_", "HYDRA_HOST")


def find_mpiexec() -> str:
    search = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    if found := shutil.which("mpiexec", path=search):
        return found
    raise InputError(f"there is no MPI: no mpiexec beside {sys.executable}. Run: pip install mpich")


def _on_loopback(env: dict[str, str]) -> dict[str, str]:
    """The variables that load the library loopback.c. LD_PRELOAD can't hold a path's spaces."""
    found = importlib.util.find_spec("scope_mpi._kernels.loopback")
    assert found is not None and found.origin is not None
    names = "LD_LIBRARY_PATH", "LD_PRELOAD"
    pairs = zip(names, os.path.split(found.origin), strict=True)
    return {name: ":".join(filter(None, [env.get(name), own])) for name, own in pairs}


@contextmanager
def running(
    command: list[str],
    files: dict[int, Handover],
    is_local: bool,
    more: dict[str, str] | None = None,
    **streams: Any,
) -> Iterator[Any]:
    """`files` are by rank, and `more` are variables. The process is killed when the block ends."""
    env = {name: x for name, x in os.environ.items() if not name.startswith(_OTHER_WORLDS)}
    env |= {handover.variable(rank): file.path for rank, file in files.items()} | (more or {})
    env["PYTHONPATH"] = os.pathsep.join(filter(None, sys.path))
    if is_local:
        env.setdefault("UCX_NET_DEVICES", "lo")
        env.setdefault("HYDRA_USE_LOCALHOST", "1")
        env |= _on_loopback(env)
    env.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")  # the Master needs no core
    env.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
    with subprocess.Popen(
        command,
        env=env,
        stdin=subprocess.DEVNULL,
        stderr=subprocess.STDOUT,
        preexec_fn=die_with_parent,
        **streams,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


def last_words(output: bytes) -> str:
    return output.decode(errors="replace").strip()[-3000:] or SILENCE


def result_of(file: Handover, output: bytes) -> dict[str, Any]:
    """What rank 0 appended to its file."""
    values = handover.read(file.path, copies=True)
    if len(values) < 2:
        said = last_words(output)
        raise ScopeError(f"the MPI ranks ended without a model. Their output was:\n{said}")
    return values[1]


def train_on_this_host(
    tables: list[Arrays], workers: int, options: dict[str, Any]
) -> dict[str, Any]:
    command = [find_mpiexec(), "-n", str(workers + 1), sys.executable, *PROGRAM, "sklearn"]
    with ExitStack() as stack:
        files = {rank: stack.enter_context(closing(Handover())) for rank in range(workers + 1)}
        job.hand_options(files[0], options)
        runs = ((k + 1, *part) for k in range(workers) for part in run_of(tables, k, workers))
        for rank, table, start, stop in runs:
            for batch in table.batches(start, stop):
                ones = (
                    None if table.exposures is None else np.ones(len(batch))
                )  # in the offsets now
                columns = batch.labels, batch.weights, batch.offsets, ones, batch.keys
                files[rank].add_rows(batch.X, table.shape[1], *columns)
        output = stack.enter_context(tempfile.TemporaryFile())
        stack.enter_context(running(command, files, True, stdout=output)).wait()
        output.seek(0)
        return result_of(files[0], output.read())
