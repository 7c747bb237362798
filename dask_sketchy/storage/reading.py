"""Assembling tiles of a matrix from its chunks."""

import math
from collections import deque
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from functools import partial
from itertools import islice
from typing import Any, Literal, NamedTuple

import numpy as np

from dask_sketchy.errors import DataError
from dask_sketchy.storage.buffers import borrowed
from dask_sketchy.storage.grid import Band, box_shape
from dask_sketchy.storage.matrix import Matrix
from dask_sketchy.storage.source import Box, Reader
from dask_sketchy.text import printable

READ_AHEAD_BYTES = 2**27


class _Part(NamedTuple):
    """The `rows` × `cols` of a tile that one read fills."""

    rows: slice
    cols: slice
    box: Box


def memory_order(matrix: Matrix) -> Literal["C", "F"]:
    """The order of a tile that keeps a chunk's adjacent entries adjacent."""
    by_columns = len(matrix.source.shape) - 1 in matrix.rows.axes
    if matrix.source.chunkwise and matrix.chunks[not by_columns] == 1:  # a chunk is one line across that axis
        by_columns = not by_columns
    return "F" if by_columns else "C"


def reads_in_flight(matrix: Matrix) -> int:
    chunk_bytes = math.prod(matrix.chunks) * matrix.dtype.itemsize
    return min(matrix.source.concurrency, max(2, READ_AHEAD_BYTES // chunk_bytes))


def reading_memory(matrix: Matrix, entries: int, dtype: np.dtype) -> int:
    """The bytes that a task needs to read a tile of this many entries and convert it to `dtype`."""
    if matrix.source.sparse:  # a value and its index, as they are read and as they are prepared, and a double
        return int(max(*matrix.source.stored_values, entries * density(matrix)) * (2 * (dtype.itemsize + 4) + 8))
    chunk_bytes = math.prod(matrix.chunks) * matrix.dtype.itemsize
    decoding = chunk_bytes * 2 * reads_in_flight(matrix) if matrix.source.chunkwise else entries * matrix.dtype.itemsize
    return entries * (matrix.dtype.itemsize + (dtype.itemsize if dtype != matrix.dtype else 0)) + decoding


def read_tiles(matrix: Matrix, read: Reader, tiles: Sequence[tuple[Band, Band]]) -> Generator[np.ndarray]:
    """Each tile's values, valid until the next. Only our own copies are writeable.

    A tile has the source's dtype, unless a block of a Dask array turns out to need a wider one.
    """
    if matrix.source.sparse:
        yield from map(partial(_made_dense, matrix), tiles, read_sparse_tiles(matrix, read, tiles))
        return
    order = memory_order(matrix)
    with borrowed() as buffer, closing(_read_ahead(matrix, read, tiles)) as fetched:
        for rows, cols in tiles:
            parts = _parts(matrix, rows, cols)
            tile = buffer.array((parts[-1].rows.stop, parts[-1].cols.stop), matrix.dtype, order)
            for part in parts:
                target = tile[part.rows, part.cols]
                if matrix.source.concurrency > 1:
                    out, values = None, next(fetched)
                else:
                    out = _as_box(matrix, target, part.box)
                    values = read_checked(matrix, read, part.box, out)
                if values is out:
                    continue
                values = values.transpose(matrix.rows.axes + matrix.cols.axes).reshape(target.shape)
                if len(parts) == 1 and values.dtype == tile.dtype:
                    tile = values.view()
                    tile.flags.writeable = False
                elif values.dtype == tile.dtype or np.can_cast(values.dtype, tile.dtype):
                    _copy(target, values)
                else:
                    with np.errstate(invalid="ignore"):  # the parts still to be read hold arbitrary bits
                        tile = tile.astype(np.result_type(tile.dtype, values.dtype))
                    tile[part.rows, part.cols] = values
            yield tile


def read_sparse_tiles(matrix: Matrix, read: Reader, tiles: Sequence[tuple[Band, Band]]) -> Generator[Any]:
    """Each tile of a sparse source, as a SciPy array that must not be changed."""
    import scipy.sparse

    for rows, cols in tiles:
        stripes: list[Any] = [read_checked(matrix, read, part.box, None) for part in _parts(matrix, rows, cols)]
        join = scipy.sparse.vstack if matrix.source.sparse == "csr" else scipy.sparse.hstack
        tile = stripes[0] if len(stripes) == 1 else join(stripes, format=matrix.source.sparse)
        yield tile if matrix.rows.axes == (0,) else tile.T


def _made_dense(matrix: Matrix, tile: tuple[Band, Band], stripe: Any) -> np.ndarray:
    """The lines that the source leaves out become NaN."""
    values = stripe.toarray()
    for lines, side, band in zip((values, values.T), (matrix.rows, matrix.cols), tile, strict=True):
        if (kept := matrix.source.kept[side.axes[0]]) is not None:
            lines[~kept[side.indices(band)]] = np.nan
    return values


def entry_bytes(matrix: Matrix) -> float:
    """The bytes that an entry takes once it is decoded, on average. A stored value of a sparse matrix has an index."""
    return density(matrix) * (matrix.dtype.itemsize + 4) if matrix.source.sparse else matrix.dtype.itemsize


def density(matrix: Matrix) -> float:
    """The share of the entries that are stored, at most."""
    return max(sum(matrix.source.stored_values), 1) / math.prod(matrix.shape) if matrix.source.sparse else 1.0


def _copy(target: np.ndarray, values: np.ndarray) -> None:
    """NumPy pays for each run of adjacent entries, so a short run is moved as one item."""
    if not target.strides[1] <= target.strides[0]:
        target, values = target.T, values.T
    run = values.shape[1] * values.itemsize
    if run <= 256 and values.dtype == target.dtype and values.strides[1] == target.strides[1] == values.itemsize:
        target, values = target.view(f"V{run}"), values.view(f"V{run}")
    target[...] = values


def _parts(matrix: Matrix, rows: Band, cols: Band) -> list[_Part]:
    join = not matrix.source.chunkwise
    col_runs = matrix.cols.runs(cols, join=join)
    axes = matrix.rows.axes + matrix.cols.axes
    order = [axes.index(axis) for axis in range(len(axes))]
    return [
        _Part(row.lines, col.lines, tuple((row.box + col.box)[i] for i in order))
        for row in matrix.rows.runs(rows, join=join)
        for col in col_runs
    ]


def _as_box(matrix: Matrix, target: np.ndarray, box: Box) -> np.ndarray | None:
    """`target` in the shape of the box, where a reader could decode straight into it."""
    rows, cols = matrix.rows.axes, matrix.cols.axes
    in_order = tuple(range(len(box)))
    if target.flags.c_contiguous and rows + cols == in_order:
        return target.reshape(box_shape(box))
    if target.flags.f_contiguous and cols + rows == in_order:
        return target.T.reshape(box_shape(box))
    return None


def read_checked(matrix: Matrix, read: Reader, box: Box, out: np.ndarray | None) -> np.ndarray:
    """A box's values, or an error that names the chunk at fault."""
    try:
        values = read(box, out)
        if values.shape != box_shape(box):
            raise ValueError(f"it holds {values.shape} values where {box_shape(box)} belong")
    except (DataError, MemoryError, ImportError):
        raise
    except Exception as error:  # each codec has an exception of its own
        box = _first_unreadable(matrix, read, box)
        where = ", ".join(f"{part.start}:{part.stop}" for part in box)
        raise DataError(
            f"Cannot read chunk {matrix.chunk_at(box)} (entries [{where}]) of {matrix.name}: "
            f"{printable(str(error) or type(error).__name__)}. It may be corrupt or truncated; "
            "restore it or write it again."
        ) from error
    return values


def _first_unreadable(matrix: Matrix, read: Reader, box: Box) -> Box:
    """Narrow a box that failed down to one chunk, by halving."""
    for axis, edges in enumerate(matrix.in_source_order(matrix.rows.edges, matrix.cols.edges)):
        while len(inner := edges[(edges > box[axis].start) & (edges < box[axis].stop)]):
            middle = int(inner[len(inner) // 2])
            parts = slice(box[axis].start, middle), slice(middle, box[axis].stop)
            first, second = ((*box[:axis], part, *box[axis + 1 :]) for part in parts)
            try:
                read(first, None)
                box = second
            except Exception:
                box = first
    return box


def _read_ahead(matrix: Matrix, read: Reader, tiles: Iterable[tuple[Band, Band]]) -> Generator[np.ndarray]:
    """The values of every part of every tile in turn, with several requests in flight."""
    boxes = (part.box for tile in tiles for part in _parts(matrix, *tile))
    depth = reads_in_flight(matrix)
    pool = ThreadPoolExecutor(depth, "sketchy-read")
    pending: deque[Future[np.ndarray]] = deque()
    try:
        while True:
            pending.extend(
                pool.submit(read_checked, matrix, read, b, None) for b in islice(boxes, depth - len(pending))
            )
            if not pending:
                return
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
