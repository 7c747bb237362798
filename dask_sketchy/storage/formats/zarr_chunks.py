"""Finding and decoding a Zarr array's chunks.

Common encodings go to `codecs.Decoder`, which costs tens of microseconds a chunk. zarr-python, which costs
about a millisecond, decodes all others.
"""

import threading
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import zarr
from zarr.buffer import default_buffer_prototype
from zarr.storage import MemoryStore, StorePath

from dask_sketchy.errors import DataError
from dask_sketchy.storage.formats.codecs import Decoder, Encoding, check_blosc
from dask_sketchy.storage.formats.location import WHOLE, Location, Span, join
from dask_sketchy.storage.source import native
from dask_sketchy.text import printable

Metadata = dict[str, Any]
"""The content of a zarr.json or .zarray file."""

ABSENT = 2**64 - 1
"""A shard's offset for a chunk that it does not hold."""


@dataclass(frozen=True)
class Layout:
    """Which file holds a chunk and, if that is a shard, where its index is."""

    prefix: str
    separator: str
    file_shape: tuple[int, ...]
    chunks: tuple[int, ...]
    codecs: list[dict[str, Any]]
    """Of one chunk, in encoding order, spelled as in version 3."""
    index: Encoding | None = None
    index_span: Span = WHOLE

    @classmethod
    def of(cls, metadata: Metadata) -> "Layout":
        if metadata["zarr_format"] == 2:
            chunks = tuple(metadata["chunks"])
            return cls("", metadata.get("dimension_separator") or ".", chunks, chunks, _v2_codecs(metadata))
        grid, keys = _named(metadata["chunk_grid"]), _named(metadata["chunk_key_encoding"])
        if grid["name"] != "regular":
            raise ValueError(f"its chunk grid is {grid['name']!r}, and only regular ones are read")
        shape, codecs = tuple(grid["configuration"]["chunk_shape"]), list(map(_named, metadata["codecs"]))
        if min(shape, default=1) < 1:
            raise ValueError(f"it claims chunks of {shape}")
        prefix, separator = {"default": ("c", "/"), "v2": ("", ".")}[keys["name"]]
        files = (prefix, keys["configuration"].get("separator", separator), shape)
        if [codec["name"] for codec in codecs] == ["sharding_indexed"]:
            sharding = codecs[0]["configuration"]
            chunks = tuple(sharding["chunk_shape"])
            counts = tuple(length // chunk for length, chunk in zip(shape, chunks, strict=True))
            index = encoding_of((*counts, 2), np.dtype(np.uint64), list(map(_named, sharding["index_codecs"])))
            if index and not index.compressor:
                size = index.nbytes + 4 * bool(index.checksum)
                span = (0, size) if sharding.get("index_location") == "start" else (-size, None)
                return cls(*files, chunks, list(map(_named, sharding["codecs"])), index, span)
        return cls(*files, shape, codecs)

    def key(self, file: tuple[int, ...]) -> str:
        return self.separator.join(map(str, (self.prefix, *file) if self.prefix else file or (0,)))

    def file_at(self, key: str) -> tuple[int, ...] | None:
        """The inverse of `key`; None for a file that holds no chunk."""
        numbers = key.split(self.separator)[bool(self.prefix) :]
        if len(numbers) == len(self.chunks) and all(number.isdecimal() for number in numbers):
            file = tuple(map(int, numbers))
            return file if self.key(file) == key else None
        return None


class ChunkFiles:
    """The encoded chunks of the array at `path`. Several threads may fetch at once.

    With `complete`, every file was listed, so one that is now said to be absent is a failure.
    """

    def __init__(self, location: Location, path: str, layout: Layout, *, complete: bool = False) -> None:
        self.location, self.path, self.layout, self.complete = location, path, layout, complete
        self._indices = lru_cache(max(4, 2**26 // layout.index.nbytes if layout.index else 0))(self.read_index)
        self._locks: dict[str, threading.Lock] = defaultdict(threading.Lock)

    def fetch(self, corner: list[int], buffer: Any) -> Any | None:
        """The chunk that starts at `corner`; None if it was never written."""
        layout = self.layout
        key = layout.key(tuple(start // length for start, length in zip(corner, layout.file_shape, strict=True)))
        if layout.index is None:
            return self._read(key, WHOLE, buffer)
        with self._locks[key]:
            index = self._indices(key)
        if index is None:
            return None
        triples = zip(corner, layout.file_shape, layout.chunks, strict=True)
        start, length = index[tuple(start % shard // chunk for start, shard, chunk in triples)].tolist()
        if start == length == ABSENT:
            return None
        data = self._read(key, (start, start + length), buffer)
        if data is None or len(data) != length:
            raise ValueError("its shard ends before the chunk does")
        return data

    def read_index(self, key: str) -> np.ndarray | None:
        """A shard's offset and length for each of its chunks."""
        data, index = self._read(key, self.layout.index_span, None), self.layout.index
        if data is None or index is None:
            return None
        if len(data) < index.nbytes:
            raise ValueError("its shard is too short to hold an index")
        return Decoder(index, reuse=False)(data, index.shape, None)

    def _read(self, key: str, span: Span, buffer: Any) -> Any | None:
        data = self.location.read(join(self.path, key), span, buffer)
        if data is None and self.complete:
            raise DataError(
                f"{printable(join(self.location.name, self.path, key))} was there when the run began, but is now "
                "said to be absent. Check that the store can be reached and is not being changed, and run again."
            )
        return data


class GeneralDecoder:
    """zarr-python's decoding of one chunk, which it is shown as an array of that chunk alone."""

    def __init__(self, metadata: Metadata, layout: Layout) -> None:
        self.layout, self.key = layout, layout.key((0,) * len(layout.chunks))
        self.metadata = {**metadata, "shape": layout.chunks}
        if layout.index:
            grid = {"name": "regular", "configuration": {"chunk_shape": layout.chunks}}
            self.metadata |= {"chunk_grid": grid, "codecs": layout.codecs}

    def __call__(self, data: Any, shape: tuple[int, ...], out: np.ndarray | None) -> np.ndarray:
        if self.layout.codecs[-1]["name"].endswith("blosc"):
            check_blosc(data)
        files = {self.key: default_buffer_prototype().buffer.from_bytes(bytes(data))}
        values = np.asarray(parse(self.metadata, files)[tuple(map(slice, shape))])
        return values.astype(native(values.dtype), copy=False)


def parse(metadata: Metadata, files: dict[str, Any] | None = None) -> zarr.Array:
    return zarr.Array.from_dict(StorePath(MemoryStore(files or {}, read_only=True)), dict(metadata))


def refuse_pickle(name: str, metadata: Metadata) -> None:
    """numcodecs has a codec that unpickles, and any array may ask for it."""
    if "pickle" in repr([metadata.get(part) for part in ("compressor", "filters", "codecs")]).lower():
        raise DataError(
            f"{name} is encoded with pickle, which could run any code and is never loaded; write it as plain numbers."
        )


def encoding_of(shape: tuple[int, ...], dtype: np.dtype, codecs: list[dict[str, Any]]) -> Encoding | None:
    """The encoding that `Decoder` would undo for these codecs, if it can."""
    order, rest = list(range(len(shape))), list(codecs)
    while rest and rest[0]["name"] == "transpose":
        order = [order[axis] for axis in rest.pop(0)["configuration"]["order"]]
    if not rest or rest[0]["name"] != "bytes" or dtype.kind not in "biufc":
        return None
    endian = rest.pop(0)["configuration"].get("endian")
    stored = dtype.newbyteorder("<" if endian == "little" else ">") if endian else dtype
    return Encoding.of(shape, stored, order, [_step(codec, stored) for codec in rest])


def _step(codec: dict[str, Any], stored: np.dtype) -> str:
    name = codec["name"].removeprefix("numcodecs.")
    if name == "shuffle" and codec["configuration"].get("elementsize", 4) != stored.itemsize:
        return "shuffle of another width"
    # numcodecs may put this checksum first, where Zarr's own codec puts it last.
    return codec["name"] if name == "crc32c" else name


def _v2_codecs(metadata: Metadata) -> list[dict[str, Any]]:
    axes = list(range(len(metadata["chunks"])))
    codecs = [{"name": "transpose", "configuration": {"order": axes[::-1]}}] if metadata["order"] == "F" else []
    given = [codec for codec in (*(metadata.get("filters") or ()), metadata.get("compressor")) if codec]
    return [*codecs, _named("bytes"), *({"name": f"numcodecs.{c['id']}", "configuration": c} for c in given)]


def _named(extension: str | dict[str, Any]) -> dict[str, Any]:
    """A codec, grid or key encoding in its longest spelling."""
    return {"configuration": {}, **({"name": extension} if isinstance(extension, str) else extension)}
