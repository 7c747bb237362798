"""Named arrays and attributes as a Zarr v3 group, which Zarr and xarray can read without this package."""

import json
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec

from dask_sketchy.results.dataset import Chunker
from dask_sketchy.storage.source import Coordinate

_LITTER = {".DS_Store", "Thumbs.db"}  # what a file browser leaves in any folder that it shows


def write(path: Path, arrays: dict[str, Coordinate], attrs: dict[str, Any], chunks: Chunker) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray looks for it first
        group = zarr.create_group(path, zarr_format=3, attributes=attrs)
        for name, array in arrays.items():
            values = array.values
            if values.dtype.kind in "OSU":
                values = values.astype(str).astype(np.dtypes.StringDType())
            stored = group.create_array(
                name,
                shape=values.shape,
                dtype=values.dtype,
                chunks=chunks(values.shape),
                compressors=[ZstdCodec(level=1), Crc32cCodec()],
                dimension_names=array.dims,
                attributes=array.attrs,
                config={"write_empty_chunks": True},  # so that a chunk that is absent is known to be lost
            )
            stored[...] = values
        zarr.consolidate_metadata(path)


@contextmanager
def opened(folder: Path) -> Iterator["_Group | None"]:
    """The group, or None if the folder holds none."""
    try:
        attrs = dict(json.loads((folder / "zarr.json").read_bytes())["attributes"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        attrs = None
    yield None if attrs is None else _Group(folder, attrs)


class _Group:
    def __init__(self, folder: Path, attrs: dict[str, Any]) -> None:
        self.folder, self.attrs = folder, attrs
        self._arrays: dict[str, zarr.Array] = {}

    def members(self) -> set[str]:
        return {entry.name for entry in self.folder.iterdir()} - {"zarr.json", *_LITTER}

    def axes(self, name: str) -> tuple[tuple[str, ...], tuple[int, ...]]:
        array = self._array(name)
        return tuple(getattr(array.metadata, "dimension_names", None) or ()), array.shape

    def read(self, name: str) -> Coordinate:
        array = self._array(name)
        if array.size and array.nchunks_initialized < array.nchunks:
            raise ValueError(f"chunks of {name} are lost")
        try:
            values = np.asarray(array[...])
        except (MemoryError, PermissionError):
            raise
        except Exception as error:  # each codec has an exception of its own
            raise ValueError(f"a chunk of {name} is corrupt") from error
        values = np.array(values.tolist(), str) if values.dtype.kind in "OT" else values
        return Coordinate(self.axes(name)[0], values, dict(array.attrs))

    def _array(self, name: str) -> zarr.Array:
        if name not in self._arrays:
            try:
                self._arrays[name] = zarr.open_array(self.folder, path=name, mode="r", zarr_format=3)
            except (FileNotFoundError, KeyError, TypeError, ValueError) as error:
                raise ValueError(f"the metadata of {name} is lost or unreadable") from error
        return self._arrays[name]
