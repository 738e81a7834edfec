"""Finding the processes that a test started, by a mark in their environment."""

import ipaddress
import os
import threading
import time
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK")


def wait_for(condition, what, timeout=60, every=0.02):
    deadline = time.monotonic() + timeout
    while not (found := condition()):
        if time.monotonic() > deadline:
            pytest.fail(f"waited {timeout} s for {what}")
        time.sleep(every)
    return found


def parent(pid):
    with suppress(OSError):
        return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


class Family:
    def __init__(self):
        self.env = {"SCOPE_MPI_TEST_MARK": uuid.uuid4().hex}

    def members(self):
        """Each one's environment, by process id. A dead process has none."""
        found = {}
        for folder in Path("/proc").glob("[0-9]*"):
            with suppress(OSError):
                entries = (folder / "environ").read_text(errors="replace").split("\0")
                env = dict(entry.partition("=")[::2] for entry in entries)
                if self.env.items() <= env.items():
                    found[int(folder.name)] = env
        return found

    def ranks(self):
        """Process ids, by rank. A rank's children have its variables too."""
        members = self.members().items()
        ranks = {pid: int(env[v]) for pid, env in members for v in RANK_VARIABLES if v in env}
        return {rank: pid for pid, rank in ranks.items() if parent(pid) not in (None, *ranks)}

    def assert_gone(self):
        wait_for(lambda: not self.members(), "every process to end", 20)


def _listening(pid):
    """The addresses of its TCP sockets that wait for connections."""
    sockets = {os.readlink(path) for path in Path(f"/proc/{pid}/fd").iterdir()}
    for table in filter(Path.exists, map(Path, ("/proc/net/tcp", "/proc/net/tcp6"))):
        for row in map(str.split, table.read_text().splitlines()[1:]):
            if row[3] == "0A" and f"socket:[{row[9]}]" in sockets:
                words = bytes.fromhex(row[1].split(":")[0])
                yield ipaddress.ip_address(
                    b"".join(words[k : k + 4][::-1] for k in range(0, len(words), 4))
                )


@contextmanager
def listening_addresses():
    """A set that gets those of the launchers and ranks that descend from this process."""
    found, done = set(), threading.Event()

    def is_ours(pid):
        return pid == os.getpid() or (bool(pid) and is_ours(parent(pid)))

    def watch():
        while not done.wait(0.02):
            for folder in Path("/proc").glob("[0-9]*"):
                with suppress(OSError):
                    is_mpi = b"scope_mpi._launch" in (folder / "cmdline").read_bytes()
                    if is_mpi and is_ours(int(folder.name)):
                        found.update(_listening(folder.name))

    (watcher := threading.Thread(target=watch)).start()
    try:
        yield found
    finally:
        done.set()
        watcher.join()
