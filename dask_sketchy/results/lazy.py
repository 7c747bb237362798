"""The long side's arrays as Dask arrays, cut into bands of adjacent rows or columns.

Dask's arrays are imported only where one is made, since the import is slow and a result in memory needs none.
"""

import math
import sys
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain, product
from typing import Any, cast

import numpy as np
from dask.local import get_sync
from dask.optimization import cull

from dask_sketchy.storage.grid import Side, box_shape, flat_chunks
from dask_sketchy.storage.source import Box, Coordinate

CHUNK_ENTRIES = 2**22
RUN_LINES = 2**18

Shape = tuple[int, ...]


def is_lazy(values: Any) -> bool:
    return hasattr(values, "__dask_graph__")


def on_cluster(values: Any) -> bool:
    """Whether an array was persisted, so that only its cluster can compute it."""
    return is_lazy(values) and "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(values))


def computed(values: Any) -> Any:
    """As a NumPy array. A stored array is read by this process, which may see files that a cluster cannot."""
    if not is_lazy(values):
        return values
    return values.compute() if on_cluster(values) else values.compute(scheduler=_in_this_thread)


def _in_this_thread(graph: Any, keys: Any, **options: Any) -> Any:
    return get_sync(graph, keys, callbacks=())


class BandReader:
    """Gives any lines of a NumPy or Dask array, whose lines lie along its first axis. It can be sent to a worker.

    Each thread keeps the last band that it read and its last answer, so it is quickest to ask for lines in order.
    """

    def __init__(self, values: Any) -> None:
        self.values, self._last = values, threading.local()
        if is_lazy(values):
            self.values = values.rechunk(dict.fromkeys(range(1, values.ndim), -1))
            self._edges, self._graph = np.cumsum((0, *values.chunks[0])), dict(self.values.dask)

    def __reduce__(self) -> tuple[Any, ...]:
        return BandReader, (self.values,)

    def __getitem__(self, lines: slice | np.ndarray) -> np.ndarray:
        if not is_lazy(self.values):
            return self.values[lines]
        lines = np.arange(*lines.indices(len(self.values))) if isinstance(lines, slice) else lines
        if not (hasattr(self._last, "lines") and np.array_equal(self._last.lines, lines)):
            found = np.empty((len(lines), *self.values.shape[1:]), self.values.dtype)
            numbers = np.searchsorted(self._edges, lines, "right") - 1
            for number in np.flatnonzero(np.bincount(numbers)).tolist():
                here = np.flatnonzero(numbers == number)
                found[_compact(here)] = self._band(number)[_compact(lines[here] - self._edges[number])]
            self._last.lines, self._last.found = lines, found
        return self._last.found

    def __iter__(self) -> Iterator[tuple[int, np.ndarray]]:
        """Every line, in short runs: the number of each run's first line, and its values."""
        edges = self._edges.tolist() if is_lazy(self.values) else [0]
        for number, first in enumerate(edges[:-1] or edges):
            band = self._band(number) if is_lazy(self.values) else self.values
            for start in range(0, len(band), RUN_LINES):
                yield first + start, band[start : start + RUN_LINES]

    def _band(self, number: int) -> np.ndarray:
        if getattr(self._last, "number", None) != number:
            self._last.number = self._last.band = None
            if on_cluster(self.values):
                band = self.values.blocks[number].compute()
            else:
                key = (self.values.name, number, *[0] * (self.values.ndim - 1))
                band = _in_this_thread(cull(self._graph, [key])[0], key)
            self._last.number, self._last.band = number, band
        return self._last.band


def _compact(indices: np.ndarray) -> slice | np.ndarray:
    """A slice where that is possible, since NumPy then copies much faster."""
    return slice(indices[0], indices[-1] + 1) if (np.diff(indices) == 1).all() else indices


def by_bands(function: Callable[..., np.ndarray], leading: Any, *others: Any) -> Any:
    """`function` of some arrays whose first axes are the same lines. It is lazy if any of them is.

    The answer has the shape of `leading`. Each of the `others` is a vector or None.
    """
    if not any(map(is_lazy, (leading, *others))):
        return function(leading, *others)
    import dask.array as da

    if not is_lazy(leading):
        leading = da.from_array(leading, next(filter(is_lazy, others)).chunks + (-1,) * (leading.ndim - 1))
    axes, lines = tuple(range(leading.ndim)), leading.chunks[:1]
    pairs = [(None, None) if v is None else (rechunked(v, lines), (0,)) for v in others]
    meta = function(*(None if v is None else np.empty((0, *v.shape[1:]), v.dtype) for v in (leading, *others)))
    return da.blockwise(
        function, axes, rechunked(leading, lines + (-1,) * len(axes[1:])), axes, *chain(*pairs), meta=meta
    )


def zeros(length: int) -> Any:
    import dask.array as da

    return da.zeros(length, chunks=RUN_LINES)


def rechunked(values: Any, chunks: Any) -> Any:
    """A NumPy or Dask array as a Dask array with these chunks."""
    import dask.array as da

    return values.rechunk(chunks, method="tasks") if is_lazy(values) else da.from_array(values, chunks, name=False)


class LazyCoordinate(Coordinate):
    """A coordinate that is made from a Dask array, which is read when `values` is first used."""

    held: Any

    @property
    def values(self) -> np.ndarray:
        if is_lazy(self.held):
            vars(self)["held"] = as_text(computed(self.held))
        return self.held

    @values.setter
    def values(self, values: Any) -> None:
        vars(self)["held"] = values


def unread(coord: Coordinate) -> Any:
    """A coordinate's values, as a Dask array if they have not been read."""
    return coord.held if isinstance(coord, LazyCoordinate) else coord.values


def with_dims(coord: Coordinate, dims: tuple[str, ...]) -> Coordinate:
    return replace(coord, dims=dims, values=unread(coord))


def as_text(values: np.ndarray) -> np.ndarray:
    """Strings of varying width as strings of one width. Numbers are left as they are."""
    return np.array(values.tolist(), str) if values.dtype.kind in "OT" else values


def band_shape(shape: Shape, lines: int) -> Shape:
    """The shape of a band of at most so many adjacent lines of a side."""
    return cast(Shape, flat_chunks(shape, max(1, lines)))


def boxes(shape: Shape, chunks: Shape, within: Box | None = None) -> Iterator[tuple[Shape, Box]]:
    """The position and the box of each chunk, or of each that overlaps `within`, in C order."""
    spans = zip(within or [slice(0, length) for length in shape], chunks, strict=True)
    for position in product(*(range(span.start // step, -(-span.stop // step)) for span, step in spans)):
        axes = zip(position, chunks, shape, strict=True)
        yield position, tuple(slice(i * step, min((i + 1) * step, length)) for i, step, length in axes)


def folded(values: Any, axis: int, shape: Shape) -> Any:
    """The array with one axis folded into the axes of `shape`. BandReader that suit those axes are only reshaped."""
    new_shape = (*values.shape[:axis], *shape, *values.shape[axis + 1 :])
    if not is_lazy(values):
        return values.reshape(new_shape)
    from dask.base import tokenize
    from dask.task_spec import Task, TaskRef

    across = max(1, values.size // values.shape[axis])
    band = band_shape(shape, min(max(values.chunks[axis]), 2 * CHUNK_ENTRIES // across))
    values = rechunked(values, [_band_lengths(shape, band) if n == axis else -1 for n in range(values.ndim)])
    if len(shape) == 1:
        return values
    name, chunks = f"fold-{tokenize(values, axis, shape)}", (*new_shape[:axis], *band, *values.shape[axis + 1 :])
    tasks = {}
    for number, (position, box) in enumerate(boxes(new_shape, chunks)):
        source = (values.name, *(number if n == axis else 0 for n in range(values.ndim)))
        tasks[name, *position] = Task((name, *position), np.reshape, TaskRef(source), box_shape(box))
    return _array(name, tasks, new_shape, chunks, values.dtype, values)


def from_reader(
    name: str, read: Callable[[Box], np.ndarray], shape: Shape, chunks: Shape, dtype: np.dtype, side: slice | None
) -> Any:
    """A Dask array whose tasks each read one box. `name` must tell its values from those of any other array.

    The axes in `side`, if it is given, become one axis. `chunks` must be bands of those, and whole along the others.
    """
    from dask.task_spec import Task

    start, stop, _ = (side or slice(0)).indices(len(shape))
    tasks = {}
    for number, (position, box) in enumerate(boxes(shape, chunks)):
        key = (name, *position[:start], number, *position[stop:]) if side else (name, *position)
        block = (*shape[:start], -1, *shape[stop:]) if side else box_shape(box)
        tasks[key] = Task(key, _read_as, read, box, block)
    if not side:
        return _array(name, tasks, shape, chunks, dtype)
    flat = (*shape[:start], math.prod(shape[side]), *shape[stop:])
    return _array(name, tasks, flat, (*shape[:start], _band_lengths(shape[side], chunks[side]), *shape[stop:]), dtype)


def _read_as(read: Callable[[Box], np.ndarray], box: Box, shape: Shape) -> np.ndarray:
    return read(box).reshape(shape)


def _band_lengths(shape: Shape, band: Shape) -> Shape:
    return tuple(Side(tuple(range(len(shape))), shape, band).sizes.tolist())


def _array(name: str, tasks: dict[Any, Any], shape: Shape, chunks: Any, dtype: np.dtype, *sources: Any) -> Any:
    import dask.array as da
    from dask.highlevelgraph import HighLevelGraph

    graph = HighLevelGraph.from_collections(name, tasks, sources)
    return da.Array(graph, name, da.core.normalize_chunks(chunks, shape), meta=np.empty((0,) * len(shape), dtype))
