"""What the disk and the object stores both offer."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import IO, Any, Protocol, TypeVar

T = TypeVar("T")
FILE, FOLDER, OTHER = "file", "folder", "other"


class Store(Protocol):
    def kind(self, path: str) -> str | None:
        """`FILE`, `FOLDER`, or `OTHER` for a pipe or a device. None if there is nothing."""

    def entries(self, folder: str) -> dict[str, str | None]:
        """The kind of each name in it."""

    def matches(self, pattern: str) -> list[str]:
        """The paths that fit a glob."""

    def real(self, path: str) -> str:
        """The same for all spellings of a path."""

    def identity(self, path: str) -> Any:
        """The same for all paths of one file."""

    def stamp(self, path: str) -> Any:
        """It changes when the file does. None if there is no file."""

    def opened(self, path: str) -> IO[bytes]:
        """For reading, from any position."""

    def for_library(self, path: str) -> str | IO[bytes]:
        """What h5py and pyarrow read fastest from."""

    def each(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        """The results in their order. Where each call waits for a server, several run at once."""

    def check_writable(self, path: str) -> None:
        """Raise the `OSError` that writing this file would."""

    def replacing(self, path: str, like: str | None = None) -> AbstractContextManager[Path]:
        """A local file to write. It becomes `path`, whole, if the block ends without an error.

        It has the permissions of the file that it replaces, or else of the file `like`.
        """

    def scratch_folder(self, path: str) -> AbstractContextManager[str]:
        """A hidden one beside `path`, which all ranks can reach."""

    def make_folder(self, path: str) -> None: ...

    def remove(self, path: str) -> None:
        """A file, which need not exist."""

    def clear_leftovers(self, path: str) -> None:
        """Remove what killed writers of this file have left beside it."""
