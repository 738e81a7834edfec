"""A file's text as one stream of bytes, whatever it is packed and encoded in."""

import bz2
import codecs
import gzip
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from scope_mpi._base.errors import InputError, needing

DAMAGE = (EOFError, lzma.LZMAError, zlib.error, zipfile.BadZipFile, RuntimeError)
_WIDE = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"([\t-~]\0){4}": "utf-16-le",
    rb"(\0[\t-~]){4}": "utf-16-be",
}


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


_UNPACKERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": lambda raw: gzip.GzipFile(fileobj=raw),
    rb"BZh[1-9](1AY|\x17rE)": bz2.BZ2File,
    rb"\xfd7zXZ": lzma.LZMAFile,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": _zstd,
    rb"PK\x03\x04": _zip,
}


class TextStream:
    """UTF-16 and UTF-32 come out as UTF-8. Only a plain file can seek."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._raw = self._stream = open(path, "rb")  # noqa: SIM115
        self.size = os.fstat(self._raw.fileno()).st_size
        with self._reporting():
            start = self._raw.peek(8)
            for magic, unpack in _UNPACKERS.items():
                self._stream = unpack(self._raw) if re.match(magic, start) else self._stream
            self._ready = self._stream.read(8)
        wide = next((name for mark, name in _WIDE.items() if re.match(mark, self._ready)), None)
        self._decoder = codecs.getincrementaldecoder(wide)("replace") if wide else None
        self._ready = self._as_utf8(self._ready)
        self.is_packed = self._stream is not self._raw
        self.is_plain = not (self.is_packed or wide)

    def close(self) -> None:
        self._stream.close()
        self._raw.close()

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except (*DAMAGE, OSError, InputError) as error:
            self._raw.close()
            if isinstance(error, InputError) or getattr(error, "errno", None):
                raise
            raise InputError(f"{self.path} is damaged or cut short: {error}") from None

    def _as_utf8(self, data: bytes) -> bytes:
        return self._decoder.decode(data, not data).encode() if self._decoder else data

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
