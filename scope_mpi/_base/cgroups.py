"""The control groups that limit this process, such as a Slurm job's or a container's."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from pathlib import Path

_MEMBERSHIP, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def folders(controller: str) -> Iterator[tuple[Path, bool]]:
    """The process's own group and those above it, each with whether it is of version 2."""
    with suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                # The kernel may list cpuacct,cpu for the folder cpu,cpuacct, which cpu links to.
                mounts = chain(
                    [_ROOT / controllers, _ROOT / controller], _ROOT.glob(f"{controller},*")
                )
                group = next(filter(Path.is_dir, mounts), _ROOT) / name.lstrip("/")
                yield from ((folder, not controllers) for folder in (group, *group.parents))
