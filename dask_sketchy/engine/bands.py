"""Arrays along the long side of a matrix, which tasks make a band at a time.

The bands either come back to the client, which joins them, or stay in a scratch place that the workers share. In
that case the client gets a Dask array over them, and never holds anything of their length.
"""

import uuid
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from dask_sketchy.engine.patches import Patch
from dask_sketchy.engine.pieces import place
from dask_sketchy.linalg.dense import multiply_in_place, spans
from dask_sketchy.linalg.threads import for_each
from dask_sketchy.storage.grid import Band, Side, flat_chunks

ROUNDS = 16
SMALL_ROUND = 2**25  # bytes

Kept = dict[Band, np.ndarray]
"""What a sweep's state keeps of one array, for each band: its rows, or none of them if they are stored."""


class Scratch(Protocol):
    """A place for named bytes. A write is atomic, so a task may run twice."""

    def write(self, name: str, data: Any) -> None: ...

    def read(self, name: str, start: int, stop: int) -> Any: ...


@dataclass(frozen=True)
class Bands:
    """Where the bands of `side` go. A checkpoint reuses a sweep's work only if its scratch place is the same."""

    side: Side = field(compare=False)
    scratch: Scratch | None
    chunk_entries: int = field(compare=False)
    """The size of a chunk of a Dask array that is joined from them."""

    def put(self, name: str, adjacent: Kept) -> Kept:
        """Take some adjacent bands of the array `name`, in order, as one. Returns what the state must keep of them."""
        if self.scratch is None:
            return adjacent
        bands, parts = list(adjacent), list(adjacent.values())
        band, values = range(bands[0][0], bands[-1][-1] + 1), np.concatenate(parts) if parts[1:] else parts[0]
        if len(self.side.axes) > 1:  # in the matrix's order, any run of lines is one run of bytes
            values = values[np.argsort(self.side.indices(band))]
        self.scratch.write(f"{name}-{band[0]}", np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
        return {band: np.empty((0, values.shape[1]), values.dtype)}

    def rounds(self, patches: list[Patch], size: int) -> list[list[Patch]]:
        """The patches for arrays of `size` bytes, as one sweep or several.

        Bands that come back are held twice until they are put in place, so they come a part at a time.
        """
        count = 1 if self.scratch else rounds_for(size, len(patches))
        return [patches[len(patches) * n // count : len(patches) * (n + 1) // count] for n in range(count)]


def rounds_for(size: int, patches: int) -> int:
    return max(1, min(ROUNDS, patches // 2, size // SMALL_ROUND))


class LongArray:
    """The client's side of one array: it takes what each sweep has kept, and gives the whole."""

    def __init__(self, bands: Bands, name: str) -> None:
        self._bands, self._name = bands, name
        self._taken: list[Band] = []
        self._whole: np.ndarray | None = None

    def take(self, kept: Kept) -> None:
        side, some = self._bands.side, next(iter(kept.values()))
        if self._whole is None:
            self._whole = np.empty((0 if self._bands.scratch else side.length, some.shape[1]), some.dtype)
        self._taken += kept
        if not self._bands.scratch:
            whole, entries = self._whole, len(kept) * some.size
            for_each(lambda band: place(whole, side.indices(band), kept.pop(band)), list(kept), entries)

    def whole(self, T: np.ndarray | None = None) -> Any:
        """The array, times T if that is given."""
        assert self._whole is not None
        bands, whole = self._bands, self._whole
        T = None if T is None else T.astype(whole.dtype)
        if bands.scratch:
            order = sorted(self._taken, key=lambda band: band[0])
            stored = _Stored(bands.side, bands.scratch, self._name, order, whole.shape[1], whole.dtype, T)
            return stored.lazy(bands.chunk_entries)
        if T is not None:
            for_each(lambda rows: multiply_in_place(whole[rows], T), spans(*whole.shape), whole.size)
        return whole


@dataclass(frozen=True)
class _Stored:
    """One array in the scratch place. Its `bands` are runs of adjacent blocks, in order."""

    side: Side
    scratch: Scratch
    name: str
    bands: list[Band]
    width: int
    dtype: np.dtype
    T: np.ndarray | None

    def lazy(self, entries: int) -> Any:
        """Its chunks are boxes of the side's own axes, so it can be given their shape with no shuffle."""
        import dask.array as da
        from dask.task_spec import Task

        side, name, tasks, heights = self.side, f"join_{self.name}-{uuid.uuid4().hex}", {}, []
        chunks = Side(side.axes, side.shape, flat_chunks(side.shape, max(1, entries // self.width)))
        firsts, start = np.array([band[0] for band in self.bands]), 0
        for number, height in enumerate(chunks.sizes.tolist()):
            blocks = side.blocks_in(chunks.runs(range(number, number + 1), join=False)[0].box)
            bands = [self.bands[i] for i in np.unique(firsts.searchsorted(blocks, "right") - 1)]
            own = replace(self, bands=bands)
            tasks[name, number, 0] = Task((name, number, 0), own.rows, start, start + height)
            start += height
            heights.append(height)
        return da.Array(tasks, name, (tuple(heights), (self.width,)), meta=np.empty((0, 0), self.dtype))

    def rows(self, start: int, stop: int) -> np.ndarray:
        whole, size = np.empty((stop - start, self.width), self.dtype), self.width * self.dtype.itemsize
        for band in self.bands:
            lines = self.side.indices(band)
            lines = np.sort(lines) if len(self.side.axes) > 1 else lines
            first, last = lines.searchsorted([start, stop]).tolist()
            if first < last:
                data = self.scratch.read(f"{self.name}-{band[0]}", first * size, last * size)
                values, at = (
                    np.frombuffer(data, self.dtype).reshape(last - first, self.width),
                    lines[first:last] - start,
                )
                is_run = at[-1] - at[0] == len(at) - 1
                whole[slice(at[0], at[-1] + 1) if is_run else at] = values if self.T is None else values @ self.T
        return whole
