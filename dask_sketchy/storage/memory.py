"""Arrays that have no file to reopen: NumPy's, and Dask's."""

from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING

import numpy as np

from dask_sketchy.storage.source import Box, Reader, Source

if TYPE_CHECKING:
    import dask.array


class MemorySource(Source):
    """A NumPy array. Threads read views of it; a cluster is sent its chunks."""

    shortest_run = 0

    def __init__(self, array: np.ndarray, name: str = "the NumPy array") -> None:
        self.array, self.name = array, name
        self.shape, self.dtype = array.shape, array.dtype

    def open(self) -> AbstractContextManager[Reader]:
        return nullcontext(self._read)

    def _read(self, box: Box, out: np.ndarray | None) -> np.ndarray:
        return plain(self.array[box])


class DaskSource(Source):
    """A Dask array. In a sweep, its blocks are the tasks' dependencies."""

    chunkwise = True

    def __init__(self, array: "dask.array.Array", name: str = "the Dask array") -> None:
        if np.isnan(array.shape).any():
            raise ValueError(f"The shape of {name} is unknown: {array.shape}. Call compute_chunk_sizes() first.")
        if array.size and any(0 in lengths for lengths in array.chunks):
            array = array.rechunk(tuple(tuple(filter(None, lengths)) for lengths in array.chunks))
        self.array, self.name = array, name
        self.shape, self.dtype, self.chunks = array.shape, array.dtype, array.chunks

    def open(self) -> AbstractContextManager[Reader]:
        return nullcontext(self._read)

    def _read(self, box: Box, out: np.ndarray | None) -> np.ndarray:
        return plain(self.array[box].compute())


def plain(values: np.ndarray) -> np.ndarray:
    """An ordinary array, with NaN for masked entries."""
    if np.ma.is_masked(values):
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32)), np.nan)
    return np.asarray(values)
