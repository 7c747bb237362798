"""Named arrays and attributes as a Zarr v3 group, which Zarr and xarray can read without this package.

Zarr writes the metadata. The chunks are encoded and decoded here, which saves several copies of each, and makes an
absent chunk an error where Zarr would give fill values.
"""

import json
import warnings
from collections.abc import Container, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from dask_sketchy.results import lazy
from dask_sketchy.results.chunked import Chunked, write_chunks
from dask_sketchy.results.folders import Folder
from dask_sketchy.results.lazy import Shape
from dask_sketchy.results.saved import SavedArray
from dask_sketchy.storage.formats.codecs import Decoder
from dask_sketchy.storage.formats.location import Location
from dask_sketchy.storage.formats.zarr_chunks import (
    ChunkFiles,
    GeneralDecoder,
    Layout,
    encoding_of,
    parse,
    refuse_pickle,
)
from dask_sketchy.storage.grid import box_shape
from dask_sketchy.storage.source import Box, native

METADATA = "zarr.json"
_ZSTD_LEVEL = 1


def write(
    folder: Folder,
    arrays: Mapping[str, Chunked],
    attrs: dict[str, Any],
    progress: bool = False,
    other_keys: Container[str] = (),
) -> dict[str, bytes]:
    """Write the chunks, and return the metadata files that complete the group, with the root's last.

    The arrays in `other_keys` get chunk keys such as `0.0` in place of `c/0/0`.
    """
    files: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")  # xarray looks for it first
        group = zarr.create_group(store := MemoryStore(files), zarr_format=3, attributes=attrs)
        for name, array in arrays.items():
            group.create_array(
                name,
                shape=array.values.shape,
                dtype=_stored_dtype(array.values.dtype),
                chunks=array.chunks,
                fill_value=np.nan if array.nan_is_missing else None,
                compressors=[ZstdCodec(level=_ZSTD_LEVEL)] * array.compressed + [Crc32cCodec()],
                chunk_key_encoding={"name": "v2", "separator": "."} if name in other_keys else None,
                dimension_names=array.dims,
                attributes=array.attrs,
            )
        zarr.consolidate_metadata(store)
    metadata = {key: files[key].to_bytes() for key in (*(f"{name}/{METADATA}" for name in arrays), METADATA)}
    jobs = [
        (array, _ChunkWriter(folder, name, Layout.of(json.loads(metadata[f"{name}/{METADATA}"])), array.values.dtype))
        for name, array in arrays.items()
    ]
    write_chunks(jobs, folder.is_reachable, progress)
    return metadata


def _stored_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtypes.StringDType() if dtype.kind in "OSTU" else dtype.newbyteorder("<")


@dataclass(frozen=True)
class _ChunkWriter:
    folder: Folder
    name: str
    layout: Layout
    dtype: np.dtype

    def __call__(self, block: np.ndarray, position: Shape) -> None:
        is_text = self.dtype.kind in "OSTU"
        block = block.astype(str) if is_text else np.asarray(block, _stored_dtype(self.dtype))
        if block.shape != self.layout.chunks:
            block, part = np.zeros(self.layout.chunks, block.dtype), block
            block[tuple(map(slice, part.shape))] = part
        flat = block.ravel()
        data = numcodecs.VLenUTF8().encode(flat.astype(object)) if is_text else flat.view(np.uint8).data
        if any(codec["name"] == "zstd" for codec in self.layout.codecs):
            data = numcodecs.Zstd(_ZSTD_LEVEL).encode(data)
        checksum = google_crc32c.value(np.frombuffer(data, np.uint8)).to_bytes(4, "little")
        self.folder.write(f"{self.name}/{self.layout.key(position)}", data, checksum)


def opened(location: Location) -> "Group | None":
    """The group, or None if the folder holds none."""
    data = location.probe(METADATA)
    try:
        return Group(location, dict(json.loads(bytes(data or b""))["attributes"]))
    except (ValueError, KeyError, TypeError):
        return None


@dataclass(frozen=True)
class Group:
    location: Location
    attrs: dict[str, Any]

    def array(self, name: str) -> "Array":
        data = self.location.read(f"{name}/{METADATA}")
        try:
            metadata = json.loads(bytes(data or b""))
            refuse_pickle(name, metadata)
            parsed, layout = parse(metadata), Layout.of(metadata)
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"the metadata of {name} is lost or unreadable") from error
        dims = tuple(metadata.get("dimension_names") or ())
        dtype = np.dtype(object) if parsed.dtype.kind in "OT" else native(parsed.dtype)
        return Array(name, dims, parsed.shape, layout.chunks, dtype, dict(parsed.attrs), self.location, metadata)


@dataclass(frozen=True)
class Array(SavedArray):
    location: Location
    metadata: dict[str, Any]

    def __dask_tokenize__(self) -> tuple[str, str]:
        return self.location.name, self.name  # Dask cannot hash the open connection of a URL

    def read(self, box: Box) -> np.ndarray:
        chunks = [chunk for _, chunk in lazy.boxes(self.shape, self.chunks, box)]
        if chunks == [box]:
            return np.require(self._chunk(box), self.dtype, "W")
        values = np.empty(box_shape(box), self.dtype)

        def copy(chunk: Box) -> None:
            both = [slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(chunk, box, strict=True)]
            values[_relative(both, box)] = self._chunk(chunk)[_relative(both, chunk)]

        with ThreadPoolExecutor(min(4, self.location.concurrency + 1), "sketchy") as pool:
            list(pool.map(copy, chunks))
        return values

    def current_attrs(self) -> dict[str, Any] | None:
        group = opened(self.location)
        return group.attrs if group else None

    def _chunk(self, box: Box) -> np.ndarray:
        layout = Layout.of(self.metadata)
        if (data := ChunkFiles(self.location, self.name, layout).fetch([part.start for part in box], None)) is None:
            raise ValueError(f"chunks of {self.name} are lost")
        encoding = encoding_of(layout.chunks, self.dtype, layout.codecs)
        decode = Decoder(encoding, reuse=False) if encoding else GeneralDecoder(self.metadata, layout)
        try:
            return decode(data, box_shape(box), None)
        except MemoryError:
            raise
        except Exception as error:  # each codec has an exception of its own
            raise ValueError(f"a chunk of {self.name} is corrupt") from error


def _relative(part: list[slice], whole: Box) -> Box:
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, whole, strict=True))
