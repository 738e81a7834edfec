"""Finding the processes that a test started, by a mark in their environment."""

import time
import uuid
from contextlib import suppress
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
