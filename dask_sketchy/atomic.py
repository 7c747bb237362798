"""Files and folders that appear whole or not at all."""

import ctypes
import errno
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from dask_sketchy.text import printable


@dataclass(frozen=True)
class Output:
    """A file or folder to be written. With `overwrite` it may replace `kind`, as told by `recognise`, and no more."""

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
        self._check_free()
        self._workspace().rmdir()

    @contextmanager
    def writing(self) -> Iterator[Path]:
        """A path beside the output to write at. It takes the output's place if the block ends well."""
        self._check_free()
        workspace = self._workspace()
        draft = workspace / "draft"
        try:
            yield draft
            _flush(draft)
            self._check_free()
            if self.path.exists():
                _replace(draft, self.path)
            else:
                draft.rename(self.path)
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise OSError(
                error.errno,
                f"Cannot write {printable(self.where)}: {error.strerror}. Nothing there has changed; "
                "make room, or choose another path.",
            ) from None
        finally:
            shutil.rmtree(workspace, ignore_errors=True)

    def _check_free(self) -> None:
        if not self.path.exists():
            return
        shown = printable(self.where)
        if not self.recognise(self.path):
            raise FileExistsError(
                f"{shown} exists and is not {self.kind}, so it is never replaced; choose another path."
            )
        if not self.overwrite:
            raise FileExistsError(f"{shown} exists; choose another path, or pass overwrite=True (--overwrite).")

    def _workspace(self) -> Path:
        try:
            return Path(tempfile.mkdtemp(".partial", f".{self.path.name[:100]}.", self.path.parent))
        except OSError as error:
            raise type(error)(
                f"Cannot write {printable(self.where)}: {error.strerror} ({printable(self.path.parent)}). "
                "Choose a path in a folder that exists and that you can write to."
            ) from None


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
