"""One MPI world from tasks on several hosts, with no ssh, by MPICH's launcher Hydra.

Task 0 starts `mpiexec -launcher manual`, which prints one proxy command for each task. Each task
runs its own, and that starts the task's Worker; task 0's also starts the Master. Python, MPI and
the working folder may be at another path for each task.
"""

import os
import select
import shlex
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from scope_mpi._base.errors import InputError
from scope_mpi._launch import rank, starter
from scope_mpi._launch.handover import Handover

_BEGUN = b"\x01"
_POLL = 0.05  # seconds


@contextmanager
def _starting(program: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"{program} can't run: {error.strerror}") from None


def find_mpiexec() -> str:
    mpiexec = starter.find_mpiexec()
    with _starting(mpiexec):
        asked = subprocess.run([mpiexec, "--version"], capture_output=True)
    if asked.returncode:
        raise InputError(f"{mpiexec} can't run: {starter.last_words(asked.stderr)}")
    if b"HYDRA" not in asked.stdout:
        raise InputError(
            f"{mpiexec} is not MPICH's. On each executor: {sys.executable} -m pip install mpich"
        )
    return mpiexec


def start_mpiexec(
    stack: ExitStack, mpiexec: str, hosts: list[str], estimator: str
) -> tuple[Any, list[str]]:
    """The process, and each task's proxy command."""
    labels = ",".join(f"task{k}:{1 + (k == 0)}" for k in range(len(hosts)))
    is_local = len(set(hosts)) == 1
    address = "127.0.0.1" if is_local else hosts[0]
    command = [mpiexec, "-launcher", "manual", "-localhost", address, "-genvnone", "-hosts", labels]
    command += ["-wdir", "/", "-n", str(len(hosts) + 1)]
    command += ["/bin/sh", "-c", f'eval "${rank.START}"', "sh", *starter.PROGRAM, estimator]
    process = stack.enter_context(starter.running(command, {}, is_local, stdout=subprocess.PIPE))
    lines: list[str] = []
    while not (line := process.stdout.readline().decode()).startswith("HYDRA_LAUNCH_END"):
        if not line:
            raise InputError(f"{mpiexec} did not start: {''.join(lines)}")
        lines.append(line)
    return process, [line.split(":", 1)[1] for line in lines if line.startswith("HYDRA_LAUNCH:")]


def start_proxy(
    stack: ExitStack,
    mpiexec: str,
    line: str,
    files: dict[int, Handover],
    is_local: bool,
    output: IO[bytes],
) -> Any:
    """The process, once a rank for each of `files` is about to join the world.

    Hydra ends the job when a rank is lost, but only if that rank had begun to join. Until then the
    others would wait for it without end, so each task watches its own.
    """
    name, *arguments = shlex.split(line)
    program = os.path.join(os.path.dirname(mpiexec), os.path.basename(name))
    reading, writing = os.pipe()
    with open(reading, "rb", buffering=0) as reports, open(writing, "wb") as held_open:
        start = (
            f"exec 2> /proc/{os.getpid()}/fd/{writing}; printf {_BEGUN.decode()} >&2; "
            f'cd {shlex.quote(os.getcwd())} && exec {shlex.quote(sys.executable)} "$@"'
        )
        running = starter.running(
            [program, *arguments], files, is_local, {rank.START: start}, stdout=output
        )
        with _starting(program):
            proxy = stack.enter_context(running)
        said = b""
        while said.count(_BEGUN) < len(files) and proxy.poll() is None:
            if select.select([reports], [], [], _POLL)[0]:
                said += reports.read(select.PIPE_BUF)
        held_open.close()
        said += reports.readall()  # each rank closes its end when it is ready, or by dying
    if said.count(rank.READY) == len(files):
        return proxy
    if not said:
        output.seek(0)
        raise InputError(f"{program} started no rank: {starter.last_words(output.read())}")
    lines = said.translate(None, _BEGUN + rank.READY).splitlines()
    words = starter.last_words(b"\n".join(dict.fromkeys(lines)))  # two ranks may say the same
    raise InputError(f"a rank can't start with {sys.executable}: {words}")
