"""The folder of shards, while one `shard` command fills it. `find/shard_sets.py` has the scheme."""

import fcntl
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from scope_mpi._base import hdf5, outputs, storage
from scope_mpi._base.errors import InputError, ScopeError
from scope_mpi._data.find import files, shard_sets
from scope_mpi._data.find.shard_sets import Tag

# A damaged shard is what running again is meant to mend.
_SHARD = outputs.Kind("shard", lambda path: hdf5.kind_of(path) in ("shard", "damaged"))


class ShardFolder:
    def __init__(self, path: str) -> None:
        self.path, self._store = path, storage.of(path)
        self.scratch = None if storage.is_remote(path) else os.path.join(path, shard_sets.SCRATCH)
        """For the Workers. Beside an object store, each takes a folder on its own host."""
        self.earlier: list[str] = []
        """The shards that will be replaced."""

    def _names(self) -> dict[str, str | None]:
        return self._store.entries(self.path)

    def check(self, inputs: list[str], overwrite: bool) -> None:
        """Other data there is a reason to stop, since it would be read with the shards."""
        names, taken = self._names(), {storage.of(path).identity(path) for path in inputs}
        live = shard_sets.live(self.path, names)
        for entry in files.visible(self.path, names):
            if self._store.identity(entry) in taken:
                raise InputError(f"--out {self.path} holds the input {entry}; give another folder")
            if not shard_sets.is_shard_name(entry):
                raise InputError(
                    f"--out {self.path} holds {entry}, which is no shard; give an empty folder"
                )
            self.earlier += [entry] * (os.path.basename(entry) in live)
        self._store.each(
            lambda path: outputs.check([outputs.Output("--out", path, _SHARD)], (), overwrite),
            self.earlier or [os.path.join(self.path, shard_sets.plain_name(0))],
        )
        if self.scratch:  # the lock shows that their writer is gone
            self._remove(lambda name: name not in live and shard_sets.is_shard_name(name))

    def _remove(self, is_unwanted: Callable[[str], bool]) -> None:
        paths = [os.path.join(self.path, name) for name in self._names() if is_unwanted(name)]
        self._store.each(self._store.remove, paths)

    @contextmanager
    def new_set(self, count: int) -> Iterator[Tag]:
        """Write the tag's files inside this."""
        tag = shard_sets.next_tag(self._names(), count)
        try:
            yield tag
        except BaseException:
            with suppress(OSError, ScopeError):
                if shard_sets.whole_tag(self.path, self._names()) != tag:
                    self._remove(lambda name: shard_sets.tag_of(name) == tag)
            raise
        if shard_sets.whole_tag(self.path, self._names()) != tag:
            raise InputError(f"--out {self.path} is being written by another shard command")
        self._remove(lambda name: _is_older(name, tag))
        if self.scratch:
            self._rename(tag)

    def _rename(self, tag: Tag) -> None:
        marker = os.path.join(self.path, tag.marker)
        with storage.replacing(marker) as temporary:
            temporary.touch()
        for index in range(tag.count):
            tagged, plain = tag.name(index), shard_sets.plain_name(index)
            os.replace(os.path.join(self.path, tagged), os.path.join(self.path, plain))
        os.remove(marker)


def _is_older(name: str, tag: Tag) -> bool:
    own = shard_sets.tag_of(name)
    return own.generation < tag.generation if own else shard_sets.is_shard_name(name)


@contextmanager
def opened(out: str, inputs: list[str], overwrite: bool) -> Iterator[ShardFolder]:
    folder, kind = ShardFolder(out), storage.of(out).kind(out)
    if kind not in (None, storage.FOLDER):
        raise InputError(f"--out {out} is a file; give a folder")
    with ExitStack() as stack:
        try:
            if folder.scratch and not kind:
                stack.callback(_remove_if_empty, Path(out))
            if folder.scratch:
                stack.enter_context(_alone_in(Path(folder.scratch)))
            folder.check(inputs, overwrite)
        except OSError as error:
            raise InputError(f"--out {out} can't be written: {error.strerror}") from None
        yield folder


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """The lock ends with its process, so a killed command never blocks the next."""
    folder.mkdir(0o700, parents=True, exist_ok=True)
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
            for left in {*folder.iterdir(), *folder.parent.glob(".part-*.tmp")} - {path}:
                left.unlink(missing_ok=True)
            yield
        finally:
            shutil.rmtree(folder, ignore_errors=True)
            lock.close()  # NFS keeps a name for a file until it is closed
            _remove_if_empty(folder)
