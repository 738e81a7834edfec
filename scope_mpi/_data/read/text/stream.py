"""A file's text as one stream of UTF-8, whatever it is packed and encoded in."""

import bz2
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from typing import IO, Any

import webencodings

from scope_mpi._base import storage
from scope_mpi._base.errors import InputError, ScopeError, needing
from scope_mpi._options.table_kinds import TextEncoding

BOM = b"\xef\xbb\xbf"
DAMAGE = (EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, RuntimeError)


def _zstd(raw: IO[bytes]) -> Any:
    with needing("tables", f"{raw.name} is compressed with zstd, which"):
        import pyarrow as pa
    return pa.CompressedInputStream(raw, "zstd")


def _zip(raw: IO[bytes]) -> Any:
    archive = zipfile.ZipFile(raw)
    names = [name for name in archive.namelist() if not re.search(r"^__MACOSX|/$|(^|/)\.", name)]
    if "[Content_Types].xml" in names or "content.xml" in names:
        raise InputError(f"{raw.name} is a workbook; save its sheet as CSV")
    if len(names) != 1:
        raise InputError(f"{raw.name} is a zip archive of {len(names)} files; unpack it first")
    return archive.open(names[0])


# pyarrow's streams read neither xz nor zip, and LIBSVM text must open without that extra.
_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": lambda raw: gzip.GzipFile(fileobj=raw),
    rb"BZh[1-9](1AY|\x17rE)": bz2.BZ2File,
    rb"\xfd7zXZ": lzma.LZMAFile,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _zstd,
    rb"PK\x03\x04": _zip,
}


def not_text(place: str, encoding: str) -> InputError:
    return InputError(
        f"{place} is not {encoding.upper()} text. Name its encoding in --encoding, such as "
        "windows-1252, gbk or shift_jis; or save it as UTF-8"
    )


@dataclass(frozen=True)
class Text:
    path: str
    encoding: str | None = None
    """For a file with no BOM. None is UTF-8."""

    def opened(self) -> "closing[TextStream]":
        return closing(TextStream(self))

    def opening(self, size: int) -> tuple[bytes, bool]:
        """Its start, and whether that is all of it."""
        with self.opened() as file:
            data = file.read(size)
        return data, len(data) < size

    def whole(self) -> str:
        with self.opened() as file:
            data = b"".join(iter(lambda: file.read(1 << 22), b""))
        try:
            return webencodings.decode(data, "utf-8", "strict")[0]
        except UnicodeDecodeError:
            raise not_text(self.path, "utf-8") from None


class TextStream:
    """UTF-8 passes through as it is, and its readers check it. Only a plain file can seek."""

    def __init__(self, text: Text) -> None:
        self.text = text
        self._raw = self._stream = storage.of(text.path).opened(text.path)
        self._decoder = webencodings.IncrementalDecoder(TextEncoding.named(text.encoding), "strict")
        with self._reporting():
            start, self.size = self._raw.read(8), self._raw.seek(0, os.SEEK_END)
            self._raw.seek(0)
            for magic, unpack in _UNPACKERS.items():
                self._stream = unpack(self._raw) if re.match(magic, start) else self._stream
            start = self._stream.read(4)
            _, self._encoding = webencodings.decode(start, TextEncoding.named(text.encoding))
            self._ready = self._as_utf8(start)
        self.is_packed = self._stream is not self._raw
        self.is_plain = not self.is_packed and self._encoding.name == "utf-8"

    def close(self) -> None:
        self._stream.close()
        self._raw.close()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (*DAMAGE, OSError, ScopeError, UnicodeError) as error:
            self._raw.close()
            if isinstance(error, ScopeError) or getattr(error, "errno", None):
                raise
            if isinstance(error, UnicodeError):
                raise not_text(self.text.path, self._encoding.name) from None
            raise InputError(f"{self.text.path} is damaged or cut short: {error}") from None

    def _as_utf8(self, data: bytes) -> bytes:
        is_utf8 = self._encoding.name == "utf-8"
        return data if is_utf8 else self._decoder.decode(data, not data).encode()

    @property
    def position(self) -> int:
        """How far the file itself has been read."""
        return self._raw.tell()

    def seek(self, position: int) -> None:
        self._raw.seek(position)
        self._ready = b""

    def read(self, count: int) -> bytes:
        """Fewer bytes than `count` mean the end."""
        data = self._ready
        while len(data) < count:
            with self._reporting():
                more = self._stream.read(count - len(data))
                data += self._as_utf8(more)
            if not more:
                break
        self._ready = data[count:]
        return data[:count]
