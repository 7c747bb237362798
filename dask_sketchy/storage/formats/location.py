"""Where a file or a folder is. Formats read through this, and so work on any kind of location."""

import gc
import hashlib
import io
import mmap
import os
import re
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage.buffers import Buffer
from dask_sketchy.text import printable

Span = tuple[int, int | None]
"""The start and stop of some bytes, as in a slice. A negative start counts from the end."""

WHOLE: Span = (0, None)


class Forbidden(DataError):
    """A server refused a request. Some servers also answer in this way when a file is absent."""


class Location(ABC):
    """A file or a folder, described so that any process can find it. A `key` is a path below a folder."""

    concurrency = 1
    """How many reads should be in flight at once."""
    listable = True
    """Whether `keys` can list the files. If the listing fails, it yields none."""
    refusal: Forbidden | None = None
    """The error that the server gave, if it refused to say whether this is a file or a folder."""

    @property
    @abstractmethod
    def name(self) -> str:
        """The path or URL without any secrets, so that it can be shown and saved."""

    @property
    def filename(self) -> str:
        return self.name.replace(os.sep, "/").rpartition("/")[2]

    @abstractmethod
    def beside(self, filename: str) -> "Location":
        """Another file in the same folder."""

    def below(self, filename: str) -> "Location | None":
        """A file in this folder, if it can have a location of its own."""
        return None

    @abstractmethod
    def is_file(self) -> bool: ...

    def stream(self) -> IO[bytes]:
        """The file, open for reading and seeking."""
        return io.BufferedReader(_Stream(self), 2**16)

    @abstractmethod
    def read(self, key: str = "", span: Span = WHOLE, buffer: Buffer | None = None) -> Any | None:
        """Bytes of a file, perhaps in `buffer`; None if there is no such file."""

    def probe(self, key: str, span: Span = WHOLE) -> Any | None:
        """Like `read`, for metadata that may well be absent, even where a server forbids asking for such a file."""
        return self.read(key, span)

    def view(self, start: int, stop: int) -> Any:
        """A range of the file's bytes. A local file is mapped, so only the parts that are looked at are read."""
        if (data := self.read(span=(start, stop))) is None:
            raise self.refusal or DataError(f"{printable(self.name)} no longer exists; restore it.")
        return data

    @abstractmethod
    def size(self) -> int:
        """Bytes in the file."""

    @abstractmethod
    def folders(self, key: str = "") -> list[str]:
        """Names of the folders directly below `key`, as far as they can be listed."""

    @abstractmethod
    def keys(self, key: str = "") -> Iterator[str]:
        """Every file below the folder `key`, relative to it."""

    @abstractmethod
    def stamp(self, key: str = "") -> str | None:
        """A digest that changes when the file, or any file below the folder, is written."""


class _Stream(io.RawIOBase):
    def __init__(self, location: Location) -> None:
        self.location, self.position = location, 0
        self.failure: DataError | None = None

    def close(self) -> None:
        """Raise any failed read again, since a library may have mistaken it for the file's end or a bad attribute."""
        failure, self.failure = self.failure, None
        super().close()
        if failure:
            raise failure from None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (self.location.size() if whence == os.SEEK_END else (0, self.position)[whence])
        return self.position

    def readinto(self, into: Any) -> int:
        if self.failure:
            raise self.failure
        try:
            with collection_paused():
                data = self.location.view(self.position, self.position + len(into))
        except DataError as failure:
            self.failure = failure
            raise
        into[: len(data)] = data
        self.position += len(data)
        return len(data)


@dataclass(frozen=True)
class LocalPath(Location):
    path: str
    """Absolute, since a worker may have another working directory."""

    @classmethod
    def of(cls, path: str | bytes | os.PathLike) -> "LocalPath":
        return cls(str(Path(os.fsdecode(path)).expanduser().absolute()))

    @property
    def name(self) -> str:
        return self.path

    def beside(self, filename: str) -> "LocalPath":
        return LocalPath(str(Path(self.path).parent / filename))

    def below(self, filename: str) -> "LocalPath":
        return LocalPath(str(Path(self.path, filename)))

    def is_file(self) -> bool:
        return Path(self.path).is_file()

    def stream(self) -> IO[bytes]:
        return Path(self.path).open("rb")

    def read(self, key: str = "", span: Span = WHOLE, buffer: Buffer | None = None) -> Any | None:
        try:
            file = io.FileIO(f"{self.path}/{key}" if key else self.path)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        with file:
            start, stop, _ = slice(*span).indices(file.seek(0, os.SEEK_END))
            file.seek(start)
            into = (buffer or Buffer()).array((max(0, stop - start),), np.dtype(np.uint8)).data
            filled = 0
            while filled < len(into) and (count := file.readinto(into[filled:])):
                filled += count
            return into[:filled]

    def view(self, start: int, stop: int) -> memoryview:
        skip = start % mmap.ALLOCATIONGRANULARITY
        with io.FileIO(self.path) as file:
            pages = mmap.mmap(file.fileno(), skip + stop - start, access=mmap.ACCESS_READ, offset=start - skip)
        return memoryview(pages)[skip:]

    def size(self) -> int:
        return Path(self.path).stat().st_size

    def folders(self, key: str = "") -> list[str]:
        with os.scandir(Path(self.path, key)) as entries:
            return [entry.name for entry in entries if entry.is_dir()]

    def keys(self, key: str = "") -> Iterator[str]:
        with os.scandir(Path(self.path, key)) as entries:
            for entry in entries:
                if entry.is_dir():
                    yield from (f"{entry.name}/{below}" for below in self.keys(join(key, entry.name)))
                else:
                    yield entry.name

    def stamp(self, key: str = "") -> str:
        top = Path(self.path, key)
        stats = ((name, (top / name).stat()) for name in (sorted(self.keys(key)) if top.is_dir() else [""]))
        return digest((name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns) for name, stat in stats)


class _Pauses:
    lock, count, was_enabled = threading.Lock(), 0, False


@contextmanager
def collection_paused() -> Iterator[None]:
    """Collect no garbage during a request.

    h5py holds its lock while it waits for a remote file. If the thread that it waits for collected an h5py
    object meanwhile, that thread would wait for the lock, and neither would ever go on.
    """
    with _Pauses.lock:
        if not _Pauses.count:
            _Pauses.was_enabled = gc.isenabled()
            gc.disable()
        _Pauses.count += 1
    try:
        yield
    finally:
        with _Pauses.lock:
            _Pauses.count -= 1
            if not _Pauses.count and _Pauses.was_enabled:
                gc.enable()


def join(*keys: str) -> str:
    return "/".join(filter(None, keys))


def natural_key(name: str) -> list[int | str]:
    """Sorts `part2` before `part10`."""
    return [int(piece) if i % 2 else piece for i, piece in enumerate(re.split(r"(\d+)", name))]


def digest(facts: Iterable[object]) -> str:
    """A hash of the facts. It is the same in every process, provided that their `repr`s are."""
    total = hashlib.sha256()
    for fact in facts:
        total.update(ascii(fact).encode() + b"\0")
    return total.hexdigest()


def identity(*facts: object) -> str | None:
    """A digest of the facts, unless one of them is unknown."""
    return None if any(fact is None for fact in facts) else digest(facts)
