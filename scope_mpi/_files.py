"""Writing files so that a reader sees the old one or the new one, never a part."""

import os
import socket
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from scope_mpi._errors import InputError, ScopeError


def check_writable(path: str | os.PathLike[str], what: str) -> None:
    """Refuse an output path now, instead of after the work."""
    target = Path(os.path.realpath(path))
    if target.is_dir():
        raise InputError(f"{what} {path} is a folder; give a file name")
    if target.exists() and not target.is_file():
        raise InputError(f"{what} {path} is not a regular file")
    if len(os.fsencode(target.name)) > 200:
        raise InputError(f"{what} {path}: the file name is longer than 200 bytes")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise InputError(f"{what} {path} can't be written: {error.strerror}") from None


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path that becomes `path`, durably, if the block ends without an error."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.name}.{socket.gethostname()[:24]}-{os.getpid()}.tmp")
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


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
