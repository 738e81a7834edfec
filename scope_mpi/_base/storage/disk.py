"""A file system, as a `Store`. A reader sees an old file or the new one, and never a part."""

import errno
import glob
import os
import shutil
import socket
import stat
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from scope_mpi._base.errors import ScopeError
from scope_mpi._base.storage.protocol import FILE, FOLDER, OTHER, T

_ABANDONED = 3600  # seconds without a write, for a file from another host
_ENDS = ".tmp", ".dir"
_LONGEST_NAME = 200  # bytes, which leaves room for a temporary name's additions


def kind(path: str) -> str | None:
    if os.path.isfile(path):
        return FILE
    return FOLDER if os.path.isdir(path) else OTHER if os.path.exists(path) else None


def entries(folder: str) -> dict[str, str | None]:
    return {name: kind(os.path.join(folder, name)) for name in os.listdir(folder or ".")}


def matches(pattern: str) -> list[str]:
    return [] if os.path.lexists(pattern) else glob.glob(pattern)


def real(path: str) -> str:
    return os.path.realpath(path)


def identity(path: str) -> Any:
    """Some file systems have no true inode numbers, so those count only for hard links."""
    with suppress(OSError):
        if (status := os.stat(path)).st_nlink > 1:
            return status.st_dev, status.st_ino
    return real(path)


def stamp(path: str) -> Any:
    """NFS answers `stat` from its cache, but asks the server when a file is opened."""
    try:
        with open(path, "rb", buffering=0) as file:
            status = os.fstat(file.fileno())
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def opened(path: str) -> IO[bytes]:
    return open(path, "rb")


def for_library(path: str) -> str | IO[bytes]:
    return path


def each(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    return list(map(function, items))


def check_writable(path: str) -> None:
    """A rename would replace a file that has been made read-only, and so would root."""
    target = Path(real(path))
    if len(os.fsencode(target.name)) > _LONGEST_NAME:
        raise OSError(errno.ENAMETOOLONG, f"its name is longer than {_LONGEST_NAME} bytes")
    if target.exists() and not (target.stat().st_mode & 0o222 and os.access(target, os.W_OK)):
        raise OSError(errno.EACCES, "it is read-only")
    tempfile.TemporaryFile(dir=target.parent).close()


def _create_like(path: Path, earlier: str) -> None:
    """It is private until it has the earlier file's group, mode and access lists."""
    path.unlink(missing_ok=True)
    path.touch(0o600)
    status = os.stat(earlier)
    for owner in (-1, status.st_uid):  # only root may give a file away
        with suppress(OSError):
            os.chown(path, owner, status.st_gid)
    with suppress(OSError):  # some file systems have no modes
        shutil.copystat(earlier, path)
        path.chmod(stat.S_IMODE(status.st_mode) | stat.S_IRUSR | stat.S_IWUSR)
        path.touch()


@contextmanager
def replacing(path: str, like: str | None = None) -> Iterator[Path]:
    target = Path(real(path))
    temporary = _beside(target, ".tmp")
    clear_leftovers(path)
    try:
        if earlier := next(filter(os.path.isfile, (path, like or path)), None):
            _create_like(temporary, earlier)
        yield temporary
        _sync(temporary)
        os.replace(temporary, target)
        with suppress(OSError):  # some file systems can't sync a folder
            _sync(target.parent)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise ScopeError(f"{path} can't be written: {cause}") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


@contextmanager
def scratch_folder(path: str) -> Iterator[str]:
    """If this process is killed, the next writer of `path` removes it."""
    folder = _beside(Path(real(path)), ".dir")
    clear_leftovers(path)
    shutil.rmtree(folder, ignore_errors=True)  # in a container, every run has the same process id
    try:
        folder.mkdir(0o700)
        yield str(folder)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def make_folder(path: str) -> None:
    """Inside one that exists."""
    Path(path).mkdir(exist_ok=True)


def remove(path: str) -> None:
    Path(path).unlink(missing_ok=True)


def _beside(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.name}.{_host()}-{os.getpid()}{suffix}")


def _host() -> str:
    return socket.gethostname()[:24]


def clear_leftovers(path: str) -> None:
    """Remove the temporary files and folders that killed writers of `path` have left."""
    target = Path(real(path))
    start = f".{target.name}."
    names = os.listdir(target.parent) if os.access(target.parent, os.R_OK) else []
    for left in (target.with_name(x) for x in names if x.startswith(start) and x[-4:] in _ENDS):
        with suppress(OSError, ValueError):
            host, number = left.stem[len(target.name) + 2 :].rsplit("-", 1)
            process = int(number)
            is_dead = host == _host() and not _is_alive(process)
            parts = list(left.iterdir()) if left.is_dir() else []
            written = max(each.stat().st_mtime for each in (left, *parts))
            if is_dead or time.time() - written > _ABANDONED:
                (shutil.rmtree if left.is_dir() else os.remove)(left)


def _is_alive(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    with suppress(OSError):  # a killed process is a zombie until something waits for it
        return Path(f"/proc/{process}/stat").read_text().rpartition(") ")[2][:1] != "Z"
    return True


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
