"""Finding out how this process was started, and joining its MPI world."""

import os
import re
import sys
import time
from collections.abc import Callable
from contextlib import closing, nullcontext, suppress
from pathlib import Path
from typing import Any, TypeVar

from scope_mpi._base.errors import InputError
from scope_mpi._comm import watchdog
from scope_mpi._comm.local import LocalTeam
from scope_mpi._comm.team import MASTERS_CREDIT, STALL_TIMEOUT, Team

T = TypeVar("T")

# An mpiexec inside a Slurm step inherits the step's variables, PMI's among them.
_MPI_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_SIZES = (*_MPI_SIZES, "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PMI_ID", "PALS_RANKID", "SLURM_PROCID")
_SIZELESS_LAUNCHERS = ("PMI_PORT", "PALS_RANKID", "MPIRUN_RANK")
_OTHER_LAUNCHERS = (*_SIZELESS_LAUNCHERS, "PMIX_RANK", "PMI_FD", "ALPS_APP_PE")


def _numbers(names: tuple[str, ...]) -> dict[str, int]:
    return {name: int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()}


def _launched() -> tuple[str, int]:
    """How many processes the innermost launcher has started, and the variable that says so."""
    several = [pair for pair in _numbers(_MPI_SIZES).items() if pair[1] > 1]
    return next(iter(several or _numbers(_SIZES).items()), ("", 0))


def launcher_rank() -> int:
    """This process's rank by the launcher's own count, which holds even if MPI never starts."""
    ranks = _numbers(_RANKS)
    return ranks.get(_launched()[0].replace("SIZE", "RANK"), next(iter(ranks.values()), 0))


def has_launcher() -> bool:
    return any(name in os.environ for name in _SIZES + _OTHER_LAUNCHERS)


def _load() -> Any:
    """The `mpi4py.MPI` module, not yet initialised, or None if there is no MPI library."""
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI


def library() -> str | None:
    """The name and version of the MPI library, if there is one."""
    mpi = sys.modules.get("mpi4py.MPI") or _load()
    if mpi is None:
        return None
    name, version = mpi.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def library_in_use() -> str | None:
    """The same, if MPI is running in this process."""
    mpi = sys.modules.get("mpi4py.MPI")
    return library() if mpi and mpi.Is_initialized() else None


def join_world(timeout: float = STALL_TIMEOUT) -> Any:
    """The world communicator, or None if this process is alone."""
    variable, expected = _launched()
    if expected == 1 and any(name in os.environ for name in _SIZELESS_LAUNCHERS):
        variable, expected = "", 0  # the 1 may be that of a step around it, so only MPI can tell
    if expected == 1 or not (expected or any(name in os.environ for name in _OTHER_LAUNCHERS)):
        return None
    mpi = _load()
    if mpi is None:
        raise InputError(
            "this was started by an MPI launcher, but no MPI library can be loaded. "
            "Load your site's MPI module, or run: pip install mpich"
        )
    # Open MPI's launcher makes other libraries abort as they initialise, so look before that.
    if variable == "OMPI_COMM_WORLD_SIZE" and "MPICH" in mpi.Get_library_version():
        raise InputError(_mismatch(variable, expected))
    if not mpi.Is_initialized():
        _choose_mpichs_network(mpi.Get_library_version())
        _initialise(mpi, expected, timeout)
    if expected and mpi.COMM_WORLD.size != expected:
        raise InputError(_mismatch(variable, expected))
    return mpi.COMM_WORLD if mpi.COMM_WORLD.size > 1 else None


def _choose_mpichs_network(version: str) -> None:
    """Steer MPICH 5 around two faults that now and then end a job as it starts."""
    has_ofi = re.search(r"MPICH Device:.*ofi", version)
    if not has_ofi or re.search(r"MPICH Version:\s*[34]\.", version):
        return
    # On Ethernet it prefers OFI's deprecated `sockets` to `tcp`, and that hangs on a busy host.
    os.environ.setdefault("FI_PROVIDER", "^sockets")
    # It sends UCX's address with whatever follows it in memory, 4096 bytes in all. Between nodes,
    # that can overflow a line of Slurm's pmi2 plugin.
    if "PMI_JOBID" in os.environ and os.environ.get("SLURM_STEP_NUM_NODES", "1") != "1":
        os.environ.setdefault("MPIR_CVAR_CH4_NETMOD", "ofi")


def _initialise(mpi: Any, size: int, timeout: float) -> None:
    """`Init` waits for every rank, without end. The first and the last rank keep the time."""
    rank = launcher_rank()
    message = (
        f"scope_mpi: error: the ranks have not found each other in {timeout:g} s: "
        "one has not started, or MPI can't connect their hosts"
    )
    limit = watchdog.limit(timeout * (MASTERS_CREDIT if rank else 1), message)
    with limit if rank in (0, size - 1) else nullcontext():
        mpi.Init_thread(mpi.THREAD_FUNNELED)
        _unname_shared_memory(mpi.COMM_WORLD)


def _unname_shared_memory(world: Any) -> None:
    """MPICH removes its files only as it ends well. Once mapped by all, they need no name."""
    request = world.Ibarrier()
    while not request.Test():
        time.sleep(1e-4)
    with suppress(OSError), open("/proc/self/maps", errors="replace") as maps:
        for path in set(re.findall(r" (/dev/shm/mpich_shm_\w+)$", maps.read(), re.M)):
            with suppress(OSError):
                os.remove(path)


def _mismatch(variable: str, expected: int) -> str:
    beside = Path(sys.executable).with_name("mpiexec")
    cure = f"use {beside}" if beside.exists() else "use the mpiexec that came with that library"
    if variable == "SLURM_STEP_NUM_TASKS":
        plugin = "pmix" if "Open MPI" in str(library()) else "pmi2"
        cure = f"use srun --mpi={plugin}, or {cure}"
    return (
        f"the launcher started {expected} processes ({variable}), but it does not match the MPI "
        f"library, {library()}, so they can't find each other. To cure it, {cure}; or set "
        "MPI4PY_LIBMPI to the path of the launcher's own libmpi"
    )


def run(comm: Any, lead: Callable[[Team], T], own: Any = None) -> T:
    """Run `lead` as the Master of the other ranks of `comm`, or of Workers in this process."""
    if comm is None or comm.size == 1:
        with closing(LocalTeam([own])) as team:
            return lead(team)
    from scope_mpi._comm import mpi  # importing it loads the MPI library

    return mpi.run(comm, lead, own)
