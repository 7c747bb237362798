"""Arrays along the long side of a matrix, which tasks make a band at a time.

The bands either come back to the client, which joins them, or stay in a scratch place that the workers share. In
that case the client gets a Dask array over them, and never holds anything of their length.
"""

import uuid
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from dask_sketchy.linalg.threads import for_each
from dask_sketchy.storage.grid import Band, Side, flat_chunks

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

    def put(self, name: str, band: Band, values: np.ndarray) -> np.ndarray:
        """Take one band of the array `name`, with a row for each line. Returns what the state must keep of it."""
        if self.scratch is None:
            return values
        if len(self.side.axes) > 1:  # in the matrix's order, any run of lines is one run of bytes
            values = values[np.argsort(self.side.indices(band))]
        self.scratch.write(f"{name}-{band[0]}", np.ascontiguousarray(values).reshape(-1).view(np.uint8).data)
        return np.empty((0, values.shape[1]), values.dtype)

    def joined(self, name: str, kept: Kept, T: np.ndarray | None = None) -> Any:
        """The whole array, times T if that is given. It empties `kept`, so that the array is held only once."""
        (width,), dtype = (some := next(iter(kept.values()))).shape[1:], some.dtype
        T = None if T is None else T.astype(dtype)
        if self.scratch is not None:
            return _Stored(self.side, self.scratch, name, sorted(kept, key=min), width, dtype, T).lazy(
                self.chunk_entries
            )
        whole = np.empty((self.side.length, width), dtype)

        def move(band: Band) -> None:
            whole[self.side.selector(band)] = kept.pop(band) if T is None else kept.pop(band) @ T

        for_each(move, list(kept), whole.size)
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
