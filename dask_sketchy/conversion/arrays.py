"""Converting any array that `open_matrix` reads."""

import itertools
import math
from pathlib import Path

import zarr
from tqdm import tqdm

from dask_sketchy.conversion.store import BLOCK_BYTES, create_data, tile_shape, write_coordinates
from dask_sketchy.errors import warn
from dask_sketchy.storage.formats.boxes import read_box
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.reading import read_checked
from dask_sketchy.storage.source import Box, Source

SMALLEST_BLOCK_BYTES = 2**25


def write_matrix(matrix: Matrix, path: Path, *, progress: bool) -> zarr.Array:
    """Copy the decoded values, with their shape and labels, in tiles cut for the matrix's rows."""
    source = matrix.source
    for note in source.notes():
        warn(note)
    tile = tile_shape(source.shape, matrix.rows.axes, source.dtype.itemsize)
    units = {"units": source.units} if source.units else {}
    data = create_data(path, source.shape, tile, source.dtype, source.dims, units)
    bar = tqdm(total=matrix.nbytes, desc="convert", unit="B", unit_scale=True, leave=False, disable=not progress)
    with bar, source.open() as read:
        for box in _boxes(source.shape, _block_shape(source, tile)):
            data[box] = values = read_box(source, lambda part, out: read_checked(matrix, read, part, out), box)
            bar.update(values.nbytes)
    write_coordinates(path, data, source.coordinates())
    return data


def _block_shape(source: Source, tile: tuple[int, ...]) -> list[int]:
    """How much to copy at a time: whole tiles, so that each is written once, covering a source chunk if it fits."""
    chunks = [max(chunk) if isinstance(chunk, tuple) else chunk for chunk in source.chunks or tile]
    counts = [-(-min(chunk, n) // length) for chunk, n, length in zip(chunks, source.shape, tile, strict=True)]
    tile_bytes = math.prod(tile) * source.dtype.itemsize
    while math.prod(counts) * tile_bytes > BLOCK_BYTES:
        counts[counts.index(max(counts))] = -(-max(counts) // 2)
    for axis in reversed(range(len(tile))):
        spare = max(1, SMALLEST_BLOCK_BYTES // (math.prod(counts) * tile_bytes))
        counts[axis] = min(counts[axis] * spare, -(-source.shape[axis] // tile[axis]))
    return [count * length for count, length in zip(counts, tile, strict=True)]


def _boxes(shape: tuple[int, ...], block: list[int]) -> "itertools.product[Box]":
    pairs = zip(shape, block, strict=True)
    return itertools.product(*([slice(i, min(i + step, n)) for i in range(0, n, step)] for n, step in pairs))
