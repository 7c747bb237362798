"""Reading runs of a stored vector into new arrays, with as few copies as its layout allows."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
from typing import Any

import numpy as np

from dask_sketchy.storage.formats.boxes import read_box
from dask_sketchy.storage.formats.location import LocalPath
from dask_sketchy.storage.formats.raw import RawSource
from dask_sketchy.storage.source import Reader, Source
from dask_sketchy.storage.sparse import Slicer


@contextmanager
def slicer(vector: Source) -> Iterator[Slicer]:
    """Open a 1-D source for one thread."""
    if plain := _plain_bytes(vector):
        path, length, offsets = plain
        with io.FileIO(path) as file:
            yield partial(_from_file, file, vector.dtype, length, offsets)
        return
    with vector.open() as read:
        in_turn = vector.chunkwise and vector.concurrency == 1
        yield _Chunks(vector, read).slice if in_turn else partial(_from_box, vector, read)


def _plain_bytes(vector: Source) -> tuple[str, int, Any] | None:
    """For values that lie in a local file just as NumPy holds them: the path, a chunk's length, and each one's offset.

    They are read straight into the new array, which needs neither h5py nor its lock.
    """
    if not isinstance(location := getattr(vector, "location", None), LocalPath) or not vector.shape[0]:
        return None
    if isinstance(vector, RawSource):
        return (location.path, vector.shape[0], [vector.offset]) if vector.stored.isnative else None
    found = vector.plain_chunks() if hasattr(vector, "plain_chunks") else None
    return found and (location.path, *found)


def _from_file(file: io.FileIO, dtype: np.dtype, length: int, offsets: Any, start: int, stop: int) -> np.ndarray:
    values = np.empty(stop - start, dtype)
    left, at = values.view(np.uint8).data, start
    while len(left):
        number, inside = divmod(at, length)
        count = min(length - inside, stop - at)
        file.seek(offsets[number] + inside * dtype.itemsize)
        part, left, at = left[: count * dtype.itemsize], left[count * dtype.itemsize :], at + count
        while len(part):
            if not (filled := file.readinto(part)):
                raise EOFError("the file ends before its values do")
            part = part[filled:]
    return values


def _from_box(vector: Source, read: Reader, start: int, stop: int) -> np.ndarray:
    values = np.empty(stop - start, vector.dtype)
    if start < stop and (found := read_box(vector, read, (slice(start, stop),), values)) is not values:
        values[:] = found
    return values


class _Chunks:
    """Chunks do not line up with stripes, so the one that a stripe ends in is kept for the next."""

    def __init__(self, vector: Source, read: Reader) -> None:
        self.vector, self.read, self.length = vector, read, int(np.max(vector.chunks or 1))
        self.shared = lru_cache(1)(lambda first, last: np.array(read((slice(first, last),), None)))

    def slice(self, start: int, stop: int) -> np.ndarray:
        values = np.empty(stop - start, self.vector.dtype)
        for first in range(start - start % self.length, stop, self.length) if start < stop else ():
            last = min(first + self.length, self.vector.shape[0])
            part = values[max(first - start, 0) : last - start]
            if first < start or last > stop:
                part[:] = self.shared(first, last)[max(start - first, 0) : stop - first]
            elif (found := self.read((slice(first, last),), part)) is not part:
                part[:] = found
        return values
