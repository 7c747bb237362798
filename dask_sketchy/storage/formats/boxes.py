"""Reading any box of a source, wherever its chunks lie."""

import itertools
import uuid
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from dask_sketchy.storage.grid import box_shape, flat_chunks
from dask_sketchy.storage.source import Box, Reader, Source

LAZY_ENTRIES = 2**21  # in a block of a Dask array


def read_all(source: Source) -> np.ndarray:
    with source.open() as read:
        return read_box(source, read, tuple(slice(0, length) for length in source.shape))


def as_dask(source: Source) -> Any:
    """The source as a Dask array, whose tasks each open it for themselves."""
    import dask.array as da

    lengths = flat_chunks(source.shape, LAZY_ENTRIES)
    chunks, meta = da.core.normalize_chunks(lengths, source.shape), np.empty((0,) * len(lengths), source.dtype)
    return da.map_blocks(partial(_read_block, source), chunks=chunks, meta=meta, name=f"read-{uuid.uuid4().hex}")


def _read_block(source: Source, block_info: Any = None) -> np.ndarray:
    with source.open() as read:
        return np.array(read_box(source, read, tuple(slice(*span) for span in block_info[None]["array-location"])))


def read_box(source: Source, read: Reader, box: Box, out: np.ndarray | None = None) -> np.ndarray:
    """A box's values, like a `Reader`'s, from the whole chunks that it touches."""
    if source.chunks is None or not source.chunkwise:
        return read(box, out)
    chunks = list(itertools.product(*map(_touched, source.chunks, source.shape, box)))
    if chunks == [box]:
        return read(box, out)
    values = np.empty(box_shape(box), source.dtype) if out is None else out

    def copy(chunk: Box) -> None:
        shared = overlap(box, chunk)
        values[relative(shared, box)] = read(chunk, None)[relative(shared, chunk)]

    if source.concurrency == 1:
        for chunk in chunks:
            copy(chunk)
    else:
        with ThreadPoolExecutor(source.concurrency) as pool:
            list(pool.map(copy, chunks))
    return values


def overlap(first: Box, second: Box) -> Box:
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))


def relative(box: Box, to: Box) -> Box:
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(box, to, strict=True))


def between(edges: Sequence[int], part: slice) -> range:
    """Which of the intervals between increasing edges a slice touches."""
    return range(bisect_right(edges, part.start) - 1, bisect_left(edges, part.stop))


def _touched(chunks: int | tuple[int, ...], length: int, part: slice) -> list[slice]:
    if isinstance(chunks, tuple):
        edges = [0, *itertools.accumulate(chunks)]
        return [slice(edges[i], edges[i + 1]) for i in between(edges, part)]
    return [slice(i, min(i + chunks, length)) for i in range(part.start // chunks * chunks, part.stop, chunks)]
