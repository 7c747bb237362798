"""One Zarr array, in a folder, a zip file or at a URL."""

import math
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np

from dask_sketchy.storage.buffers import borrowed
from dask_sketchy.storage.formats.catalog import check_chunk, count_chunks, unwritten_note
from dask_sketchy.storage.formats.codecs import Decoder
from dask_sketchy.storage.formats.location import Location, identity
from dask_sketchy.storage.formats.zarr_chunks import (
    ABSENT,
    ChunkFiles,
    GeneralDecoder,
    Layout,
    Metadata,
    encoding_of,
    parse,
    refuse_pickle,
)
from dask_sketchy.storage.grid import box_shape
from dask_sketchy.storage.source import Box, Reader, Source, native
from dask_sketchy.storage.task_warnings import warn_from_task
from dask_sketchy.text import printable

MOST_INDICES_COUNTED = 4096


class ZarrSource(Source):
    """The source carries the array's checked metadata, so a task reads nothing but chunks."""

    chunkwise = True
    in_matrix = False
    """Whether this is a vector of a sparse matrix. An unwritten chunk of any other vector gets no warning."""

    def __init__(self, location: Location, name: str, path: str, metadata: Metadata) -> None:
        refuse_pickle(printable(name), metadata)
        self.location, self.name, self.path = location, name, path
        self.metadata = {part: value for part, value in metadata.items() if part != "attributes"}
        array, self.layout = parse(self.metadata), Layout.of(metadata)
        self.shape, self.dtype, self.chunks = array.shape, native(array.dtype), self.layout.chunks
        check_chunk(name, self.layout.chunks, self.dtype)
        self.fill = np.zeros((), self.dtype)[()] if array.fill_value is None else array.fill_value
        self.encoding = encoding_of(self.layout.chunks, array.dtype, self.layout.codecs)
        self.concurrency = location.concurrency
        self.swapped = not self.encoding and not array.dtype.isnative
        # `notes` sets these from its listing, and tasks get them with this object. Until the chunks are counted,
        # a task warns of any unwritten chunk that it meets.
        self.counted, self.complete = location.listable, False

    @contextmanager
    def open(self) -> Iterator[Reader]:
        counted = self.counted  # The listing may end while this task reads.
        files = ChunkFiles(self.location, self.path, self.layout, complete=self.complete)
        in_turn = self.concurrency == 1
        general = GeneralDecoder(self.metadata, self.layout)
        decode = Decoder(self.encoding, reuse=in_turn) if self.encoding else general
        unwritten = threading.Event()

        def read(box: Box, out: np.ndarray | None) -> np.ndarray:
            data = files.fetch([part.start for part in box], buffer if in_turn else None)
            if data is not None:
                return decode(data, box_shape(box), out)
            unwritten.set()
            return np.broadcast_to(np.array(self.fill, self.dtype), box_shape(box))

        with borrowed() as buffer:
            yield read
        if unwritten.is_set() and not counted and (len(self.shape) > 1 or self.in_matrix):
            warn_from_task(
                f"Some chunks of {printable(self.name)} were never written, and read as the fill value "
                f"({self.fill}). Unless they were left out on purpose, the data is incomplete."
            )

    def identity(self) -> str | None:
        # Release 0.1.0 misread these arrays, so the checkpoints that it made of them must not be resumed.
        mended = ["swapped"] if self.swapped else []
        return identity(self.location.stamp(self.path), self.path, self.metadata, *mended)

    def notes(self) -> list[str]:
        self.counted = self.complete = False
        listed = files = written = 0
        shards: dict[str, list[int]] = {}
        for key in self.location.keys(self.path):  # There may be millions, so they are counted and not kept.
            listed += 1
            if inside := self._chunks_inside(key):
                files, written = files + 1, written + math.prod(inside)
                if self.layout.index and files <= MOST_INDICES_COUNTED:
                    shards[key] = inside
        if not listed:  # A listing that works has the metadata file, at least.
            return list(self.remarks)
        if len(shards) == files:
            with ThreadPoolExecutor(self.concurrency) as pool:
                written = sum(pool.map(self._chunks_written, shards, shards.values()))
        self.complete = files == count_chunks(self.shape, self.layout.file_shape)
        self.counted = not self.layout.index or len(shards) == files
        total = count_chunks(self.shape, self.layout.chunks)
        return [*unwritten_note(self.name, written, total, self.fill), *self.remarks]

    def _chunks_inside(self, key: str) -> list[int] | None:
        """How many of a file's chunks lie inside the array along each axis; None if none does."""
        if (file := self.layout.file_at(key)) is None:
            return None
        axes = zip(file, self.layout.file_shape, self.layout.chunks, self.shape, strict=True)
        counts = [-(-min(size, length - i * size) // chunk) for i, size, chunk, length in axes]
        return counts if min(counts) > 0 else None

    def _chunks_written(self, key: str, inside: list[int]) -> int:
        try:
            index = ChunkFiles(self.location, self.path, self.layout).read_index(key)
        except Exception:  # reading a chunk of this shard will say what is wrong
            return math.prod(inside)
        return 0 if index is None else int((index[tuple(map(slice, inside))][..., 0] != ABSENT).sum())
