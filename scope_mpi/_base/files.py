"""Writing files so that a reader sees the old one or the new one, never a part."""

import glob
import os
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from scope_mpi._base.errors import InputError, ScopeError

_ABANDONED = 3600  # seconds without a write, for a file from another host


def check_writable(path: str | os.PathLike[str], what: str) -> None:
    """Refuse an output path now, instead of after the work."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"{what} {path} is a folder; give a file name")
    if target.exists() and not target.is_file():
        raise InputError(f"{what} {path} is not a regular file")
    if len(os.fsencode(target.name)) > 200:
        raise InputError(f"{what} {path}: the file name is longer than 200 bytes")
    check_folder_of(path, what)


def check_folder_of(path: str | os.PathLike[str], what: str) -> None:
    try:
        tempfile.TemporaryFile(dir=Path(os.path.realpath(path)).parent).close()
    except OSError as error:
        raise InputError(f"{what} {path} can't be written: {error.strerror}") from None


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that becomes `path`, durably, if the block ends without an error."""
    target = Path(os.path.realpath(path))
    temporary = _beside(target, ".tmp")
    clear_leftovers(target)
    try:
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
def scratch_folder(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Beside `path`. If this process is killed, the next writer of `path` removes it."""
    folder = _beside(Path(os.path.realpath(path)), ".dir")
    clear_leftovers(path)
    shutil.rmtree(folder, ignore_errors=True)  # in a container, every run has the same process id
    try:
        folder.mkdir()
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _beside(target: Path, suffix: str) -> Path:
    return target.with_name(f".{target.name}.{_host()}-{os.getpid()}{suffix}")


def _host() -> str:
    return socket.gethostname()[:24]


def clear_leftovers(path: str | os.PathLike[str]) -> None:
    """Remove the temporary files and folders that killed writers of `path` have left."""
    target = Path(os.path.realpath(path))
    patterns = (f".{glob.escape(target.name)}.*-*{suffix}" for suffix in (".tmp", ".dir"))
    for left in (left for pattern in patterns for left in target.parent.glob(pattern)):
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
