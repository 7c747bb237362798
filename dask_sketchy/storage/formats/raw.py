"""Arrays that lie uncompressed in a file: .npy, ENVI, netCDF 3, contiguous HDF5 and memory maps."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage.formats.location import Location, identity
from dask_sketchy.storage.grid import box_shape
from dask_sketchy.storage.source import Box, Reader, Source, native
from dask_sketchy.text import printable

REQUEST_BYTES = 2**22

Runs = tuple[list[int], list[int]]
"""Where a vector lies, in runs of adjacent bytes: the runs' edges, in entries, and each run's byte offset."""


class RawSource(Source):
    """An array whose entry `i` lies at byte `offset + i · strides`. A read maps only the bytes that it needs."""

    def __init__(
        self,
        location: Location,
        name: str,
        shape: tuple[int, ...],
        stored: np.dtype,
        offset: int,
        strides: tuple[int, ...] | None = None,
    ) -> None:
        self.location, self.name, self.shape = location, name, shape
        self.stored, self.dtype = stored, native(stored)
        self.offset, self.strides = offset, strides or dense_strides(shape, stored, range(len(shape)))
        if 0 not in shape:
            self._check_size()
            if location.concurrency > 1:
                self.chunks, self.chunkwise, self.concurrency = self._spans(), True, location.concurrency

    def open(self) -> AbstractContextManager[Reader]:
        return nullcontext(self._read)

    def identity(self) -> str | None:
        return identity(self.location.stamp(), self.shape, self.stored.str, self.offset, self.strides)

    def plain_runs(self) -> Runs | None:
        """Where a vector lies in its file, if it is stored just as NumPy holds it."""
        plain = self.stored.isnative and self.strides == (self.stored.itemsize,)
        return ([0, self.shape[0]], [self.offset]) if plain else None

    def _read(self, box: Box, out: np.ndarray | None) -> np.ndarray:
        start = self._byte([part.start for part in box])
        stop = self._byte([part.stop - 1 for part in box]) + self.stored.itemsize
        values = np.ndarray(box_shape(box), self.stored, self.location.view(start, stop), 0, self.strides)
        return np.require(values, self.dtype, "A")

    def _byte(self, index: Sequence[int]) -> int:
        return self.offset + sum(i * stride for i, stride in zip(index, self.strides, strict=True))

    def _check_size(self) -> None:
        needed = self._byte([n - 1 for n in self.shape]) + self.stored.itemsize
        if min(self.shape, default=0) < 0 or needed > self.location.size():
            raise DataError(
                f"{printable(self.name)} claims shape {self.shape}, which takes {needed:,} bytes, but the file "
                f"has {self.location.size():,}. It is truncated or its header is wrong; restore it."
            )

    def _spans(self) -> tuple[int, ...]:
        """Chunks of adjacent bytes, so that each takes one request."""
        pairs = zip(self.shape, self.strides, strict=True)
        return tuple(max(1, min(length, REQUEST_BYTES // max(1, stride))) for length, stride in pairs)


def dense_strides(shape: tuple[int, ...], dtype: np.dtype, order: Sequence[int]) -> tuple[int, ...]:
    """Strides of an array with no gaps, whose axes lie in `order`, the slowest first."""
    strides, step = [0] * len(shape), dtype.itemsize
    for axis in reversed(order):
        strides[axis], step = step, step * shape[axis]
    return tuple(strides)
