"""Files and stores at URLs, through fsspec. Transient failures are retried, and secrets are never shown."""

import random
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, TypeVar
from urllib.parse import quote, unquote

from dask_sketchy.errors import DataError, require
from dask_sketchy.storage.buffers import Buffer
from dask_sketchy.storage.formats.connections import Connection, Info, connect
from dask_sketchy.storage.formats.location import WHOLE, Forbidden, Location, Span, digest, join
from dask_sketchy.storage.formats.url_failures import Failure, diagnose
from dask_sketchy.storage.formats.url_text import Chain, is_url, redact, scrub
from dask_sketchy.text import format_bytes, printable

__all__ = ["Url", "is_url", "redact"]

T = TypeVar("T")

WAITS = (0.2, 0.5, 1, 2, 4)
"""Seconds before each further attempt."""
MAX_DOWNLOAD_BYTES = 2**28
"""The largest file that is fetched whole from a server that cannot send parts."""

_VERSION_FIELDS = ("ETag", "etag", "md5Hash", "Content-MD5", "mtime", "LastModified", "last_modified", "created")
_LIBRARIES = {"http": "aiohttp", "https": "aiohttp", "s3": "s3fs", "sftp": "paramiko", "ssh": "paramiko"}
_NO_SUCH_FILE = ".no-such-file"


@dataclass
class _Session:
    """A URL's file system and its path there, once they are known."""

    opened: tuple[Connection, str] | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)


@dataclass(frozen=True, repr=False)
class Url(Location):
    url: str
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    _session: _Session = field(default_factory=_Session, init=False, compare=False)

    concurrency = 16

    def __repr__(self) -> str:
        return f"Url({self.name!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Url, (self.url, self.options)  # without the connection

    @property
    def name(self) -> str:
        shown = redact(self.url.partition("?")[0])
        return shown if shown.endswith("://") else shown.rstrip("/")

    @property
    def filename(self) -> str:
        return redact(self._chain.link.partition("?")[0]).rstrip("/").rpartition("/")[2]

    @property
    def listable(self) -> bool:  # type: ignore[override]
        return not self._chain.is_web

    @property
    def refusal(self) -> Forbidden | None:  # type: ignore[override]
        return self._description if isinstance(self._description, Forbidden) else None

    def beside(self, filename: str) -> "Url":
        base, mark, query = self._chain.link.partition("?")
        folder = base[: base.rstrip("/").rfind("/") + 1]
        return Url(self._chain.with_link(folder + filename + mark + query), self.options)

    def below(self, filename: str) -> "Url":
        base, mark, query = self._chain.link.partition("?")
        folder = base if base.endswith("/") else f"{base}/"
        return Url(self._chain.with_link(folder + filename + mark + query), self.options)

    def is_file(self) -> bool:
        """A web server's page at the address of a folder counts as a file."""
        return self._info.get("type") in ("file", "link")

    def size(self) -> int:
        return len(self._whole()) if self._stated_size is None else self._stated_size

    def read(self, key: str = "", span: Span = WHOLE, buffer: Buffer | None = None) -> Any | None:
        if not key:
            return self._read_part(*slice(*span).indices(self.size())[:2]) if self.is_file() else None
        data = self._attempt(lambda connection, path: connection.read(path, span), key, reading=True)
        start, stop = span
        # A web server that knows no ranges sends the whole file.
        too_long = self._chain.is_web and data and span != WHOLE and len(data) > (stop or 0) - start
        return data[start:stop] if data and too_long else data

    def probe(self, key: str, span: Span = WHOLE) -> Any | None:
        try:
            return self.read(key, span)
        except Forbidden:
            if self._forbids_absent_files:
                return None
            raise

    def folders(self, key: str = "") -> list[str]:
        try:
            entries = self._attempt(lambda connection, _: connection.entries(self._path(key, "/")), key) or []
        except Forbidden:
            return []
        except DataError:
            if self.listable or (key and self.folders()):  # some web servers answer for no folder at all
                raise
            return []
        names = (entry["name"].rstrip("/").rpartition("/")[2] for entry in entries if entry["type"] != "file")
        return [unquote(name) if self._chain.is_web else name for name in names]

    def keys(self, key: str = "") -> Iterator[str]:
        return iter(self._files(key))

    def stamp(self, key: str = "") -> str | None:
        files = {"": self._info} if not key and self.is_file() else self._files(key)
        versions = [(name, info.get("size"), _version(info)) for name, info in sorted(files.items())]
        return digest(versions) if versions and all(version for *_, version in versions) else None

    def glob(self) -> list["Url"]:
        paths = self._attempt(lambda connection, pattern: connection.glob(pattern)) or []
        link = self._chain.link
        top = link[: link.rindex(self._path(""))] if paths else ""
        return [Url(self._chain.with_link(top + path.rstrip("/")), self.options) for path in paths]

    def _attempt(self, request: Callable[[Connection, str], T], key: str = "", *, reading: bool = False) -> T | None:
        """The answer to a request about the path of `key`; None if there is no such file."""
        for wait in (*WAITS, None):
            connection = None
            try:
                connection, path = self._connect(), self._path(key)
                with connection.requesting(path if reading else None):
                    if connection.broken:
                        raise ConnectionError("the connection was lost")
                    return request(connection, path)
            except ImportError:
                raise
            except Exception as error:
                failure, cause = diagnose(error)
                reason = scrub(f"{type(cause).__name__}: {cause}", self.url, self.options)
            if failure is Failure.ABSENT and connection is not None:
                return None
            # An archive is opened through its cache, which calls any failure an absent file.
            transient = failure is Failure.TRANSIENT or (failure is Failure.ABSENT and "cache" in self._chain.container)
            if wait is None or not transient:
                break
            time.sleep(wait * random.uniform(0.75, 1.25))
        # Raised out here so that it is not chained to the original, which may quote a secret.
        kind = {Failure.REFUSED: Forbidden, Failure.ABSENT: FileNotFoundError}.get(failure, DataError)
        tries = f" in {len(WAITS) + 1} attempts" if transient else ""
        raise kind(
            printable(f"Cannot read {join(self.name, key)}{tries}: {reason.rstrip('.')}. ")
            + "Check the address, the connection and storage_options (--storage-option)."
            + " A bucket that you may not list gives this same answer for an absent file." * (kind is Forbidden)
        )

    def _connect(self) -> Connection:
        session = self._session
        with session.lock:
            if session.opened is None or session.opened[0].broken:
                if library := _LIBRARIES.get(self._chain.link.partition("://")[0]):
                    require(library, "remote", f"Reading {printable(self.name)}")
                session.opened = connect(self.url, self.options)
            return session.opened[0]

    @cached_property
    def _chain(self) -> Chain:
        return Chain.of(self.url)

    @cached_property
    def _description(self) -> Info | Forbidden:
        """What the server says of this path. It may refuse to describe a folder, and still give the files in it."""
        try:
            return self._attempt(lambda connection, path: connection.info(path)) or {}
        except Forbidden as refusal:
            return refusal

    @property
    def _info(self) -> Info:
        return {} if isinstance(self._description, Forbidden) else self._description

    @cached_property
    def _stated_size(self) -> int | None:
        if not (info := self._info):
            raise self.refusal or self._gone()
        return self._attempt(lambda connection, path: connection.size(path, info), reading=True)

    @cached_property
    def _forbids_absent_files(self) -> bool:
        """Whether the server answers "forbidden" for an absent file, as S3 does if the bucket may not be listed."""
        try:
            self.read(_NO_SUCH_FILE)
        except Forbidden:
            return True
        return False

    def _path(self, key: str, end: str = "") -> str:
        if self._chain.is_web:
            base, mark, query = self._chain.link.partition("?")
            return (join(base.rstrip("/"), quote(key)) + end if key or end else base) + mark + query
        top = self._session.opened[1] if self._session.opened else ""
        return f"{top.rstrip('/')}/{key}".rstrip("/") if top and key else top or key

    def _files(self, key: str) -> dict[str, Info]:
        try:
            files = self._attempt(lambda connection, path: connection.files(path), key) if self.listable else None
        except DataError:  # a store that cannot be listed may still be read
            return {}
        folder = top.rstrip("/") + "/" if (top := self._path(key)) else ""
        return {path.removeprefix(folder): info for path, info in (files or {}).items() if path.startswith(folder)}

    def _read_part(self, start: int, stop: int) -> Any:
        def request(connection: Connection, path: str) -> bytes:
            data = _web_range(connection, path, size, start, stop) if bare else connection.read(path, (start, stop))
            if len(data) != stop - start:  # HDF5 would take the missing bytes for zeros
                raise ConnectionError(f"{len(data):,} bytes came where {stop - start:,} were asked for")
            return data

        if start >= stop:
            return b""
        size, bare = self.size(), self._chain.is_web and not self._chain.caches
        if self._stated_size is None or (bare and not self._sends_parts):
            return memoryview(self._whole())[start:stop]
        if (data := self._attempt(request, reading=True)) is None:
            raise self._gone()
        return data

    def _whole(self) -> bytes:
        return _download(self, self._download_key)

    @cached_property
    def _download_key(self) -> object:
        """The key of a cached download. Two `Url`s share it only if the server says that the file has not changed."""
        return self.stamp() or object()

    @cached_property
    def _sends_parts(self) -> bool:
        def ask_for_a_byte(connection: Connection, path: str) -> bool:
            try:
                return len(_web_range(connection, path, size, 1, 2)) == 1
            except ValueError:
                return False

        size = self.size()
        if self._attempt(ask_for_a_byte):
            return True
        if size > MAX_DOWNLOAD_BYTES:
            raise DataError(
                f"The server of {printable(self.name)} cannot send parts of a file, and at "
                f"{format_bytes(size)} it is too large to hold in memory; download it first."
            )
        return False

    def _gone(self) -> DataError:
        return DataError(f"Cannot read {printable(self.name)}: it no longer exists. Restore it, or check the address.")


def _web_range(connection: Connection, path: str, size: int, start: int, stop: int) -> bytes:
    """Unlike `cat_file`, this notices a server that ignores the range, and does not fetch the whole file."""
    with connection.fs.open(path, size=size, cache_type="none") as file:
        file.seek(start)
        return file.read(stop - start)


@lru_cache(1)
def _download(url: Url, version: object) -> bytes:
    if (data := url._attempt(lambda connection, path: connection.read(path, WHOLE), reading=True)) is None:
        raise url._gone()
    return data


def _version(info: Mapping[str, Any]) -> list[str]:
    return [str(info[name]) for name in _VERSION_FIELDS if info.get(name)]
