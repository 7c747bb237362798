"""Array objects that other processes cannot open, or whose files this process is still writing."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import psutil

from dask_sketchy.storage.formats.derived import Derived
from dask_sketchy.storage.memory import MemorySource
from dask_sketchy.storage.source import Box, Coordinate, Reader, Source, native


class HeldSource(MemorySource):
    """An array that only its own library can read. Like a NumPy array, it is read where it is."""

    def __init__(self, array: Any, name: str, chunks: Any) -> None:
        super().__init__(array, name)
        self.dtype, self.chunks = native(array.dtype), chunks

    def _read(self, box: Box, out: np.ndarray | None) -> np.ndarray:
        return np.asarray(self.array[box], self.dtype)


class Flushed(Derived):
    """An array in a file that this process is writing. What it has buffered is flushed before the file is read."""

    def __init__(self, stored: Source, flush: Callable[[], None]) -> None:
        super().__init__(stored)
        self.flush = flush

    def __reduce__(self) -> tuple[Any, ...]:
        self.flush()
        return _itself, (self.stored,)  # another process has nothing to flush

    def open(self) -> Any:
        self.flush()
        return self.stored.open()

    def derive(self, read: Reader, box: Box, out: np.ndarray | None) -> np.ndarray:
        return read(box, out)

    def coordinates(self) -> dict[str, Coordinate]:
        return self.stored.coordinates() | super().coordinates()

    def identity(self) -> str | None:
        self.flush()
        return self.stored.identity()

    def notes(self) -> list[str]:
        self.flush()
        return super().notes()


def _itself(source: Source) -> Source:
    return source


def open_modes(path: str) -> set[str]:
    """Each way in which this process has the file open. Only Linux tells reading ("r") from writing."""
    real = os.path.realpath(path)
    return {getattr(file, "mode", "r") for file in psutil.Process().open_files() if _is_at(file, real)}


def _is_at(file: Any, path: str) -> bool:
    """psutil also gives the path of a file that has since been replaced. Windows has no descriptors to compare."""
    try:
        return file.path == path and (file.fd < 0 or os.path.samestat(os.fstat(file.fd), os.stat(path)))  # noqa: PTH116
    except OSError:
        return False
