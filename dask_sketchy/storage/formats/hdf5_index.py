"""Where the chunks of an HDF5 dataset lie, so that reads need not wait for h5py's lock."""

from functools import lru_cache
from typing import IO, Any

import h5py
import numpy as np

from dask_sketchy.storage.formats.location import Location
from dask_sketchy.storage.formats.raw import Runs

Index = dict[tuple[int, ...], Any]
"""HDF5's record of each stored chunk, by its corner."""

MOST_VERIFIED = 6


@lru_cache(8)
def chunk_index(location: Location, key: str, version: object) -> Index | None:
    """The index, listed once in a process; None if HDF5's list of the chunks is wrong.

    For a dataset that may grow along a later axis, HDF5 can list the right chunks under the wrong corners.
    """
    chunks: list[Any] = []
    with location.stream() as stream, h5py.File(stream, "r") as file:
        dataset = file[key]
        dataset.id.chunk_iter(chunks.append)
        index = {chunk.chunk_offset: chunk for chunk in chunks}
        corners = np.array(list(index), np.uint64).reshape(-1, dataset.ndim)
        if len(index) < len(chunks) or (corners >= dataset.shape).any() or (corners % dataset.chunks).any():
            return None
        if chunks and dataset.maxshape[1:] != dataset.shape[1:]:
            # Wrong corners can all be possible ones. The first and the last are often right even so.
            spread = np.linspace(min(1, len(chunks) - 1), len(chunks) - 1, MOST_VERIFIED).astype(int)
            if not all(_lies_as_listed(dataset, chunks[number], stream) for number in set(spread.tolist())):
                return None
    return index


@lru_cache(256)
def vector_runs(location: Location, key: str, version: object, length: int, chunk: int, itemsize: int) -> Runs | None:
    """A vector's unfiltered chunks, with neighbours in the file joined; None if any was never written."""
    index, starts = chunk_index(location, key, version) or {}, range(0, length, chunk)
    if len(index) != len(starts) or any((at,) not in index or index[at,].size != chunk * itemsize for at in starts):
        return None
    offsets = np.array([index[at,].byte_offset for at in starts], np.int64)
    first = np.flatnonzero(np.diff(offsets, prepend=offsets[:1]) != chunk * itemsize)
    return [*(first * chunk).tolist(), length], offsets[first].tolist()


def _lies_as_listed(dataset: h5py.Dataset, chunk: Any, stream: IO[bytes]) -> bool:
    """Looking one chunk up is always right, and leaves the stream at that chunk's end."""
    try:
        dataset.id.read_direct_chunk(chunk.chunk_offset)
    except (OSError, RuntimeError, ValueError):  # no chunk was written there
        return False
    return stream.tell() == chunk.byte_offset + chunk.size
