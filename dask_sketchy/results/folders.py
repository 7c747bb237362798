"""Folders on a disk or at a URL, in which any process can write whole files."""

import os
import uuid
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import unquote

from dask_sketchy.errors import DataError
from dask_sketchy.storage.formats.connections import Connection
from dask_sketchy.storage.formats.location import LocalPath, Location, join
from dask_sketchy.storage.formats.urls import Url, is_url
from dask_sketchy.text import printable

T = TypeVar("T")

Where = str | os.PathLike[str]
Options = Mapping[str, Any] | None


def locate(where: Where, storage_options: Options) -> Url | Path:
    text = os.fsdecode(where)
    if not text:
        raise ValueError("The path is empty; name a file or a folder.")
    if text.startswith("file://"):
        text = text.removeprefix("file://")
        return Path(text if os.path.lexists(text) else unquote(text))
    return Url(text, dict(storage_options or {})) if is_url(text) else Path(text).expanduser()


@dataclass(frozen=True)
class LocalFolder:
    """A folder inside a workspace. With `durable`, each file is on the disk by the time that it appears."""

    path: Path
    durable: bool = False

    @property
    def location(self) -> Location:
        return LocalPath(str(self.path))

    def is_reachable(self) -> bool:
        return self.path.is_dir()

    def write(self, key: str, *parts: Any) -> None:
        """Write the parts one after another, as a file that appears whole."""
        # The unfinished file lies outside the folder, so that a task that is killed leaves nothing inside it.
        unfinished = self.path.with_name(f"{uuid.uuid4().hex}.partial")
        try:
            with unfinished.open("xb") as file:
                file.writelines(parts)
                if self.durable:
                    file.flush()
                    os.fsync(file.fileno())
            for parent in reversed(Path(key).parents[:-1]):  # never the folder itself, which may be gone for good
                (self.path / parent).mkdir(exist_ok=True)
            unfinished.replace(self.path / key)
        except FileNotFoundError:
            raise FileNotFoundError(
                f"Cannot write in {printable(self.path)}: it was removed, or a worker cannot see it. "
                "Choose an output on a file system that this machine shares with the workers."
            ) from None
        finally:
            unfinished.unlink(missing_ok=True)


@dataclass(frozen=True)
class UrlFolder:
    """A prefix at a URL. A `claim` is a file's key and contents: while the file holds anything else, writing fails."""

    location: Url
    claim: tuple[str, bytes] | None = None

    def __dask_tokenize__(self) -> tuple[Any, ...]:
        return self.location.name, self.claim  # Dask cannot hash the open connection

    def is_reachable(self) -> bool:
        return self.claim is None or self.location.read(self.claim[0]) == self.claim[1]

    def check_claim(self) -> None:
        if not self.is_reachable():
            raise FileExistsError(
                f"Another run has begun to write {printable(self.location.name)}, so this one has stopped. "
                "Give each run an output of its own."
            )

    def write(self, key: str, *parts: Any) -> None:
        """Write the parts one after another, as a file that appears whole."""
        data = b"".join(parts)

        def put(connection: Connection, path: str) -> bool:
            fs = connection.fs
            if type(fs).async_impl or fs.protocol == "memory":  # an object store, where a put is atomic
                fs.pipe_file(path, data)
                return True
            if not fs.isdir(parent := path.rpartition("/")[0]):
                fs.makedirs(parent, exist_ok=True)
            fs.pipe_file(unfinished := f"{path}.{uuid.uuid4().hex}.partial", data)
            fs.mv(unfinished, path)
            return True

        self.check_claim()
        if not self._change(put, key):
            raise FileNotFoundError(
                f"Cannot write {printable(self.location.name)}: its bucket or folder does not exist. "
                "Create that, or check the address."
            )

    def names(self, key: str = "") -> set[str]:
        """The files and folders directly below `key`. Unlike `Url`, this never takes a failure for an empty folder."""
        entries = self.location._attempt(lambda connection, path: connection.entries(path), key) or []
        top = self.location._path(key).strip("/")
        return {name.rpartition("/")[2] for entry in entries if (name := entry["name"].strip("/")) != top}

    def files(self, key: str) -> list[str]:
        """The key of every file below the folder `key`."""
        paths = self.location._attempt(lambda connection, path: connection.files(path), key) or {}
        top = f"{self.location._path(key)}/"
        return [join(key, path.removeprefix(top)) for path in paths if path.startswith(top)]

    def remove(self, keys: Collection[str]) -> None:
        """Remove these files, where they exist."""

        def delete(connection: Connection, _: str) -> None:
            fs, paths = connection.fs, [self.location._path(key) for key in keys]
            # `rm` removes many files in one request, but it would take some names for patterns.
            if type(fs).async_impl and not any(mark in path for path in paths for mark in "*?["):
                with suppress(FileNotFoundError):
                    return fs.rm(paths)
            for path in paths:
                with suppress(FileNotFoundError):
                    fs.rm_file(path)

        if keys:
            self._change(delete, "")

    def prune(self, key: str) -> None:
        """Remove the empty folders at and below `key`. An object store has none."""

        def delete(connection: Connection, path: str) -> None:
            if not type(connection.fs).async_impl:
                for folder, *_ in list(connection.fs.walk(path, topdown=False)):
                    if not connection.entries(folder):
                        connection.fs.rmdir(folder)

        self._change(delete, key)

    def _change(self, request: Callable[[Connection, str], T], key: str) -> T | None:
        """The request is retried as a read would be, and its failure is reported without any secret."""
        try:
            return self.location._attempt(request, key)
        except DataError as error:
            message = str(error).replace("Cannot read", "Cannot write", 1).partition(" A bucket that")[0]
            raise type(error)(message) from None


Folder = LocalFolder | UrlFolder
