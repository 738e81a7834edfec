"""The folder of shards, while one `shard` command makes them.

They are made in a hidden folder inside it, and moved out of that only when every one is whole.
"""

import fcntl
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from scope_mpi._base import hdf5
from scope_mpi._base.errors import InputError
from scope_mpi._data.find import files


@contextmanager
def replacing(out: Path, inputs: list[str]) -> Iterator[Path]:
    """An empty folder, whose shards take the place of those in `out` if the block succeeds."""
    if out.exists() and not out.is_dir():
        raise InputError(f"--out {out} is a file; give a folder")
    with ExitStack() as stack:
        try:
            if not out.exists():
                stack.callback(_remove_if_empty, out)
            stack.enter_context(_alone_in(out / files.STAGING))
            old, staging = _earlier_shards(out, inputs), out / files.STAGING
        except OSError as error:
            raise InputError(f"--out {out} can't be written: {error.strerror}") from None
        yield staging
        for path in old:
            os.remove(path)
        for path in files.visible(str(staging)):
            os.replace(path, out / os.path.basename(path))


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """The lock ends with its process, so a killed command never blocks the next."""
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / ".lock"
    with open(path, "ab") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_ours = os.path.samestat(os.fstat(lock.fileno()), path.stat())
        except (BlockingIOError, FileNotFoundError):
            is_ours = False
        except OSError:  # some shared file systems have no locks
            is_ours = True
        if not is_ours:
            raise InputError(f"--out {folder.parent} is being written by another shard command")
        try:
            for left in set(folder.iterdir()) - {path}:
                left.unlink(missing_ok=True)
            yield
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            lock.close()  # NFS keeps a name for a file until it is closed
            _remove_if_empty(folder)


def _earlier_shards(out: Path, inputs: list[str]) -> list[str]:
    """The shards in `out`, which will be replaced. Other data there is a reason to stop."""
    real, entries = set(map(os.path.realpath, inputs)), files.visible(str(out))
    for entry in entries:
        if os.path.realpath(entry) in real:
            raise InputError(f"--out {out} holds the input {entry}; give another folder")
        # A damaged shard is what running again is meant to mend.
        if not (files.is_shard_name(entry) and hdf5.kind_of(entry) in ("shard", None)):
            raise InputError(f"--out {out} holds {entry}, which is no shard; give an empty folder")
    return entries
