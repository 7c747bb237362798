"""Wrappers that make fsspec's file systems safe to share among threads, and exact about "no such file".

Without them, many file systems report a failed request as an absent file, or as an empty folder.
"""

import ftplib
import os
import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import fsspec
from fsspec.implementations.cached import CachingFileSystem, WholeFileCacheFileSystem
from fsspec.implementations.local import LocalFileSystem
from fsspec.utils import glob_translate, tokenize

from dask_sketchy.storage.formats.location import WHOLE, Span, collection_paused
from dask_sketchy.storage.formats.url_failures import Failure, diagnose, is_absence
from dask_sketchy.storage.formats.url_text import Chain, redact_logs

Info = dict[str, Any]
"""fsspec's description of a file or a folder."""

# One lock serves every file system that needs one, since two of them may rest on the same socket or open file.
_serial_lock = threading.RLock()
_downloads = [threading.Lock() for _ in range(64)]
_ftp_logins: "WeakValueDictionary[str, Connection]" = WeakValueDictionary()


class Connection:
    """Any file system. Each request must be made inside `requesting`."""

    def __init__(self, fs: Any) -> None:
        self.fs, self.broken = fs, False
        self.serial = [layer for layer in _layers(fs) if not _is_thread_safe(layer)]

    @contextmanager
    def requesting(self, path: str | None) -> Iterator[None]:
        """Hold the locks that one request needs. `path` is the file that it reads, or None for any other request."""
        with self._lock(path):
            try:
                yield
            except BaseException as error:
                if diagnose(error)[0] is Failure.TRANSIENT:
                    self._mark_broken()
                raise

    def info(self, path: str) -> Info:
        self._forget_listings()
        try:
            return self.fs.info(path)
        except (NotImplementedError, PermissionError):  # by default it needs a listing
            if not self.serial:
                raise
            return {"type": "file", "size": self._measure(path)}

    def size(self, path: str, info: Info) -> int | None:
        return info.get("size")

    def entries(self, path: str) -> list[Info]:
        self._forget_listings()
        return self.fs.ls(path, detail=True)

    def files(self, path: str) -> dict[str, Info]:
        """Every file below a folder, by its path."""
        if type(self.fs).async_impl:
            return self.fs.find(path, detail=True)
        return {info["name"]: info for info in self._walk(path) if info["type"] != "directory"}

    def glob(self, pattern: str) -> list[str]:
        if type(self.fs).async_impl:
            return self.fs.glob(pattern)
        steps = pattern.rstrip("/").split("/")

        def matches(name: str, depth: int = len(steps)) -> bool:
            return re.match(glob_translate("/".join(steps[:depth])), name) is not None

        def leads_on(folder: str) -> bool:
            depth = folder.count("/") + 1
            return "**" in steps[:depth] or (depth < len(steps) and matches(folder, depth))

        top = re.split(r"[*?[]", pattern)[0].rpartition("/")[0] or "/" * pattern.startswith("/")
        return [info["name"] for info in self._walk(top, leads_on) if matches(info["name"])]

    def read(self, path: str, span: Span) -> bytes:
        try:
            return self._fetch(path, span)
        except Exception as error:
            if not self.serial or not (is_absence(error) or isinstance(error, KeyError)):
                raise
            with suppress(NotImplementedError, PermissionError):
                if self.info(path)["type"] == "file":  # this raises FileNotFoundError if the file is really absent
                    raise ConnectionError("the file exists, but could not be opened") from None
            raise

    def check_allowed(self, path: str) -> None:
        """Raise an error if this file must not be read."""

    def _fetch(self, path: str, span: Span) -> bytes:
        if span == WHOLE:
            return self.fs.cat_file(path)
        start, stop = span
        if start < 0 and not type(self.fs).async_impl:  # few of these can count from the end
            start, stop, _ = slice(*span).indices(self._measure(path))
        return self.fs.cat_file(path, start=start, end=stop)

    def _measure(self, path: str) -> int:
        with self.fs.open(path, "rb") as file:
            file.seek(0, os.SEEK_END)
            return file.tell()

    def _walk(self, path: str, enter: Callable[[str], bool] = bool) -> Iterator[Info]:
        """fsspec's own walk passes over a folder whose listing fails."""
        for info in self.entries(path):
            if (name := info["name"].rstrip("/")) != path.rstrip("/"):
                yield {**info, "name": name}
                if info["type"] == "directory" and enter(name):
                    yield from self._walk(name, enter)

    def _forget_listings(self) -> None:
        """A remembered listing would hide that the data has changed."""
        if not type(self.fs).async_impl:
            self.fs.invalidate_cache()

    def _lock(self, path: str | None) -> AbstractContextManager[Any]:
        return _one_at_a_time() if self.serial else nullcontext()

    def _mark_broken(self) -> None:
        """A request that broke off may have left a socket dead or half read, so the next one connects anew."""
        for layer in self.serial:
            self.broken = True
            type(layer).clear_instance_cache()


class Ftp(Connection):
    """FTP. It reads files itself, since fsspec calls every failure an absent file and lists a folder at each read."""

    def info(self, path: str) -> Info:
        try:
            return {"type": "file", "size": self._measure(path)}
        except ftplib.error_perm:  # a folder, an absent file, or a server that has no SIZE
            with suppress(FileNotFoundError):
                return super().info(path)
        self.read(path, (0, 1))  # a file that may not be listed may still be read
        return {"type": "file", "size": None}

    def entries(self, path: str) -> list[Info]:
        # fsspec gives an empty list for any failure, so ask again in a way that shows it.
        if not (found := super().entries(path)):
            lines: list[str] = []
            with suppress(ftplib.error_perm):
                self.fs.ftp.dir(path, lines.append)
            if any(re.match(r"[-dl][-r].*[^.]$", line) for line in lines):  # as `ls -l` shows an entry
                raise ConnectionError("the folder could not be listed")
        return found

    def read(self, path: str, span: Span) -> bytes:
        try:
            return self._fetch(path, span)
        except ftplib.error_perm as error:
            if not str(error).startswith("550"):
                raise
            # This one code stands for an absent file and for a forbidden one.
            if re.search("denied|privilege|permission", str(error), re.IGNORECASE) or self._has_size(path):
                raise PermissionError(str(error)) from None
            raise FileNotFoundError(path) from None

    def _fetch(self, path: str, span: Span) -> bytes:
        ftp, (start, stop) = self.fs.ftp, span
        if start < 0:
            try:
                start, stop, _ = slice(*span).indices(self._measure(path))
            except ftplib.error_perm:
                return self._fetch(path, WHOLE)[start:stop]
        if stop is None:
            pieces: list[bytes] = []
            ftp.retrbinary(f"RETR {path}", pieces.append, 2**16, start or None)
            return b"".join(pieces)
        ftp.voidcmd("TYPE I")
        with ftp.transfercmd(f"RETR {path}", start or None) as channel, channel.makefile("rb") as file:
            data = file.read(stop - start)
        try:
            ftp.voidresp()
        except ftplib.error_temp:  # the server reports that the transfer ended early, which is expected for a part
            if len(data) < stop - start:
                raise
        return data

    def _measure(self, path: str) -> int:
        self.fs.ftp.voidcmd("TYPE I")
        return self.fs.ftp.size(path)

    def _has_size(self, path: str) -> bool:
        with suppress(ftplib.error_perm):
            return self._measure(path) is not None
        return False


class Cached(Connection):
    """fsspec's caches, which take a failed request for an absent file, and keep a broken download as if whole."""

    def __init__(self, fs: Any) -> None:
        super().__init__(fs)
        self.target = _adapted(fs.fs)
        self.target.fs.invalidate_cache()

    def info(self, path: str) -> Info:
        return self.target.info(path)

    def size(self, path: str, info: Info) -> int:
        """The copy is what gets read, and it may be older than the original or decompressed."""
        with self._copying(path):
            return self._measure(path)

    def entries(self, path: str) -> list[Info]:
        return self.target.entries(path)

    def files(self, path: str) -> dict[str, Info]:
        return self.target.files(path)

    def glob(self, pattern: str) -> list[str]:
        return self.target.glob(pattern)

    def read(self, path: str, span: Span) -> bytes:
        with self._copying(path):
            return self._fetch(path, span)

    @contextmanager
    def _copying(self, path: str) -> Iterator[None]:
        self.target.check_allowed(path)
        try:
            yield
        except BaseException as error:
            self._evict(path)
            # The block cache stumbles with a TypeError on the exception that a failed request hands it.
            if is_absence(error) or isinstance(error, TypeError):
                self.target.read(path, (0, 1))  # this raises what is really wrong
                raise ConnectionError("the file exists, but could not be copied to the cache") from None
            raise

    def _evict(self, path: str) -> None:
        """Delete the cached copy. Both of fsspec's whole-file caches then fetch it again."""
        Path(self.fs.storage[-1], self.fs.hash_name(path)).unlink(missing_ok=True)

    def _lock(self, path: str | None) -> AbstractContextManager[Any]:
        if self.target.serial or self.fs.protocol != "simplecache":  # the other caches keep a shared index
            return _one_at_a_time()
        return nullcontext() if path is None else _downloads[hash(path) % len(_downloads)]

    def _mark_broken(self) -> None:
        if self.target.serial:
            super()._mark_broken()


class BlockCached(Cached):
    """The block cache counts a block as fetched before it asks for it, and would give zeros after a failure."""

    def _fetch(self, path: str, span: Span) -> bytes:
        with self.fs.open(path, "rb") as file:
            blocks: set[int] = getattr(getattr(file, "cache", None), "blocks", set())  # a whole copy is a plain file
            fetched = set(blocks)
            start, stop, _ = slice(*span).indices(file.seek(0, os.SEEK_END))
            try:
                file.seek(start)
                return file.read(stop - start)
            except BaseException:
                blocks &= fetched
                raise

    def _evict(self, path: str) -> None:
        """Keep the cached copy, since `_fetch` has already forgotten the blocks that failed."""


class References(Connection):
    """Kerchunk's references. With `remote`, they came from a server, and may not lead to this machine's files."""

    def __init__(self, fs: Any, remote: bool) -> None:
        super().__init__(fs)
        self.remote = remote

    def check_allowed(self, path: str) -> None:
        reference = self.fs.references.get(path) if self.remote else None
        if isinstance(reference, list | tuple):
            target = self.fs.fss.get(fsspec.core.split_protocol(reference[0] or self.fs.target)[0])
            if target is None or any(isinstance(layer, LocalFileSystem) for layer in _layers(target)):
                raise ValueError(
                    "these references are remote, but this one is a link to a local file or to another protocol; "
                    "download the references if you trust them"
                )

    def read(self, path: str, span: Span) -> bytes:
        self.check_allowed(path)
        return self._fetch(path, span)

    def _lock(self, path: str | None) -> AbstractContextManager[Any]:
        return _one_at_a_time() if path is None else super()._lock(path)  # its listing is built at the first use


def connect(url: str, options: Mapping[str, Any]) -> tuple[Connection, str]:
    """The file system of a URL, and the URL's path in it."""
    redact_logs()
    kind = fsspec.get_filesystem_class(re.split("://|::", url)[0])
    if kind.protocol == "ftp" and "::" not in url:
        # A server allows few logins at once, and a pattern may match hundreds of files.
        login = tokenize(kind._get_kwargs_from_urls(url), options, os.getpid())
        with _one_at_a_time():
            if (connection := _ftp_logins.get(login)) is None or connection.broken:
                connection = _ftp_logins[login] = Ftp(fsspec.core.url_to_fs(url, **options)[0])
        return connection, kind._strip_protocol(url)
    # Below an archive, a block cache is out of `BlockCached`'s reach, so it is left out.
    for cache in re.findall("::(blockcache|cached)::", url):
        url, options = url.replace(f"::{cache}::", "::"), {name: options[name] for name in options if name != cache}
    # Only asynchronous file systems get this option, since the others may pass it on to a library that refuses it.
    fresh = {"use_listings_cache": False} if kind.async_impl else {}
    with nullcontext() if kind.async_impl else _one_at_a_time():
        fs, path = fsspec.core.url_to_fs(url, **{**fresh, **options})
    return _adapted(fs), path


def _adapted(fs: Any) -> Connection:
    if isinstance(fs, CachingFileSystem):
        return Cached(fs) if isinstance(fs, WholeFileCacheFileSystem) else BlockCached(fs)
    if fs.protocol == "reference":
        return References(fs, _came_from_a_server(fs.storage_options))
    return Ftp(fs) if type(fs).protocol == "ftp" else Connection(fs)


def _came_from_a_server(options: Mapping[str, Any]) -> bool:
    """Whether the references that these options name are remote, unless the user said that the data is local."""
    local = (None, "file", "local", "memory")
    if options.get("remote_protocol") in ("file", "local"):
        return False
    while (options.get("target_options") or {}).get("target_protocol"):  # a chain ends where the bytes lie
        options = options["target_options"]
    chain = Chain.of(fo) if isinstance(fo := options.get("fo"), str) else Chain("", "", "")
    last = chain.container.rpartition("::")[2] or chain.link
    return (options.get("target_protocol") or fsspec.core.split_protocol(last)[0]) not in local


def _is_thread_safe(fs: Any) -> bool:
    """Of the remote file systems, only the asynchronous ones are built for requests that overlap."""
    return type(fs).async_impl or isinstance(fs, LocalFileSystem)


def _layers(fs: Any) -> Iterator[Any]:
    """A file system, and all those that it reads through."""
    own = object.__getattribute__(fs, "__dict__")  # a cache passes most look-ups on to its target
    if "sync_fs" not in own:  # that wrapper is asynchronous only in form
        yield fs
    below = [own.get("fs"), own.get("sync_fs"), getattr(own.get("of"), "fs", None), *own.get("fss", {}).values()]
    for layer in below:
        if isinstance(layer, fsspec.AbstractFileSystem):
            yield from _layers(layer)


@contextmanager
def _one_at_a_time() -> Iterator[None]:
    with _serial_lock, collection_paused():
        yield
