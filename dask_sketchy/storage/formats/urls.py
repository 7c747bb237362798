"""Files and stores at URLs, through fsspec. Passing failures are retried, and secrets are never shown."""

import logging
import random
import re
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, TypeVar
from urllib.parse import quote, unquote

import fsspec

from dask_sketchy.errors import DataError, require
from dask_sketchy.storage.buffers import Buffer
from dask_sketchy.storage.formats.location import WHOLE, Forbidden, Location, Span, digest, join
from dask_sketchy.text import format_bytes, printable

T = TypeVar("T")

WAITS = (0.2, 0.5, 1, 2, 4)
"""Seconds before each further attempt."""
MAX_DOWNLOAD_BYTES = 2**28
"""The largest file that is fetched whole from a server that cannot send parts."""

_CREDENTIALS = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*")
_VERSION_FIELDS = ("ETag", "etag", "md5Hash", "Content-MD5", "mtime", "LastModified", "last_modified", "created")


@dataclass(frozen=True, repr=False)
class Url(Location):
    url: str
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)

    concurrency = 16

    def __repr__(self) -> str:
        return f"Url({self.name!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Url, (self.url, self.options)  # without the connection

    @property
    def name(self) -> str:
        return redact(self.url.partition("?")[0]).rstrip("/")

    @property
    def listable(self) -> bool:  # type: ignore[override]
        return not self._is_http

    def beside(self, filename: str) -> "Url":
        base, mark, query = self.url.partition("?")
        return Url(f"{base.rstrip('/').rpartition('/')[0]}/{filename}{mark}{query}", self.options)

    def is_file(self) -> bool:
        """A web server's page at the address of a folder counts as a file."""
        return self._info is not None and self._info["type"] == "file"

    def size(self) -> int:
        size = (self._info or {}).get("size")
        return len(self._whole()) if size is None else size

    def read(self, key: str = "", span: Span = WHOLE, buffer: Buffer | None = None) -> Any | None:
        if not key:
            return self._read_part(*slice(*span).indices(self.size())[:2]) if self.is_file() else None
        start, stop = span
        limits = {} if span == WHOLE else {"start": start, "end": stop}
        data = self.attempt(lambda fs: fs.cat_file(self._path(key), **limits), key)
        # A server that knows no ranges sends the whole file.
        return data[start:stop] if data and span != WHOLE and len(data) > (stop or 0) - start else data

    def folders(self, key: str = "") -> list[str]:
        try:
            entries = self.attempt(lambda fs: fs.ls(self._path(key, "/"), detail=True)) or []
        except DataError:
            if self.listable:
                raise
            return []
        names = (entry["name"].rstrip("/").rpartition("/")[2] for entry in entries if entry["type"] != "file")
        return [unquote(name) if self._is_http else name for name in names]

    def keys(self, key: str = "") -> Iterator[str]:
        return iter(self._files(key))

    def stamp(self, key: str = "") -> str | None:
        files = {"": self._info or {}} if not key and self.is_file() else self._files(key)
        versions = [(name, info.get("size"), _version(info)) for name, info in sorted(files.items())]
        return digest(versions) if versions and all(version for *_, version in versions) else None

    def glob(self) -> list["Url"]:
        paths = self.attempt(lambda fs: fs.glob(self._path(""))) or []
        top = self.url[: self.url.rindex(self._path(""))]
        return [Url(top + path.rstrip("/"), self.options) for path in paths]

    def attempt(self, request: Callable[[Any], T], key: str = "") -> T | None:
        """The answer to a request of the file system; None if there is no such file."""
        for wait in (*WAITS, None):
            try:
                return request(self._opened[0])
            except ImportError:
                raise
            except Exception as error:  # each file system has exceptions of its own
                # fsspec reports any failure to describe a web address as a missing file.
                hidden = isinstance(error, FileNotFoundError) and self._is_http and error.__cause__
                cause = hidden or error
                if isinstance(cause, FileNotFoundError) or getattr(cause, "status", None) == 404:
                    return None
                kind = Forbidden if getattr(cause, "status", None) == 403 else DataError
                reason, passing = self._scrub(f"{type(cause).__name__}: {cause}"), _may_pass(cause)
            if wait is None or not passing:
                break
            time.sleep(wait * random.uniform(0.75, 1.25))
        # Raised out here so that it is not chained to the original, which may quote a secret.
        tries = f" in {len(WAITS) + 1} attempts" if passing else ""
        raise kind(
            printable(f"Cannot read {join(self.name, key)}{tries}: {reason.rstrip('.')}. ")
            + "Check the address, the connection and storage_options (--storage-option)."
        )

    @property
    def _is_http(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @cached_property
    def _opened(self) -> tuple[Any, str]:
        if self._is_http or self.url.startswith("s3://"):
            require("aiohttp" if self._is_http else "s3fs", "remote", f"Reading {printable(self.name)}")
        for logger in ("fsspec", "fsspec.http"):
            logging.getLogger(logger).addFilter(_redact_record)
        # A cached listing would hide that the data has changed.
        return fsspec.core.url_to_fs(self.url, **{"use_listings_cache": False, **self.options})

    @cached_property
    def _info(self) -> dict[str, Any] | None:
        return self.attempt(lambda fs: fs.info(self._path("")))

    def _path(self, key: str, end: str = "") -> str:
        if not self._is_http:
            return f"{self._opened[1].rstrip('/')}/{key}".rstrip("/") if key else self._opened[1]
        base, mark, query = self.url.partition("?")
        return (join(base.rstrip("/"), quote(key)) + end if key or end else base) + mark + query

    def _files(self, key: str) -> dict[str, dict[str, Any]]:
        if not self.listable:
            return {}
        files = self.attempt(lambda fs: fs.find(self._path(key), detail=True)) or {}
        return {path.removeprefix(self._path(key)).lstrip("/"): info for path, info in files.items()}

    def _read_part(self, start: int, stop: int) -> Any:
        def request(fs: Any) -> bytes:
            if not self._is_http:
                return fs.cat_file(self._path(""), start=start, end=stop)
            with fs.open(self._path(""), size=self.size(), cache_type="none") as file:
                file.seek(start)
                return file.read(stop - start)

        if start >= stop:
            return b""
        if self._is_http and not self._sends_parts:
            return memoryview(self._whole())[start:stop]
        return self.attempt(request)

    def _whole(self) -> bytes:
        return _download(self, self._edition)

    @cached_property
    def _edition(self) -> object:
        """Equal for two `Url`s only where the server says that the file has not changed."""
        return self.stamp() or object()

    @cached_property
    def _sends_parts(self) -> bool:
        def probe(fs: Any) -> bool:
            with fs.open(self._path(""), size=self.size(), cache_type="none") as file:
                file.seek(1)
                try:
                    return len(file.read(1)) == 1
                except ValueError:
                    return False

        known = (self._info or {}).get("size")
        if known and self.attempt(probe):
            return True
        if (known or 0) > MAX_DOWNLOAD_BYTES:
            raise DataError(
                f"The server of {printable(self.name)} cannot send parts of a file, and at "
                f"{format_bytes(known or 0)} it is too large to hold in memory; download it first."
            )
        return False

    def _scrub(self, message: str) -> str:
        given = [*_strings(self.options), *re.findall(r"://[^/:]*:([^/]*)@", self.url), *self.url.split("?")[1:]]
        for secret in sorted(given, key=len, reverse=True):
            message = message.replace(secret, "***") if len(secret) > 3 else message
        return redact(message)


def is_url(text: str) -> bool:
    return re.match(r"([\w+-]+::)*[A-Za-z][\w+-]+://", text) is not None


def redact(text: str) -> str:
    """`text` without the user names, passwords and queries of the URLs in it."""
    return _QUERY.sub(r"\1", _CREDENTIALS.sub("", text))


def _redact_record(record: logging.LogRecord) -> bool:
    record.msg, record.args, record.exc_info = redact(record.getMessage()), (), None
    return True


@lru_cache(1)
def _download(url: Url, version: object) -> bytes:
    return url.attempt(lambda fs: fs.cat_file(url._path(""))) or b""


def _may_pass(error: BaseException) -> bool:
    if isinstance(status := getattr(error, "status", None), int):
        return status in (408, 425, 429) or status >= 500
    lasting = PermissionError, IsADirectoryError, NotADirectoryError, TypeError, ValueError, LookupError
    return not isinstance(error, lasting) and "Credentials" not in type(error).__name__


def _version(info: Mapping[str, Any]) -> list[str]:
    return [str(info[name]) for name in _VERSION_FIELDS if info.get(name)]


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield from (value, *value.split()[1:])  # a server may echo the token of "Bearer token"
    elif isinstance(value, Mapping | list | tuple):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _strings(item)
