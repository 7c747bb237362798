"""The store that conversion writes: a Zarr group that, for a dense array, has `data` and its coordinates."""

import asyncio
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from dask_sketchy.atomic import Output
from dask_sketchy.storage.grid import flat_chunks
from dask_sketchy.storage.source import Coordinate

MARK = "dask_sketchy_converted"
FORMAT_VERSION = 1
DATA = "data"

# About 64 × 64 tiles are fine enough to sample. Smaller ones cost more to open than to decode.
TILES_ALONG_A_SIDE = 64
SMALLEST_TILE_BYTES = 2**17
LARGEST_TILE_BYTES = 2**22
BLOCK_BYTES = 2**28
"""The most data that is held in memory at once before it is written."""


def output_at(path: str | os.PathLike[str], overwrite: bool) -> Output:
    return Output(path, "a store that convert wrote", _is_converted, overwrite)


@contextmanager
def finishing_writes() -> Iterator[None]:
    """After an error or Ctrl-C, wait for the chunks that Zarr is still writing in the background.

    Each of them makes its own folders, so it would bring back a draft that had just been removed.
    """

    async def wait_for_other_tasks() -> None:
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

    try:
        yield
    except BaseException:
        with suppress(ImportError):  # Zarr has no public way to its event loop, so a later version may move this
            from zarr.core.sync import sync

            sync(wait_for_other_tasks())
        raise


def tile_shape(
    shape: tuple[int, ...], row_axes: tuple[int, ...], itemsize: int, most_rows: int | None = None
) -> tuple[int, ...]:
    """Chunks that cut both sides of the matrix into about equally many blocks of adjacent lines."""
    sides = row_axes, tuple(axis for axis in range(len(shape)) if axis not in row_axes)
    lengths = [math.prod(shape[axis] for axis in axes) for axes in sides]
    size = math.prod(shape)
    entries = min(max(size // TILES_ALONG_A_SIDE**2, SMALLEST_TILE_BYTES // itemsize), LARGEST_TILE_BYTES // itemsize)
    short = int(lengths[1] < lengths[0])
    lines = [0, 0]
    lines[short] = min(lengths[short], max(8, round(lengths[short] * math.sqrt(entries / size))))
    lines[1 - short] = entries // lines[short]
    if most_rows is not None and lines[0] > most_rows:
        lines = [most_rows, entries // most_rows]
    tile: dict[int, Any] = {}
    for axes, count in zip(sides, lines, strict=True):
        tile |= zip(axes, flat_chunks(tuple(shape[axis] for axis in axes), count), strict=True)
    return tuple(_even(shape[axis], tile[axis]) for axis in range(len(shape)))


def create_root(path: Path, attributes: dict[str, Any]) -> zarr.Group:
    return zarr.create_group(path, zarr_format=3, attributes=attributes | {MARK: {"format_version": FORMAT_VERSION}})


def create_data(
    path: Path,
    shape: tuple[int, ...],
    tile: tuple[int, ...],
    dtype: np.dtype,
    dims: tuple[str, ...] | None,
    attributes: dict[str, Any],
) -> zarr.Array:
    create_root(path, {})
    return create_array(path, DATA, shape, tile, dtype, dims, attributes)


def write_coordinates(path: Path, data: zarr.Array, coordinates: Mapping[str, Coordinate]) -> None:
    """Write coordinates as xarray would: those that are not named after a dimension are listed in an attribute."""
    storable = {n: c for n, c in coordinates.items() if n != DATA and n.isidentifier() and not n.startswith("__")}
    for name, coordinate in storable.items():
        values = coordinate.values
        dtype = np.dtypes.StringDType() if values.dtype.kind in "OU" else values.dtype
        tile = flat_chunks(values.shape, LARGEST_TILE_BYTES // 8)
        create_array(path, name, values.shape, tile, dtype, coordinate.dims, coordinate.attrs)[...] = values.astype(
            dtype
        )
    if others := [name for name, coordinate in storable.items() if coordinate.dims != (name,)]:
        data.attrs["coordinates"] = " ".join(others)


def create_array(
    path: Path,
    name: str,
    shape: tuple[int, ...],
    tile: Any,
    dtype: np.dtype,
    dims: tuple[str, ...] | None,
    attributes: dict[str, Any],
) -> zarr.Array:
    return zarr.create_array(
        path,
        name=name,
        shape=shape,
        chunks=tile,
        dtype=dtype,
        fill_value=np.nan if dtype.kind == "f" else None,
        compressors=[ZstdCodec(level=1), Crc32cCodec()],
        dimension_names=dims,
        attributes=attributes,
        config={"write_empty_chunks": True},  # so that an absent chunk always means a lost one
    )


def _even(length: int, chunk: int) -> int:
    """Shorten a chunk as far as possible without needing more of them, since the last is stored at full size."""
    return -(-length // -(-length // chunk))


def _is_converted(path: Path) -> bool:
    try:
        return MARK in json.loads((path / "zarr.json").read_bytes())["attributes"]
    except (OSError, ValueError, LookupError, TypeError):
        return False
