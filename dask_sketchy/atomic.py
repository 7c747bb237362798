"""Files and folders that appear whole or not at all."""

import ctypes
import errno
import glob
import os
import shutil
import socket
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO, BinaryIO

from dask_sketchy.text import printable

_LOCK = "lock"
_PARTIAL, _RESUMABLE = ".partial", ".resumable"


@dataclass(frozen=True)
class Output:
    """A local file or folder to be written.

    With `overwrite` it may replace an earlier output, and nothing else. `recognise` tells whether a path holds one,
    and `kind` is what messages call it.
    """

    where: str | os.PathLike[str]
    kind: str
    recognise: Callable[[Path], bool]
    overwrite: bool = False

    @property
    def path(self) -> Path:
        if "://" in str(self.where):
            raise ValueError("The output must be a local path, not a URL; write it locally, then upload it.")
        return Path(self.where).expanduser().resolve()

    def check(self) -> None:
        """Raise now what writing would raise later."""
        with self.workspace():
            pass

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A path beside the output to write at. It takes the output's place if the block ends well."""
        with self.workspace() as workspace:
            yield workspace / "draft"
            self.publish(workspace / "draft")

    @contextmanager
    def workspace(self, resume: str | None = None, keep: Callable[[], bool] = bool) -> Iterator[Path]:
        """A hidden folder beside the output, which is removed at the end unless `keep` then returns true.

        With `resume`, which must be fit for a file name, a later call finds the folder that an earlier one left.
        """
        self._check_free()
        self._clear_abandoned(_PARTIAL)
        folder = self._make_workspace(resume)
        with (folder / _LOCK).open("ab", buffering=0) as lock:
            if (locked := _try_lock(lock)) is False and resume:
                raise FileExistsError(f"Another run is writing {printable(self.where)}; wait for it, or stop it.")
            try:
                lock.truncate(0)
                lock.write(self._signature if locked else b"")
                yield folder
            except OSError as error:
                if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
                raise OSError(
                    error.errno,
                    f"Cannot write {printable(self.where)}: {error.strerror}. Nothing there has changed; "
                    "make room, or choose another path.",
                ) from None
            finally:
                if not keep():
                    _remove(folder, lock)

    def publish(self, draft: Path) -> None:
        """Put a finished file or folder from the workspace in the output's place."""
        _flush(draft)
        self._check_free()
        if self.path.exists():
            _replace(draft, self.path)
        else:
            draft.rename(self.path)
        self._clear_abandoned(_RESUMABLE)

    def _check_free(self) -> None:
        if self.path.exists():
            check_replaceable(printable(self.where), self.kind, self.recognise(self.path), self.overwrite)

    @property
    def _prefix(self) -> str:
        return f".{self.path.name[:100]}."

    @property
    def _signature(self) -> bytes:
        """It names the machine, because some network file systems do not share their locks among machines."""
        return os.fsencode(f"{socket.gethostname()}\n{self.path.name}\n")

    def _make_workspace(self, resume: str | None) -> Path:
        try:
            if resume is None:
                return Path(tempfile.mkdtemp(_PARTIAL, self._prefix, self.path.parent))
            folder = self.path.with_name(self._prefix + resume + _RESUMABLE)
            folder.mkdir(0o700, exist_ok=True)
        except OSError as error:
            raise type(error)(
                f"Cannot write {printable(self.where)}: {error.strerror} ({printable(self.path.parent)}). "
                "Choose a path in a folder that exists and that you can write to."
            ) from None
        return folder

    def _clear_abandoned(self, suffix: str) -> None:
        """Remove this output's workspaces that a process on this machine made and no longer holds."""
        for folder in self.path.parent.glob(f"{glob.escape(self._prefix)}*{suffix}"):
            with suppress(OSError), (folder / _LOCK).open("rb+", buffering=0) as lock:
                # A run that was killed in the middle of `_replace` has the only copy of the earlier output.
                if lock.read() == self._signature and _try_lock(lock) and not (folder / "earlier").exists():
                    _remove(folder, lock)


def check_replaceable(shown: str, kind: str, recognised: bool, overwrite: bool) -> None:
    """Raise an error unless the existing thing that messages call `shown` may be replaced."""
    if not recognised:
        raise FileExistsError(f"{shown} exists and is not {kind}, so it is never replaced; choose another path.")
    if not overwrite:
        raise FileExistsError(f"{shown} exists; choose another path, or pass overwrite=True (--overwrite).")


def _try_lock(file: IO[bytes]) -> bool | None:
    """Take a lock that ends with this process. Returns False if another holds it, and None where there are no locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if isinstance(error, BlockingIOError) else None
    return True


def _remove(workspace: Path, lock: IO[bytes]) -> None:
    """The workspace is renamed first, so that a task that is still running can add nothing to it."""
    with suppress(OSError):
        workspace = workspace.rename(workspace.with_suffix(f".gone{_PARTIAL}"))
    lock.close()  # an open file cannot be removed on Windows or NFS
    shutil.rmtree(workspace, ignore_errors=True)


@contextmanager
def whole_file(path: Path) -> Iterator[BinaryIO]:
    """A stream whose contents take the place of `path` if the block ends well."""
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _flush(draft: Path) -> None:
    """Put the files on the disk before the rename, so that a crash cannot leave them empty."""
    for file in draft.rglob("*") if draft.is_dir() else [draft]:
        if file.is_file():
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())


def _replace(draft: Path, path: Path) -> None:
    if sys.platform == "linux" and (renameat2 := getattr(ctypes.CDLL(None), "renameat2", None)):
        here, exchange = -100, 2  # AT_FDCWD, RENAME_EXCHANGE: one step, with no moment between the two
        if renameat2(here, os.fsencode(draft), here, os.fsencode(path), exchange) == 0:
            return
    earlier = path.rename(draft.with_name("earlier"))
    try:
        draft.rename(path)
    except BaseException:
        earlier.rename(path)
        raise
