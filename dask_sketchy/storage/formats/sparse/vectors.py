"""Reading runs of a stored vector into new arrays, with as few copies as its layout allows."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache, partial

import numpy as np

from dask_sketchy.storage.formats.boxes import between, read_box
from dask_sketchy.storage.formats.location import LocalPath
from dask_sketchy.storage.formats.raw import Runs
from dask_sketchy.storage.source import Reader, Source
from dask_sketchy.storage.sparse import Slicer


@contextmanager
def slicer(vector: Source) -> Iterator[Slicer]:
    """Open a 1-D source for one thread."""
    # Plain bytes in a local file are read straight into the new array, which needs neither h5py nor its lock.
    local = isinstance(location := getattr(vector, "location", None), LocalPath) and vector.shape[0]
    if location and local and hasattr(vector, "plain_runs") and (runs := vector.plain_runs()):
        with io.FileIO(location.path) as file:
            yield partial(_from_file, file, vector.dtype, runs)
        return
    with vector.open() as read:
        in_turn = vector.chunkwise and vector.concurrency == 1
        yield _Chunks(vector, read).slice if in_turn else partial(_from_box, vector, read)


def _from_file(file: io.FileIO, dtype: np.dtype, runs: Runs, start: int, stop: int) -> np.ndarray:
    values, (edges, offsets) = np.empty(stop - start, dtype), runs
    for run in between(edges, slice(start, stop)) if start < stop else ():
        first, last = max(edges[run], start), min(edges[run + 1], stop)
        file.seek(offsets[run] + (first - edges[run]) * dtype.itemsize)
        left = values[first - start : last - start].view(np.uint8).data
        while len(left):
            if not (filled := file.readinto(left)):
                raise EOFError("the file ends before its values do")
            left = left[filled:]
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
