"""The content of a zip file, as a folder."""

import io
import struct
import zipfile
from collections.abc import Iterator
from functools import cached_property
from typing import Any

from dask_sketchy.storage.buffers import Buffer
from dask_sketchy.storage.formats.location import WHOLE, Location, Span


class ZipFolder(Location):
    """It reads members by their offsets, so that it holds no open file and threads need not take turns."""

    def __init__(self, archive: Location, strip_top: bool = True) -> None:
        self.archive, self.strip_top, self.concurrency = archive, strip_top, archive.concurrency
        self._inflated: tuple[str, bytes] = ("", b"")

    def __reduce__(self) -> tuple[Any, ...]:
        return ZipFolder, (self.archive, self.strip_top)

    @cached_property
    def members(self) -> dict[str, zipfile.ZipInfo]:
        """The files by their paths, without the top folder that zipping a folder adds. The last copy of each wins."""
        with self.archive.stream() as stream, zipfile.ZipFile(stream) as archive:
            files = [i for i in archive.infolist() if not i.is_dir() and not i.filename.startswith("__MACOSX/")]
        tops = {"".join(info.filename.partition("/")[:2]) for info in files}
        top = tops.pop() if self.strip_top and len(tops) == 1 and "/" in files[0].filename else ""
        return {info.filename.removeprefix(top): info for info in files}

    @property
    def name(self) -> str:
        return self.archive.name

    def beside(self, filename: str) -> Location:
        return self.archive.beside(filename)

    def is_file(self) -> bool:
        return False

    def size(self) -> int:
        return self.archive.size()

    def read(self, key: str = "", span: Span = WHOLE, buffer: Buffer | None = None) -> Any | None:
        if (info := self.members.get(key)) is None:
            return None
        start, stop, _ = slice(*span).indices(info.file_size)
        if info.compress_type == zipfile.ZIP_STORED and stop - start < info.file_size:
            return self._stored(info, start, stop)
        inflated = self._inflated  # the chunks of a shard come one after another
        if inflated[0] != key:
            packed = io.BytesIO(self._stored(info, 0, info.compress_size))
            content = zipfile.ZipExtFile(packed, "r", info).read(info.file_size)  # this checks the CRC
            self._inflated = inflated = key, content
        return memoryview(inflated[1])[start:stop]

    def folders(self, key: str = "") -> list[str]:
        return list({below.partition("/")[0] for below in self.keys(key) if "/" in below})

    def keys(self, key: str = "") -> Iterator[str]:
        prefix = key and f"{key}/"
        return (member.removeprefix(prefix) for member in self.members if member.startswith(prefix))

    def stamp(self, key: str = "") -> str | None:
        return self.archive.stamp()

    def _stored(self, info: zipfile.ZipInfo, start: int, stop: int) -> Any:
        if info.flag_bits & 1:
            raise ValueError("the zip file is encrypted")
        lengths = self.archive.read(span=(info.header_offset + 26, info.header_offset + 30))
        offset = info.header_offset + 30 + sum(struct.unpack("<HH", lengths or b""))
        return self.archive.read(span=(offset + start, offset + stop))
