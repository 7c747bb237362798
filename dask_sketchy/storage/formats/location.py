"""Where a file or a folder is. Formats read through this, and so work on any kind of location."""

import hashlib
import io
import mmap
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from dask_sketchy.storage.reading import Buffer

Span = tuple[int, int | None]
"""The start and stop of some bytes, as in a slice. A negative start counts from the end."""

WHOLE: Span = (0, None)


class Location(ABC):
    """A file or a folder, described so that any process can find it. A `key` is a path below a folder."""

    remote = False

    @property
    @abstractmethod
    def name(self) -> str:
        """Fit to show and to save: no secrets."""

    @property
    def filename(self) -> str:
        return self.name.replace(os.sep, "/").rpartition("/")[2]

    @abstractmethod
    def beside(self, filename: str) -> "Location":
        """Another file in the same folder."""

    @abstractmethod
    def stream(self) -> IO[bytes]:
        """The file, open for reading and seeking."""

    @abstractmethod
    def read(self, key: str = "", span: Span = WHOLE, buffer: Buffer | None = None) -> Any | None:
        """Bytes of a file, perhaps in `buffer`; None if there is no such file."""

    def view(self, start: int, stop: int) -> Any:
        """Bytes of the file, of which few may be looked at."""
        return self.read(span=(start, stop))

    @abstractmethod
    def size(self) -> int:
        """Bytes in the file."""

    @abstractmethod
    def folders(self, key: str = "") -> list[str]:
        """Names of the folders directly below `key`, as far as they can be listed."""

    @abstractmethod
    def keys(self, key: str = "") -> Iterator[str] | None:
        """Every file below the folder `key`, relative to it; None if they cannot be listed."""

    @abstractmethod
    def stamp(self, key: str = "") -> str | None:
        """A digest that changes when the file, or any file below the folder, is written."""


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
            pages = mmap.mmap(
                file.fileno(), skip + stop - start, access=mmap.ACCESS_READ, offset=start - skip
            )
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


def join(*keys: str) -> str:
    return "/".join(filter(None, keys))


def digest(facts: Iterable[object]) -> str:
    """The same in every process, given facts whose `repr` is."""
    total = hashlib.sha256()
    for fact in facts:
        total.update(ascii(fact).encode() + b"\0")
    return total.hexdigest()


def identity(*facts: object) -> str | None:
    """A digest of the facts, unless one of them is unknown."""
    return None if any(fact is None for fact in facts) else digest(facts)
